"""The MRD header that a Siemens measurement's protocol amounts to."""

import re

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header import Encoding, Header, Limit, Space
from ksteer_gadgets.twix.protocol import Protocol

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 8: "separate"} | dict.fromkeys(
    (16, 32, 64), "interleaved"
)
_RAMP_TIMES = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
    "numSamples": "alRegridDestSamples",
}
_RETROSPECTIVE_GATING = 8
_NO_INVERSION = 4
_SINUSOIDAL_RAMPS = 4
_NOISE_BANDWIDTH = "0.793"
"""Of Siemens' receiver filter, relative to the sampling rate; siemens_to_ismrmrd writes the same."""


def header_of(protocol: Protocol) -> Header:
    if (bands := protocol.count("sSliceAcceleration.lMultiBandFactor")) > 1:
        raise KsteerError(
            f"this is a multiband scan: it excites {bands} slices at once, which ksteer does not separate"
        )
    if protocol.number("sSpecPara.lVectorSize"):
        raise KsteerError("this is spectroscopy, not an image: its protocol sets a spectrum's length")
    study = [protocol.text("PatientLOID")[5:], protocol.text("StudyLOID")[5:]]
    prefix = "_".join([protocol.text("DeviceSerialNumber"), *study])
    # The measurements that it depends on are the RF map, the coil sensitivities and the noise scan.
    noise_uid = int([*protocol.numbers("ReconMeasDependencies"), 0, 0, 0][2])
    header = Header(
        encodings=[_encoding(protocol)],
        measurement_id=f"{prefix}_{int(protocol.number('MeasUID'))}",
        noise_measurement_id=f"{prefix}_{noise_uid}" if noise_uid > 0 else "",
        coil_labels=protocol.coil_labels,
        larmor_frequency_hz=int(protocol.number("lFrequency")),
        tr_ms=protocol.number("alTR") / 1000 or None,
        te_ms=[time_us / 1000 for time_us in protocol.numbers("alTE")[: protocol.count("lContrasts")]],
        flip_angle_deg=protocol.number("adFlipAngleDegree") or None,
        later_flip_angles_deg=protocol.numbers("adFlipAngleDegree")[1 : protocol.count("iNSet")],
        table_position_mm=tuple(protocol.number(f"lGlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra")),
        fields={path: text for path, text in _descriptions(protocol).items() if text},
    )
    # The protocol keeps its inversion times when inversion is switched off.
    if protocol.number("sPrepPulses.ucInversion") != _NO_INVERSION:
        header.ti_ms = [time_us / 1000 for time_us in protocol.numbers("alTI") if time_us > 0]
    phases = int(protocol.number("sPhysioImaging.lRetroGatedImages"))
    if phases and protocol.number("sPhysioImaging.lMethod1") == _RETROSPECTIVE_GATING:
        header.user_parameters["RetroGatedImages"] = phases
    return header


def _descriptions(protocol: Protocol) -> dict[str, str]:
    def date(pattern: str, text: str) -> str:
        found = re.search(pattern.format(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])"), text)
        return "-".join(found.groups()) if found else ""

    frame_uid, study = protocol.text("tFrameOfReference"), protocol.text("StudyLOID")
    return {
        "subjectInformation/patientName": protocol.text("tPatientName"),
        "subjectInformation/patientID": protocol.text("PatientID"),
        "subjectInformation/patientBirthdate": date("^{}$", protocol.text("PatientBirthDay")),
        "subjectInformation/patientGender": {1: "F", 2: "M", 3: "O"}.get(
            int(protocol.number("lPatientSex")), ""
        ),
        # The protocol has no study date, but Siemens builds its UIDs from the date and time.
        "studyInformation/studyDate": date(r"\.{}\d{{6}}", frame_uid),
        "studyInformation/studyDescription": protocol.text("tStudyDescription"),
        # XA software keeps the study's DICOM UID here, and earlier software a number in its database.
        "studyInformation/studyInstanceUID": study if study.startswith("1.3.12.") else "",
        "sequenceParameters/sequence_type": protocol.text("tSequenceFileName").rpartition("\\")[2],
        "measurementInformation/patientPosition": protocol.text("tPatientPosition"),
        "measurementInformation/protocolName": protocol.text("tProtocolName"),
        "measurementInformation/frameOfReferenceUID": frame_uid,
        "acquisitionSystemInformation/systemVendor": protocol.text("Manufacturer") or "SIEMENS",
        "acquisitionSystemInformation/systemModel": protocol.text("ManufacturersModelName"),
        "acquisitionSystemInformation/systemFieldStrength_T": str(
            protocol.number("flMagneticFieldStrength") or ""
        ),
        "acquisitionSystemInformation/relativeReceiverNoiseBandwidth": _NOISE_BANDWIDTH,
        "acquisitionSystemInformation/institutionName": protocol.text("InstitutionName"),
    }


