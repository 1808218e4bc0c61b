"""DICOM MR images: one file for one plane, otherwise a folder of them."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.uid import MRImageStorage, generate_uid

from ksteer_gadgets.layout.placeholder import is_unplaced_pulseq
from ksteer_gadgets.mrd.header import TICK_S, Header, time_of_day
from ksteer_gadgets.mrd.messages import Image
from ksteer_gadgets.text import one_line
from ksteer_server.export.dicom_study import TEXT_LENGTH, decimals, number_of_scan, study_of
from ksteer_server.export.series import frame_order, stored_header, stored_images, values, voxel_to_patient

_TOP_LEVEL = 2**16 - 1
_LONGEST_BEAT_S = 10
"""Without a trigger, the physiology time stamp runs on for hours."""
_RAW_FACTOR, _LARGE_FACTOR = 1e7, 1e2
"""Rescaled pixels are the values times one of these, since many viewers round them to whole numbers.

Raw floating-point samples give peaks from 1e-5 to 1. SNR units, and whole-number samples, give 1 to 1e7.
"""
_WHOLE_SAMPLE_VENDORS = ("ge", "philips", "bruker")
_PHASE = 2
_VIEWABLE_PEAKS = (30, 2**31)


def write_dicom(store: Path, path: Path, report: Callable[[str], None]) -> None:
    header = stored_header(store)
    study = study_of(header)
    # One scale per series needs its range first, and instance numbers need every plane's place.
    ranges: dict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    places: dict[int, list[tuple[object, ...]]] = defaultdict(list)
    normals: dict[int, np.ndarray] = {}
    factors: dict[int, float] = {}
    has_complex = False
    for image in stored_images(store):
        series, real, matrix = image.head.image_series_index, _real(image), voxel_to_patient(image)
        ranges[series] = min(ranges[series][0], float(real.min())), max(ranges[series][1], float(real.max()))
        normal = normals.setdefault(series, matrix[:3, 2] / np.linalg.norm(matrix[:3, 2]))
        for plane in range(len(real)):
            height_mm = round(float(normal @ (matrix @ (0, 0, plane, 1))[:3]), 3)
            places[series].append((frame_order(image), height_mm, image.head.slice))
        factors.setdefault(series, _rescale_factor(image, header))
        has_complex = has_complex or np.iscomplexobj(image.data)
    if has_complex:
        report("WARNING: DICOM holds only the magnitude of complex images")
    for series, (low, high) in ranges.items():
        if high > low and not _VIEWABLE_PEAKS[0] < factors[series] * max(-low, high) < _VIEWABLE_PEAKS[1]:
            report(
                "WARNING: at this data's scale, viewers that round DICOM's rescaled pixels show them badly"
            )
    scan_number = number_of_scan(
        header, (next(stored_images(store)).head.acquisition_time_stamp, *ranges.values())
    )
    is_folder = sum(map(len, places.values())) > 1 or not path.suffix
    if is_folder:
        path.mkdir()
    series_uids = {series: generate_uid() for series in ranges}
    numbers = {series: iter(_ranks(keys)) for series, keys in places.items()}
    for image in stored_images(store):
        series = image.head.image_series_index
        for plane, pixels in enumerate(_real(image)):
            dataset = _plane(image, plane, header)
            console_gain = float(image.meta["PixelScale"][0]) if "PixelScale" in image.meta else None
            _set_pixels(dataset, pixels, *ranges[series], console_gain, factors[series])
            dataset.SeriesNumber = 1000 * scan_number + series if series else scan_number
            dataset.update(study)
            _set_timing(dataset, image, header)
            dataset.SeriesInstanceUID, dataset.InstanceNumber = series_uids[series], next(numbers[series])
            name = f"series{series + 1:03d}-{int(dataset.InstanceNumber):05d}.dcm"
            dataset.save_as(path / name if is_folder else path, enforce_file_format=True)


def _real(image: Image) -> np.ndarray:
    pixels = values(image)
    return np.abs(pixels) if np.iscomplexobj(pixels) else pixels


def _rescale_factor(image: Image, header: Header) -> float:
    """It must not depend on the pixels, or two scans could not be compared."""
    vendor = header.fields.get("acquisitionSystemInformation/systemVendor", "").lower()
    is_large = "Whitened" in image.meta or vendor.startswith(_WHOLE_SAMPLE_VENDORS)
    return _LARGE_FACTOR if is_large and image.head.image_type != _PHASE else _RAW_FACTOR


def _ranks(keys: list[tuple[object, ...]]) -> list[int]:
    """Each key's place in the sorted list, from 1."""
    return (np.argsort(sorted(range(len(keys)), key=keys.__getitem__)) + 1).tolist()


