"""From the grid that was reconstructed to the one that the header asks for."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.data.region import Region
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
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


def mirrored(pixels: np.ndarray, flip: str) -> np.ndarray:
    """([z,] y, x) mirrored about the centre pixel along the axes named in `flip`."""
    for axis, name in zip(range(-1, -pixels.ndim - 1, -1), "xyz", strict=False):
        if name in flip:
            pixels = np.roll(np.flip(pixels, axis), 1 - pixels.shape[axis] % 2, axis)
    return pixels


def regrid(region: Region, info: FrameInfo, shape: tuple[int, ...], *, to_image_pixels: bool) -> Region:
    """Between pixels of the image as it leaves, and of the grid before interpolation and cropping."""
    if info.recon is None or info.plane_axis:
        return region
    fits = [
        fit_axis(*axis)
        for axis in zip(shape, info.fov_mm[1:], info.recon.matrix[1:], info.recon.fov_mm[1:], strict=True)
    ]
    if not to_image_pixels:
        region.check_within((fits[0].size, fits[1].size))
    spans = zip((region[:2], region[2:]), shape, fits, strict=True)
    return Region(*(edge for span in spans for edge in _regridded(*span, to_image_pixels)))


def _regridded(span: tuple[int, ...], size: int, fit: AxisFit, to_image_pixels: bool) -> tuple[int, int]:
    zoom = fit.interpolated / size
    source, target, gain = (size, fit.size, zoom) if to_image_pixels else (fit.size, size, 1 / zoom)
    start, end = (np.array(span) - source // 2) * gain + target // 2
    return int(np.clip(np.floor(start), 0, target - 1)), int(np.clip(np.ceil(end), 1, target))


def planes_mask(planes: range | None, info: FrameInfo, count: int) -> np.ndarray:
    """Planes of a volume as it leaves, among the `count` that are reconstructed. None stands for all."""
    mask = np.full(count, planes is None or count == 1)
    if planes and count > 1:
        matrix, fov_mm = info.recon or ((count,), info.fov_mm)
        fit = fit_axis(count, info.fov_mm[0], *((matrix[0], fov_mm[0]) if matrix[0] > 1 else (0, 0)))
        if planes.stop > fit.size:
            raise KsteerError(f"region ends at plane {planes.stop}, beyond the volume's {fit.size}")
        mask[slice(*_regridded((planes.start, planes.stop), count, fit, False))] = True
    return mirrored(mask, "x" * ("z" in info.flip))


def region_mask(region: Region, info: FrameInfo, shape: tuple[int, ...]) -> np.ndarray:
    """A region of the image as it leaves, on the grid (y, x) that is reconstructed."""
    mask, own = np.zeros(shape, bool), regrid(region, info, shape, to_image_pixels=False)
    mask[own.rows, own.columns] = True
    return mirrored(mask, info.flip)


def apply_fit(images: np.ndarray, fits: list[AxisFit]) -> np.ndarray:
    """Sinc-interpolate and crop the last axes, keeping intensities and the centre pixel's place."""
    axes = [axis for axis in range(-len(fits), 0) if fits[axis].interpolated != images.shape[axis]]
    if axes:
        gain = np.sqrt(np.prod([fits[axis].interpolated / images.shape[axis] for axis in axes]))
        kspace = resize_centred(to_kspace(images, axes), [fit.interpolated for fit in fits])
        images = to_image(kspace, axes) * np.float32(gain)
    return resize_centred(images, [fit.size for fit in fits])