def _encoding(protocol: Protocol) -> Encoding:
    trajectory = _TRAJECTORIES.get(int(protocol.number("sKSpace.ucTrajectory", 1)), "other")
    depth_mm, height_mm, width_mm = (
        protocol.number(f"sSliceArray.asSlice.0.{name}")
        for name in ("dThickness", "dPhaseFOV", "dReadoutFOV")
    )
    columns = int(protocol.number("ImageColumns") or protocol.number("sKSpace.lBaseResolution"))
    rows, partitions = protocol.count("iPEFTLength"), protocol.count("i3DFTLength")
    slices = protocol.count("sKSpace.lImagesPerSlab") if partitions > 1 else 1
    recon = Space((slices, int(protocol.number("ImageLines")), columns), (depth_mm, height_mm, width_mm))
    if protocol.number("sKSpace.uc2DInterpolation"):
        rows //= 2
    if trajectory == "cartesian":
        oversampling = protocol.number("flReadoutOSFactor", 2)
        # An asymmetric echo has fewer Fourier columns than the grid that it lies on.
        columns = round(protocol.number("sKSpace.lBaseResolution") * oversampling)
        width_mm *= oversampling
    depth_mm *= 1 + protocol.number("sKSpace.dSliceOversamplingForDialog")
    height_mm *= 1 + protocol.number("phaseOversampling")
    ramps: dict[str, int | float | str] = {}
    if protocol.number("alRegridRampupTime") and protocol.number("alRegridRampdownTime"):
        ramps = {name: int(protocol.number(path)) for name, path in _RAMP_TIMES.items()}
        ramps["dwellTime"] = protocol.dwell_us
        if protocol.number("alRegridMode") == _SINUSOIDAL_RAMPS:
            ramps["rampShape"] = "sinusoidal"
    return Encoding(
        encoded=Space((partitions, rows, columns), (depth_mm, height_mm, width_mm)),
        recon=recon,
        trajectory=trajectory,
        limits=_limits(protocol, partitions),
        trajectory_parameters=ramps,
        calibration_mode=_CALIBRATION_MODES.get(int(protocol.number("sPat.ucRefScanMode")), "other"),
        acceleration=(protocol.count("sPat.lAccelFact3D"), protocol.count("sPat.lAccelFactPE")),
    )


def _limits(protocol: Protocol, partitions: int) -> dict[str, Limit]:
    """The centres are nominal: with partial Fourier, the readouts carry the true ones."""
    counts = {
        "slice": protocol.count("sSliceArray.lSize"),
        "set": protocol.count("iNSet"),
        "phase": protocol.count("sPhysioImaging.lPhases"),
        "repetition": int(protocol.number("lRepetitions")) + 1,
        "contrast": protocol.count("lContrasts"),
        "average": protocol.count("lAverages"),
    }
    limits = {name: Limit(0, count - 1, 0) for name, count in counts.items()}
    centre = protocol.count("sKSpace.lPhaseEncodingLines") // 2
    limits["kspace_encoding_step_1"] = Limit(0, protocol.count("iNoOfFourierLines") - 1, centre)
    if partitions > 1:
        centre = protocol.count("sKSpace.lPartitions") // 2
        limits["kspace_encoding_step_2"] = Limit(0, protocol.count("iNoOfFourierPartitions") - 1, centre)
    return limits
