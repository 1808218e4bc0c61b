"""DICOM MR images: one file for one plane, otherwise a folder of them."""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.uid import MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import Image
from ksteer_gadgets.text import one_line
from ksteer_server.export.series import stored_images, values, voxel_to_patient

_TOP_LEVEL = 2**16 - 1
_TEXT_LENGTH = 64
_FROM_HEADER = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "ProtocolName": "measurementInformation/protocolName",
    "StudyDescription": "studyInformation/studyDescription",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
}
_EMPTY = (
    "StudyID",
    "AccessionNumber",
    "PositionReferenceIndicator",
    "ScanOptions",
    "EchoTrainLength",
    "Laterality",
)
_UID = r"(?=.{1,64}$)(0|[1-9]\d*)(\.(0|[1-9]\d*))+"


def write_dicom(store: Path, path: Path, report: Callable[[str], None]) -> None:
    study = _study(parse_header(next(read_messages(store)).xml))
    # One scale per series needs its range first.
    ranges: dict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    plane_count, has_complex = 0, False
    for image in stored_images(store):
        (low, high), real = ranges[image.head.image_series_index], _real(image)
        ranges[image.head.image_series_index] = min(low, float(real.min())), max(high, float(real.max()))
        plane_count, has_complex = plane_count + len(real), has_complex or np.iscomplexobj(image.data)
    if has_complex:
        report("WARNING: DICOM holds only the magnitude of complex images")
    is_folder = plane_count > 1 or not path.suffix
    if is_folder:
        path.mkdir()
    series_uids = {series: generate_uid() for series in ranges}
    numbers: Counter[int] = Counter()
    for image in stored_images(store):
        series = image.head.image_series_index
        for plane, pixels in enumerate(_real(image)):
            numbers[series] += 1
            dataset = _plane(image, plane, pixels, ranges[series])
            dataset.update(study)
            dataset.SeriesInstanceUID, dataset.InstanceNumber = series_uids[series], numbers[series]
            name = f"series{series + 1:03d}-{numbers[series]:05d}.dcm"
            dataset.save_as(path / name if is_folder else path, enforce_file_format=True)


def _real(image: Image) -> np.ndarray:
    pixels = values(image)
    return np.abs(pixels) if np.iscomplexobj(pixels) else pixels


def _decimals(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(number)) for number in numbers]


def _study(header: Header) -> Dataset:
    """What all files share. Values that DICOM would reject are left empty."""

    def field(path: str, pattern: str, drop: str = "") -> str:
        text = header.fields.get(path, "").replace(drop, "")
        return text if re.fullmatch(pattern, text) else ""

    study = Dataset()
    study.SpecificCharacterSet = "ISO_IR 192"
    for keyword, path in _FROM_HEADER.items():
        text = one_line(header.fields.get(path, "")).replace("\\", "/")
        setattr(study, keyword, text.encode()[:_TEXT_LENGTH].decode(errors="ignore"))
    for keyword in _EMPTY:
        setattr(study, keyword, None)
    study.PatientBirthDate = field("subjectInformation/patientBirthdate", r"\d{8}", "-")
    study.PatientSex = field("subjectInformation/patientGender", "[MFO]")
    study.PatientPosition = field("measurementInformation/patientPosition", "[HF]F(S|P|DR|DL)")
    study.StudyDate = field("studyInformation/studyDate", r"\d{8}", "-") or time.strftime("%Y%m%d")
    study.StudyTime = field("studyInformation/studyTime", r"\d{6}", ":") or time.strftime("%H%M%S")
    study.StudyInstanceUID = field("studyInformation/studyInstanceUID", _UID) or generate_uid()
    study.FrameOfReferenceUID = field("measurementInformation/frameOfReferenceUID", _UID) or generate_uid()
    study.Modality, study.ScanningSequence, study.SequenceVariant = "MR", "RM", "NONE"
    study.RepetitionTime = _decimals(header.tr_ms) if header.tr_ms else None
    is_single_echo = all(encoding.limits.get("contrast", (0, 0))[1] == 0 for encoding in header.encodings)
    study.EchoTime = (
        field("sequenceParameters/TE", r"\d{1,6}(\.\d{1,9})?") if is_single_echo else ""
    ) or None
    return study


def _plane(image: Image, plane: int, pixels: np.ndarray, value_range: tuple[float, float]) -> Dataset:
    head, matrix = image.head, voxel_to_patient(image)
    spacing_mm = np.linalg.norm(matrix[:3, :3], axis=0)
    dataset = Dataset()
    dataset.SOPClassUID = MRImageStorage
    dataset.ImageType = ["ORIGINAL", "PRIMARY", {2: "P", 3: "R"}.get(head.image_type, "M")]
    console_gain = float(image.meta["PixelScale"][0]) if "PixelScale" in image.meta else None
    _set_pixels(dataset, pixels, *value_range, console_gain)
    dataset.SeriesNumber = head.image_series_index + 1
    dataset.SeriesDescription = one_line(
        image.meta.get("SeriesDescriptionAdditional", ["ksteer"])[0], _TEXT_LENGTH
    )
    dataset.MRAcquisitionType = "3D" if image.data.shape[1] > 1 else "2D"
    dataset.EchoNumbers, dataset.AcquisitionNumber = head.contrast + 1, head.repetition + 1
    dataset.TemporalPositionIdentifier = head.repetition + head.phase + 1
    dataset.ImagePositionPatient = _decimals(*(matrix @ (0, 0, plane, 1))[:3])
    dataset.ImageOrientationPatient = _decimals(*(matrix[:3, :2] / spacing_mm[:2]).T.ravel())
    dataset.PixelSpacing = _decimals(spacing_mm[1], spacing_mm[0])
    dataset.SliceThickness = _decimals(spacing_mm[2])
    return dataset


def _set_pixels(dataset: Dataset, pixels: np.ndarray, low: float, high: float, gain: float | None) -> None:
    """Viewers round rescaled values to whole numbers, so the true ones go in a real-world value map."""
    gain = gain or _TOP_LEVEL / ((high - low) or 1)
    zero_level = round(-low * gain)
    levels = np.rint(pixels.astype(np.float64) * gain + zero_level).clip(0, _TOP_LEVEL)
    dataset.set_pixel_data(levels.astype(np.uint16), "MONOCHROME2", 16)
    dataset.RescaleSlope, dataset.RescaleIntercept, dataset.RescaleType = 1, -zero_level, "US"
    dataset.WindowCenter, dataset.WindowWidth = (
        round((low + high) * gain / 2),
        max(round((high - low) * gain), 1),
    )
    units, mapping = Dataset(), Dataset()
    units.CodeValue, units.CodingSchemeDesignator, units.CodeMeaning = "1", "UCUM", "no units"
    mapping.LUTLabel, mapping.LUTExplanation = "MRD", "Reconstructed value"
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = 1 / gain, -zero_level / gain
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", _TOP_LEVEL)
    dataset.RealWorldValueMappingSequence = [mapping]
