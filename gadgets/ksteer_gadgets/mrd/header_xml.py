"""The XML header to and from `Header`.

`ismrmrd`'s schema-bound parser rejects many real headers, so this reader takes what is there and lists the
departures from the schema.
"""

import math
import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import DEFAULT_LIMITS, Limits
from ksteer_gadgets.mrd.header import INFERRED_FOV, Encoding, Header, Limit, Space
from ksteer_gadgets.text import decode, decode_exactly, one_line, parse_xml

NAMESPACE = "http://www.ismrm.org/ISMRMRD"
_TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral", "other")
_PARAMETER_TYPES = {"userParameterLong": int, "userParameterDouble": float, "userParameterString": str}
_DESCRIPTIVE_SECTIONS = (
    "subjectInformation",
    "studyInformation",
    "measurementInformation",
    "acquisitionSystemInformation",
    "sequenceParameters",
)
_PLAIN_SECTIONS = {
    "subjectInformation": ("patientName", "patientID", "patientBirthdate", "patientGender"),
    "studyInformation": (
        *("studyDate", "studyTime", "studyID", "accessionNumber"),
        *("studyDescription", "studyInstanceUID"),
    ),
}
_LIMIT_ORDER = (
    *(f"kspace_encoding_step_{step}" for step in range(3)),
    *("average", "slice", "contrast", "phase", "repetition", "set", "segment"),
    *(f"user_{number}" for number in range(8)),
)
_LARGEST_COUNTER = 2**16 - 1
_SMALLEST_FOV_MM = 2.0
_HIGHEST_LARMOR_HZ = 2e9


def parse_header(xml: bytes, limits: Limits = DEFAULT_LIMITS) -> Header:
    root = parse_xml(decode(xml), "the MRD header", limits)
    oddities = [] if decode_exactly(xml) else ["some bytes are not UTF-8; taking them as Windows-1252"]
    encodings = [_encoding(element, oddities, limits) for element in root.findall("encoding")]
    if not encodings:
        raise KsteerError("the MRD header has no <encoding> element")
    header = Header(encodings=encodings, oddities=oddities)
    header.measurement_id = _text(root, "measurementInformation/measurementID")
    for dependency in root.findall("measurementInformation/measurementDependency"):
        if _text(dependency, "dependencyType").lower() == "noise":
            header.noise_measurement_id = _text(dependency, "measurementID")
    header.coil_labels = [_text(label, "coilName") for label in root.iter("coilLabel")]
    header.user_parameters = _parameters(root.find("userParameters"))
    for name, value in header.user_parameters.items():
        # Converters that are older than the <multiband> element state the factor here.
        if re.fullmatch(r"(?i)(multi_?band|mb|sms)_?factor", name) and isinstance(value, int | float):
            encodings[0].multiband_factor = max(encodings[0].multiband_factor, int(value))
    header.tr_ms = _optional_number(_text(root, "sequenceParameters/TR"))
    header.te_ms, header.ti_ms, (_, *header.later_flip_angles_deg) = (
        _numbers(root, "sequenceParameters/TE"),
        _numbers(root, "sequenceParameters/TI"),
        _numbers(root, "sequenceParameters/flipAngle_deg") or [0.0],
    )
    header.table_position_mm = tuple(
        _optional_number(_text(root, f"measurementInformation/relativeTablePosition/{axis}")) or 0.0
        for axis in "xyz"
    )
    header.flip_angle_deg = _optional_number(_text(root, "sequenceParameters/flipAngle_deg"))
    larmor_hz = _optional_number(_text(root, "experimentalConditions/H1resonanceFrequency_Hz")) or 0
    header.larmor_frequency_hz = int(larmor_hz) if 0 < larmor_hz < _HIGHEST_LARMOR_HZ else 0
    for section in _DESCRIPTIVE_SECTIONS:
        for element in root.findall(f"{section}/*"):
            if value := (element.text or "").strip():
                header.fields.setdefault(f"{section}/{element.tag}", value)
    return header


def _text(parent: Element, path: str) -> str:
    return parent.findtext(path, "").strip()


def _optional_number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _numbers(parent: Element, path: str) -> list[float]:
    return [_optional_number(element.text or "") or 0.0 for element in parent.findall(path)]


def _size(encoding: Element, path: str, *, whole: bool) -> float | None:
    """A number that shapes the image: it may be absent, but not unreadable."""
    text = _text(encoding, path)
    if text.lower() in ("", "nan"):
        return None
    number = _optional_number(text)
    if number is None or number < 0 or (whole and number % 1):
        kind = "a whole number" if whole else "a number"
        raise KsteerError(f"header field encoding/{path} must be {kind} of 0 or more, not {text[:30]!r}")
    return number