def _set_timing(dataset: Dataset, image: Image, header: Header) -> None:
    head = image.head
    knows_timing = not is_unplaced_pulseq(header)
    is_known = knows_timing and head.contrast < len(header.te_ms) and header.te_ms[head.contrast]
    dataset.EchoTime = decimals(header.te_ms[head.contrast]) if is_known else None
    dataset.RepetitionTime = decimals(header.tr_ms) if header.tr_ms and knows_timing else None
    angles_deg = [header.flip_angle_deg or 0, *header.later_flip_angles_deg]
    for keyword, listed in (("InversionTime", header.ti_ms), ("FlipAngle", angles_deg)):
        if knows_timing and (value := _own_value(listed, image, header)):
            setattr(dataset, keyword, decimals(value))
    if acquired := time_of_day(head.acquisition_time_stamp):
        dataset.AcquisitionDate, dataset.AcquisitionTime = dataset.SeriesDate, acquired.strftime("%H%M%S.%f")
    since_trigger_s = head.physiology_time_stamp[0] * TICK_S
    phases = header.encodings[0].limits.get("phase")
    if since_trigger_s < _LONGEST_BEAT_S and (since_trigger_s or head.phase or (phases and phases.maximum)):
        dataset.TriggerTime = decimals(round(1e3 * since_trigger_s, 3))


def _own_value(listed: list[float], image: Image, header: Header) -> float:
    """Of a list by set, or by contrast where only those are as many. One value serves all; 0 is unknown."""
    counts = {name: limit.maximum + 1 for name, limit in header.encodings[0].limits.items()}
    is_by_contrast = counts.get("contrast") == len(listed) != counts.get("set") and not image.head.set
    index = 0 if len(listed) == 1 else image.head.contrast if is_by_contrast else image.head.set
    return listed[index] if index < len(listed) else 0


def _plane(image: Image, plane: int, header: Header) -> Dataset:
    head, matrix = image.head, voxel_to_patient(image, header.table_position_mm)
    spacing_mm = np.linalg.norm(matrix[:3, :3], axis=0)
    dataset = Dataset()
    dataset.SOPClassUID = MRImageStorage
    dataset.ImageType = ["ORIGINAL", "PRIMARY", {_PHASE: "P", 3: "R"}.get(head.image_type, "M")]
    dataset.SeriesDescription = one_line(
        image.meta.get("SeriesDescriptionAdditional", ["ksteer"])[0], TEXT_LENGTH
    )
    dataset.MRAcquisitionType = "3D" if image.data.shape[1] > 1 else "2D"
    dataset.EchoNumbers, dataset.AcquisitionNumber = head.contrast + 1, head.repetition + 1
    dataset.TemporalPositionIdentifier = head.repetition + head.phase + 1
    dataset.ImagePositionPatient = decimals(*(matrix @ (0, 0, plane, 1))[:3])
    dataset.ImageOrientationPatient = decimals(*(matrix[:3, :2] / spacing_mm[:2]).T.ravel())
    dataset.PixelSpacing = decimals(spacing_mm[1], spacing_mm[0])
    dataset.SliceThickness = decimals(spacing_mm[2])
    if "Incomplete" in image.meta:
        dataset.ImageComments = "INCOMPLETE: the scan was cut, and this image may lack readouts"
    return dataset


def _set_pixels(
    dataset: Dataset, pixels: np.ndarray, low: float, high: float, gain: float | None, factor: float
) -> None:
    """Rescaled pixels are `factor` times the true values, which the real-world value map gives."""
    gain = gain or _TOP_LEVEL / ((high - low) or 1)
    zero_level = round(-low * gain)
    levels = np.rint(pixels.astype(np.float64) * gain + zero_level).clip(0, _TOP_LEVEL)
    dataset.set_pixel_data(levels.astype(np.uint16), "MONOCHROME2", 16)
    dataset.RescaleSlope, dataset.RescaleIntercept = decimals(factor / gain, -zero_level * factor / gain)
    dataset.RescaleType = "US"
    dataset.WindowCenter, dataset.WindowWidth = decimals(
        factor * (low + high) / 2, max(factor * (high - low), 1)
    )
    units, mapping = Dataset(), Dataset()
    units.CodeValue, units.CodingSchemeDesignator, units.CodeMeaning = "1", "UCUM", "no units"
    mapping.LUTLabel, mapping.LUTExplanation = "MRD", "Reconstructed value"
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = 1 / gain, -zero_level / gain
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", _TOP_LEVEL)
    dataset.RealWorldValueMappingSequence = [mapping]
