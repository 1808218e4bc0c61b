"""Users' own images, as references to plan from and as objects to scan."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.errors import KsteerError

_NPY_MAGIC, _DICOM_MAGIC, _DICOM_PREAMBLE = b"\x93NUMPY", b"DICM", 128


class Slices(NamedTuple):
    pixels: np.ndarray
    """(slice, y, x)."""
    pixel_mm: tuple[float, float] | None = None
    """(y, x), where the file states it."""


def read_slices(path: Path) -> Slices | None:
    """A NIfTI, DICOM (file or folder) or .npy image; None for a file of any other kind."""
    reader = _reader(path)
    if reader is None:
        return None
    try:
        pixels, pixel_mm = reader(path)
    except KsteerError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise KsteerError(f"cannot read the image {path}: {error}") from None
    if (
        pixels.dtype.kind not in "biufc"
        or pixels.ndim not in (2, 3)
        or min(pixels.shape[-2:]) < 2
        or not pixels.size
    ):
        raise KsteerError(
            f"{path} must hold numbers as (y, x) or (slice, y, x), not {pixels.dtype} {pixels.shape}"
        )
    if np.isinf(pixels).any():
        raise KsteerError(f"{path} holds infinite values")
    # Masked maps mark their background with NaN.
    pixels = np.nan_to_num(pixels.astype(np.complex128 if pixels.dtype.kind == "c" else np.float64))
    return Slices(
        pixels.reshape(-1, *pixels.shape[-2:]), pixel_mm if pixel_mm and min(pixel_mm) > 0 else None
    )


def _reader(path: Path) -> Callable[[Path], Slices] | None:
    if path.is_dir():
        return _read_dicom
    try:
        with path.open("rb") as file:
            start = file.read(_DICOM_PREAMBLE + 4)
    except OSError as error:
        raise KsteerError(f"cannot read {path}: {error.strerror}") from None
    name = path.name.lower()
    if start.startswith(_NPY_MAGIC):
        return lambda path: Slices(np.load(path, allow_pickle=False))
    if name.endswith((".nii", ".nii.gz")):
        return _read_nifti
    return _read_dicom if start[_DICOM_PREAMBLE:] == _DICOM_MAGIC or name.endswith((".dcm", ".ima")) else None


def _read_nifti(path: Path) -> Slices:
    """The first array axis is x and the second y; of a series, the first volume."""
    import nibabel

    image: Any = nibabel.load(path)
    volume = np.asarray(image.dataobj[(..., *[0] * max(0, image.ndim - 3))])
    to_mm = {"meter": 1e3, "micron": 1e-3}.get(image.header.get_xyzt_units()[0], 1.0)
    x_size, y_size = image.header.get_zooms()[:2]
    return Slices(volume.T, (to_mm * float(y_size), to_mm * float(x_size)))


def _read_dicom(path: Path) -> Slices:
    import pydicom
    from pydicom.misc import is_dicom
    from pydicom.pixels import apply_modality_lut

    paths = (
        [entry for entry in sorted(path.iterdir()) if entry.is_file() and is_dicom(entry)]
        if path.is_dir()
        else [path]
    )
    files = [file for entry in paths if "PixelData" in (file := pydicom.dcmread(entry, force=True))]
    if not files:
        raise KsteerError(f"{path} holds no DICOM image")
    if len({(file.get("SeriesInstanceUID"), file.Rows, file.Columns) for file in files}) > 1:
        raise KsteerError(f"{path} holds several DICOM series; give one file, or a folder with one series")
    if files[0].get("SamplesPerPixel", 1) != 1:
        raise KsteerError(f"{path} is a colour image")
    files.sort(key=_place_in_stack)
    frames = [
        apply_modality_lut(file.pixel_array, file).reshape(-1, file.Rows, file.Columns) for file in files
    ]
    spacing = files[0].get("PixelSpacing")
    return Slices(np.concatenate(frames), (float(spacing[0]), float(spacing[1])) if spacing else None)


def _place_in_stack(file: Any) -> tuple[float, int]:
    orientation, position = file.get("ImageOrientationPatient"), file.get("ImagePositionPatient")
    along_mm = 0.0
    if orientation and position:
        along_mm = float(np.cross(*np.array(orientation, float).reshape(2, 3)) @ np.array(position, float))
    return along_mm, int(file.get("InstanceNumber") or 0)