def _space(encoding: Element, name: str, oddities: list[str], limits: Limits) -> Space:
    nz, ny, nx = (int(_size(encoding, f"{name}/matrixSize/{axis}", whole=True) or 0) for axis in "zyx")
    limits.check("max_matrix", max(nz, ny, nx), f"the {name} matrix size")
    z_mm, y_mm, x_mm = (
        _size(encoding, f"{name}/fieldOfView_mm/{axis}", whole=False) or 0.0 for axis in "zyx"
    )
    if nx and not nz:
        oddities.append(f"{name}/matrixSize/z is zero or missing; taking 1")
    if 0 < max(y_mm, x_mm) < _SMALLEST_FOV_MM:
        oddities.append(f"{name}/fieldOfView_mm is {x_mm:.3g} wide; taking it as metres")
        z_mm, y_mm, x_mm = (1000 * z_mm if z_mm < 0.5 else z_mm), 1000 * y_mm, 1000 * x_mm
    return Space((nz or 1, ny, nx), (z_mm, y_mm, x_mm))


def _encoding(element: Element, oddities: list[str], limits: Limits) -> Encoding:
    encoded, recon = (_space(element, name, oddities, limits) for name in ("encodedSpace", "reconSpace"))
    trajectory = _text(element, "trajectory").lower()
    if trajectory not in _TRAJECTORIES:
        oddities.append(f"the trajectory type {trajectory[:30]!r} is not an MRD one; going by the readouts")
        trajectory = "other"
    counters = {}
    for name in _LIMIT_ORDER:
        minimum, maximum, centre = (
            _size(element, f"encodingLimits/{name}/{part}", whole=True) for part in Limit._fields
        )
        if max(minimum or 0, maximum or 0, centre or 0) > _LARGEST_COUNTER:
            raise KsteerError(f"header field encodingLimits/{name} is beyond a 16-bit counter")
        if maximum is not None:
            counters[name] = Limit(int(minimum or 0), int(maximum), None if centre is None else int(centre))
    along_z, along_y = (
        _optional_number(_text(element, f"parallelImaging/accelerationFactor/kspace_encoding_step_{step}"))
        for step in (2, 1)
    )
    parameters = _parameters(element.find("trajectoryDescription"))
    if INFERRED_FOV in parameters:
        oddities.append(
            f"the sequence defines no FOV; taking {recon.fov_mm[2]:.4g} x {recon.fov_mm[1]:.4g} mm from its "
            "k-space steps. If that is wrong, add `FOV x y z` in metres to its [DEFINITIONS]"
        )
    bands = _numbers(element, "parallelImaging/multiband/multiband_factor")
    return Encoding(
        encoded=encoded,
        recon=recon,
        trajectory=trajectory,
        limits=counters,
        trajectory_parameters=parameters,
        calibration_mode=_text(element, "parallelImaging/calibrationMode").lower(),
        acceleration=(max(int(along_z or 1), 1), max(int(along_y or 1), 1)),
        multiband_factor=int(max([1, *bands])),
    )


def _parameters(parent: Element | None) -> dict[str, int | float | str]:
    found: dict[str, int | float | str] = {}
    for element in () if parent is None else parent.iter():
        if kind := _PARAMETER_TYPES.get(element.tag):
            text = _text(element, "value")
            number = None if kind is str else _optional_number(text)
            found[_text(element, "name")] = text if number is None else kind(number)
    return found


def header_to_xml(header: Header) -> bytes:
    """A header that the schema accepts. It omits <version>, since a mismatch stops Gadgetron's externals."""
    root = Element("ismrmrdHeader", xmlns=NAMESPACE)
    _add_descriptions(root, header)
    _add(root, "experimentalConditions", H1resonanceFrequency_Hz=header.larmor_frequency_hz)
    for encoding in header.encodings:
        _add_encoding(_add(root, "encoding"), encoding)
    timing = [
        ("TR", header.tr_ms),
        *(("TE", te) for te in header.te_ms),
        *(("TI", ti) for ti in header.ti_ms),
        *(("flipAngle_deg", angle) for angle in (header.flip_angle_deg, *header.later_flip_angles_deg)),
        ("sequence_type", one_line(header.fields.get("sequenceParameters/sequence_type", "")) or None),
    ]
    if timing := [(name, value) for name, value in timing if value is not None]:
        parameters = _add(root, "sequenceParameters")
        for name, value in timing:
            _add(parameters, name).text = str(value)
    if header.user_parameters:
        _add_parameters(_add(root, "userParameters"), header.user_parameters)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True)


def _add(parent: Element, tag: str, /, **children: object) -> Element:
    element = SubElement(parent, tag)
    for name, value in children.items():
        SubElement(element, name).text = str(value)
    return element


