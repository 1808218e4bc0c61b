"""DICOM MR images: one file for one plane, otherwise a folder of them."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.uid import MRImageStorage, generate_uid

from ksteer_gadgets.mrd.header import TICK_S, Header, time_of_day
from ksteer_gadgets.mrd.messages import Image
from ksteer_gadgets.text import one_line
from ksteer_server.export.dicom_study import TEXT_LENGTH, decimals, knows_timing, study_of
from ksteer_server.export.series import frame_order, stored_header, stored_images, values, voxel_to_patient

_TOP_LEVEL = 2**16 - 1
_LONGEST_BEAT_S = 10
"""Without a trigger, the physiology time stamp runs on for hours."""


def write_dicom(store: Path, path: Path, report: Callable[[str], None]) -> None:
    header = stored_header(store)
    study = study_of(header)
    # One scale per series needs its range first, and instance numbers need every plane's place.
    ranges: dict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    places: dict[int, list[tuple[object, ...]]] = defaultdict(list)
    normals: dict[int, np.ndarray] = {}
    has_complex = False
    for image in stored_images(store):
        series, real, matrix = image.head.image_series_index, _real(image), voxel_to_patient(image)
        ranges[series] = min(ranges[series][0], float(real.min())), max(ranges[series][1], float(real.max()))
        normal = normals.setdefault(series, matrix[:3, 2] / np.linalg.norm(matrix[:3, 2]))
        for plane in range(len(real)):
            height_mm = round(float(normal @ (matrix @ (0, 0, plane, 1))[:3]), 3)
            places[series].append((frame_order(image), height_mm, image.head.slice))
        has_complex = has_complex or np.iscomplexobj(image.data)
    if has_complex:
        report("WARNING: DICOM holds only the magnitude of complex images")
    is_folder = sum(map(len, places.values())) > 1 or not path.suffix
    if is_folder:
        path.mkdir()
    series_uids = {series: generate_uid() for series in ranges}
    numbers = {series: iter(_ranks(keys)) for series, keys in places.items()}
    for image in stored_images(store):
        series = image.head.image_series_index
        for plane, pixels in enumerate(_real(image)):
            dataset = _plane(image, plane, pixels, ranges[series])
            dataset.update(study)
            _set_timing(dataset, image, header)
            dataset.SeriesInstanceUID, dataset.InstanceNumber = series_uids[series], next(numbers[series])
            name = f"series{series + 1:03d}-{int(dataset.InstanceNumber):05d}.dcm"
            dataset.save_as(path / name if is_folder else path, enforce_file_format=True)


def _real(image: Image) -> np.ndarray:
    pixels = values(image)
    return np.abs(pixels) if np.iscomplexobj(pixels) else pixels


def _ranks(keys: list[tuple[object, ...]]) -> list[int]:
    """Each key's place in the sorted list, from 1."""
    return (np.argsort(sorted(range(len(keys)), key=keys.__getitem__)) + 1).tolist()


def _set_timing(dataset: Dataset, image: Image, header: Header) -> None:
    head = image.head
    is_known = knows_timing(header) and head.contrast < len(header.te_ms) and header.te_ms[head.contrast]
    dataset.EchoTime = decimals(header.te_ms[head.contrast]) if is_known else None
    if acquired := time_of_day(head.acquisition_time_stamp):
        dataset.AcquisitionDate, dataset.AcquisitionTime = dataset.SeriesDate, acquired.strftime("%H%M%S.%f")
    since_trigger_s = head.physiology_time_stamp[0] * TICK_S
    phases = header.encodings[0].limits.get("phase")
    if since_trigger_s < _LONGEST_BEAT_S and (since_trigger_s or head.phase or (phases and phases.maximum)):
        dataset.TriggerTime = decimals(round(1e3 * since_trigger_s, 3))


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
        dataset.ImageComments = "INCOMPLETE: the scan was cut within this image"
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
