"""From the grid that was reconstructed to the one that the header asks for."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.frames import FrameInfo
from ksteer_gadgets.gadget import Scan


@dataclass(frozen=True)
class AxisFit:
    """Along one axis: interpolate to `interpolated` pixels, then crop or pad to `size`."""

    interpolated: int
    size: int
    fov_mm: float


def fit_axis(size: int, fov_mm: float, wanted_size: int, wanted_fov_mm: float) -> AxisFit:
    """A missing size means 'as reconstructed'; a missing extent, 1 mm per pixel."""
    if not fov_mm:
        fov_mm = (wanted_fov_mm or wanted_size or size) * size / min(wanted_size or size, size)
        wanted_fov_mm = wanted_fov_mm or wanted_size
    wanted_fov_mm = wanted_fov_mm or fov_mm
    wanted_size = wanted_size or max(round(size * wanted_fov_mm / fov_mm), 1)
    interpolated = max(round(wanted_size * fov_mm / wanted_fov_mm), 1)
    return AxisFit(interpolated, wanted_size, fov_mm * wanted_size / interpolated)


def fit_grid(info: FrameInfo, shape: tuple[int, ...], scan: Scan) -> list[AxisFit]:
    """The fit of each axis of a (z, y, x) shape."""
    matrix, fov_mm = info.recon or (shape, info.fov_mm)
    fits = [fit_axis(*axis) for axis in zip(shape, info.fov_mm, matrix, fov_mm, strict=True)]
    if shape[0] == 1:
        fits[0] = AxisFit(1, 1, fov_mm[0] or info.fov_mm[0] or 1.0)
    elif matrix[0] <= 1:
        fits[0] = fit_axis(shape[0], info.fov_mm[0], 0, 0)
    scan.limits.check("max_matrix", max(fit.interpolated for fit in fits), "the interpolated matrix size")
    pixel_count = np.prod([max(fit.interpolated, fit.size) for fit in fits], dtype=float)
    scan.limits.check("max_frame_mb", 8 * pixel_count, "the interpolated image")
    if not all(matrix[1:]):
        scan.warn(f"header: reconSpace/matrixSize is zero or missing; taking {fits[2].size} x {fits[1].size}")
    if not all(fov_mm[1:]) and not all(info.fov_mm[1:]):
        scan.warn("header: fieldOfView_mm is zero or missing; taking 1 mm per pixel")
    _, height_mm, width_mm = (fit.fov_mm / fit.size for fit in fits)
    if fits[1].interpolated > 1.8 * shape[1] and width_mm > 1.8 * height_mm:
        scan.warn(
            f"header: a recon height of {fits[1].size} for {shape[1]} encoded rows gives oblong pixels; "
            "set recon_matrix to override it"
        )
    return fits


def apply_fit(images: np.ndarray, fits: list[AxisFit]) -> np.ndarray:
    """Sinc-interpolate and crop the last axes, keeping intensities and the centre pixel's place."""
    axes = [axis for axis in range(-len(fits), 0) if fits[axis].interpolated != images.shape[axis]]
    if axes:
        gain = np.sqrt(np.prod([fits[axis].interpolated / images.shape[axis] for axis in axes]))
        kspace = resize_centred(to_kspace(images, axes), [fit.interpolated for fit in fits])
        images = to_image(kspace, axes) * np.float32(gain)
    return resize_centred(images, [fit.size for fit in fits])
