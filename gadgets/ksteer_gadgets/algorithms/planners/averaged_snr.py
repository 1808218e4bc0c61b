"""The SNR of an image that is being averaged, and bands of interference in it."""

import math
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import KEPT_SIZE
from ksteer_gadgets.algorithms.compute.arrays import lowest, norm, radii
from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.planners.signal_to_noise import TISSUE_LEVEL
from ksteer_gadgets.algorithms.trajectories.coverage import calibration_shape

_SLICE_SIDE, _VOLUME_SIDE = 128, 64
"""The signal of a slice, and of a volume, is judged on so many voxels along each axis."""
_CERTAINTY, _LEAST_KEPT, _AIR_DEVIATIONS = 3, 0.04, 0.5
"""Blurring puts the faintest tissue so many deviations above the air, but keeps at least this share of the
noise power. The level for tissue is raised by so many of the deviations that remain."""
_SAME_NOISE = 1.03
_OUTLIER = 15
"""Noise power is clipped at this many times its median, which spares it a receiver's offset."""
_BELIED = 1.25
"""Differences with more than this many times the noise scan's noise are believed in its place."""
_BAND_FACTOR, _BAND_CHANCE = 2, 12
"""A band has this many times the power of most rows, plus this over the root of the pixels in a row."""


class Band(NamedTuple):
    axis: int
    """Of (z, y, x)."""
    share: float
    """Of the rows or columns."""
    factor: float
    """The strongest one's noise over the usual."""


class _Seen(NamedTuple):
    signal: np.ndarray
    is_tissue: np.ndarray
    coil_images: np.ndarray


class AveragedSnr(NamedTuple):
    snr: float
    """NaN without any measure of the noise."""
    noise_excess: float = 1.0
    """The noise in the differences over that of the noise scan, where they belie it."""
    band: Band | None = None


def averaged_snr(
    mean: LineGrid,
    noise: LineGrid | None,
    noise_std: float | None,
    calibration: LineGrid | None,
    region: np.ndarray | None,
) -> AveragedSnr:
    """The mean signal in the region (z, y, x), over the deviation of the noise's real part there.

    `noise` is as strong as the mean's own, and `noise_std` is what a noise scan says of one of its samples.
    An undersampled image is taken to lose the root of its acceleration, with no g-factor and no denoising.
    """
    if noise is None and not noise_std:
        return AveragedSnr(math.nan)
    shape, coils = (*mean.shape, mean.data.shape[2]), mean.data.shape[1]
    share, is_whole = mean.acquired.sum() / math.prod(shape), mean.is_unbroken
    side = _VOLUME_SIDE if shape[0] > 1 else _SLICE_SIDE
    judged = tuple(min(size, side) for size in shape)
    centre = mean.centre(side) if is_whole else _unaliased(mean, calibration, judged)
    region = None if region is None else _resampled(region, judged)
    region = region if region is None or region.any() else None
    shown_std, excess, band, seen = noise_std or 0.0, 1.0, None, None
    if noise is not None:
        noises = _images(noise.filled(noise.data))
        powers = np.square(root_sum_of_squares(noises)) / np.float32(coils * share)
        band, powers = _band(powers), _resampled(powers, judged)
        usual_std = float(np.median(powers) / (1 - 1 / (3 * coils))) ** 0.5
        seen = _signal(centre, noise_std or usual_std)
        where = seen.is_tissue if region is None else region
        found_std = _level(powers[where])
        if not noise_std or found_std > _BELIED * noise_std:
            excess, shown_std = found_std / (noise_std or found_std or 1), found_std
            seen = (
                seen if not noise_std and usual_std * _SAME_NOISE > found_std else _signal(centre, found_std)
            )
            if coils > 1:
                # Channels may be unequal or correlated, and only their noise along the signal shows.
                pattern, noises = seen.coil_images[:, where], _resampled(noises, judged)[:, where]
                along = np.abs(np.sum(pattern.conj() * noises, axis=0)) / root_sum_of_squares(pattern).clip(
                    1e-20
                )
                shown_std = _level(np.square(along) / share)
    if not shown_std:
        return AveragedSnr(math.nan)
    seen = seen or _signal(centre, shown_std)
    # Zero-filling lowers the noise, while lines that are left out must be made up for.
    gain = share**-0.5 if is_whole and mean.is_symmetric else share**0.5
    signal = (
        seen.signal[seen.is_tissue if region is None else region].mean()
        * (math.prod(judged) / math.prod(shape)) ** 0.5
    )
    return AveragedSnr(float(signal * 2**0.5 / shown_std * gain), excess, band)