def _add_descriptions(root: Element, header: Header) -> None:
    """The sections ahead of the encoding, in the schema's order."""

    def known(section: str, *names: str) -> dict[str, str]:
        return {name: one_line(text) for name in names if (text := header.fields.get(f"{section}/{name}"))}

    for section, names in _PLAIN_SECTIONS.items():
        if children := known(section, *names):
            _add(root, section, **children)
    if header.measurement_id or header.noise_measurement_id or any(header.table_position_mm):
        section = "measurementInformation"
        children = {"patientPosition": "HFS"} | known(section, "patientPosition")
        measurement = _add(root, section, measurementID=header.measurement_id, **children)
        if any(header.table_position_mm):
            _add(
                measurement,
                "relativeTablePosition",
                **dict(zip("xyz", header.table_position_mm, strict=True)),
            )
        for name, text in known(section, "initialSeriesNumber", "protocolName").items():
            _add(measurement, name).text = text
        if noise_id := header.noise_measurement_id:
            _add(measurement, "measurementDependency", dependencyType="Noise", measurementID=noise_id)
        for name, text in known(section, "frameOfReferenceUID").items():
            _add(measurement, name).text = text
    section = "acquisitionSystemInformation"
    children = known(
        section, "systemVendor", "systemModel", "systemFieldStrength_T", "relativeReceiverNoiseBandwidth"
    )
    if header.coil_labels:
        children["receiverChannels"] = str(len(header.coil_labels))
    if children:
        system = _add(root, section, **children)
        for number, name in enumerate(header.coil_labels):
            _add(system, "coilLabel", coilNumber=number, coilName=name)
        for name, text in known(section, "institutionName").items():
            _add(system, name).text = text


def _add_encoding(element: Element, encoding: Encoding) -> None:
    for name, space in (("encodedSpace", encoding.encoded), ("reconSpace", encoding.recon)):
        holder = _add(element, name)
        for tag, (z, y, x) in (("matrixSize", space.matrix), ("fieldOfView_mm", space.fov_mm)):
            _add(holder, tag, x=x, y=y, z=z)
    counters = _add(element, "encodingLimits")
    for name in _LIMIT_ORDER:
        if limit := encoding.limits.get(name):
            middle = (limit.minimum + limit.maximum + 1) // 2 if name.startswith("kspace") else 0
            centre = middle if limit.center is None else limit.center
            _add(counters, name, minimum=limit.minimum, maximum=limit.maximum, center=centre)
    _add(element, "trajectory").text = encoding.trajectory
    if encoding.trajectory_parameters:
        is_epi = encoding.trajectory == "epi" or "rampUpTime" in encoding.trajectory_parameters
        identifier = "ConventionalEPI" if is_epi else encoding.trajectory
        description = _add(element, "trajectoryDescription", identifier=identifier)
        _add_parameters(description, encoding.trajectory_parameters)
    if encoding.calibration_mode:
        parallel = _add(element, "parallelImaging")
        along_z, along_y = encoding.acceleration
        _add(parallel, "accelerationFactor", kspace_encoding_step_1=along_y, kspace_encoding_step_2=along_z)
        _add(parallel, "calibrationMode").text = encoding.calibration_mode


def _add_parameters(parent: Element, parameters: dict[str, int | float | str]) -> None:
    for tag, kind in _PARAMETER_TYPES.items():
        for name, value in parameters.items():
            if isinstance(value, kind):
                _add(parent, tag, name=name, value=kind(value))


def with_parameter(xml: bytes, name: str, value: str) -> bytes:
    """The same header with one more user parameter."""
    root = parse_xml(decode(xml), "the MRD header")
    root.set("xmlns", NAMESPACE)
    if (parameters := root.find("userParameters")) is None:
        parameters = _add(root, "userParameters")
    _add_parameters(parameters, {name: value})
    return tostring(root, "utf-8", xml_declaration=True)


def declare_averages(xml: bytes, last_average: int) -> bytes:
    """The same header, declaring at least the averages up to `last_average`."""
    declared = [encoding.limits.get("average", Limit(0, 0)) for encoding in parse_header(xml).encodings]
    if any(limit.maximum >= last_average for limit in declared):
        return xml
    root = parse_xml(decode(xml), "the MRD header")
    root.set("xmlns", NAMESPACE)
    for encoding in root.findall("encoding"):
        counters = encoding.find("encodingLimits")
        counters = _add(encoding, "encodingLimits") if counters is None else counters
        for outdated in counters.findall("average"):
            counters.remove(outdated)
        _add(counters, "average", minimum=0, maximum=last_average, center=0)
    return tostring(root, "utf-8", xml_declaration=True)