def _images(kspace: np.ndarray) -> np.ndarray:
    return to_image(kspace, (1, 2, 3) if kspace.shape[1] > 1 else (2, 3))


def _signal(kspace: np.ndarray, noise_std: float) -> _Seen:
    """Noise lifts a magnitude, the more so the more coils there are.

    So the coil images are blurred until tissue stands clear of the air. They then give the pattern over the
    coils, along which the sharp images are measured.
    """
    from scipy.ndimage import uniform_filter

    sharp, coils, mask = _images(kspace), len(kspace), kspace.any(axis=0)
    noise = noise_std**2 * mask.mean()
    bright = np.percentile(uniform_filter(np.square(root_sum_of_squares(sharp)) - coils * noise, 3), 99)
    kept = np.clip(TISSUE_LEVEL**2 * bright / (_CERTAINTY * coils**0.5 * noise + 1e-30), _LEAST_KEPT, 1)
    window = (
        np.exp(
            -np.pi / 2 * np.square(radii(mask.shape)) * (kept ** (-2 / (2 + (kspace.shape[1] > 1))) - 1)
        ).astype(np.float32)
        * mask
    )
    blurred = sharp if kept == 1 else _images(kspace * window)
    floor = coils * noise_std**2 * np.square(window).mean()
    power = (np.square(root_sum_of_squares(blurred)) - floor).clip(0)
    level = TISSUE_LEVEL**2 * np.percentile(power, 99) + _AIR_DEVIATIONS * floor / coils**0.5
    is_tissue = power >= min(level, power.max())
    along = np.einsum("c...,c...->...", blurred.conj(), sharp).real - coils * noise_std**2 * window.mean()
    return _Seen(np.where(is_tissue, along / np.sqrt(power + 1e-30), np.sqrt(power)), is_tissue, blurred)


def _unaliased(mean: LineGrid, calibration: LineGrid | None, shape: tuple[int, ...]) -> np.ndarray:
    """The fully sampled centre, as strong as the mean's, zero-filled to this shape."""
    own = mean.centre(KEPT_SIZE)
    centre = own if calibration is None else calibration.centre(KEPT_SIZE)
    shared = own.any(axis=0) & centre.any(axis=0)
    centre = centre * np.float32(norm(own * shared) / (norm(centre * shared) or 1))
    block = np.maximum(calibration_shape(centre.any(axis=0)), 1).tolist()
    return resize_centred(resize_centred(centre, block), shape)


def _resampled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """By the nearest voxel, which leaves the noise as it is."""
    sizes = zip(shape, values.shape[-3:], strict=True)
    return values[..., *np.ix_(*(np.arange(new) * old // new for new, old in sizes))]


def _level(powers: np.ndarray) -> float:
    return float(powers.clip(max=_OUTLIER * np.median(powers)).mean(dtype=float) ** 0.5)


def _band(powers: np.ndarray) -> Band | None:
    """Interference fills whole rows or columns, air and all."""
    found = []
    for axis in (1, 2):
        rows = np.moveaxis(powers, axis, 0).reshape(powers.shape[axis], -1)
        levels = lowest(rows, 0.25)
        ratios = levels / (np.median(levels) or np.inf)
        if (is_raised := ratios > _BAND_FACTOR + _BAND_CHANCE / rows.shape[1] ** 0.5).any():
            found.append(Band(axis, float(is_raised.mean()), float(ratios.max() ** 0.5)))
    return max(found, key=lambda band: band.factor, default=None)
