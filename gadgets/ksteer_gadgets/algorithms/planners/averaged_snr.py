"""The SNR of an image that is being averaged, and bands of interference in it."""

import math
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import KEPT_SIZE
from ksteer_gadgets.algorithms.compute.arrays import lowest, norm
from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.planners.signal_to_noise import tissue_signal
from ksteer_gadgets.algorithms.trajectories.coverage import calibration_shape

_LONGEST_SIDE = (128, 96)
"""The signal of a slice, and of a volume, is judged on so many voxels along each axis."""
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
    judged = tuple(min(size, _LONGEST_SIDE[shape[0] > 1]) for size in shape)
    if is_whole:
        centre = mean.resized(judged)
        coil_images, kept_samples = _images(centre), int(centre.acquired.sum())
    else:
        coil_images, kept_samples = _low_resolution(mean, calibration)
    coil_images *= np.float32((coil_images[0].size / math.prod(shape)) ** 0.5)
    image, kept_share = _resampled(root_sum_of_squares(coil_images), judged), kept_samples / math.prod(shape)
    region = None if region is None else _resampled(region, judged)
    region = region if region is None or region.any() else None
    shown_std, excess, band = noise_std or 0.0, 1.0, None
    if noise is not None:
        powers = np.square(root_sum_of_squares(noises := _images(noise))) / np.float32(coils * share)
        band, powers = _band(powers), _resampled(powers, judged)
        usual_std = float(np.median(powers) / (1 - 1 / (3 * coils))) ** 0.5
        tissue = (
            tissue_signal(image, noise_std or usual_std or 1.0, coils, kept_share)[1]
            if region is None
            else region
        )
        found_std = _level(powers[tissue])
        if not noise_std or found_std > _BELIED * noise_std:
            excess, noise_std, shown_std = found_std / (noise_std or found_std or 1), found_std, found_std
            if is_whole and coils > 1:
                # Channels may be unequal or correlated, and only their noise along the signal shows.
                along = np.sum(coil_images[:, tissue].conj() * _resampled(noises, judged)[:, tissue], axis=0)
                shown_std = _level(np.square(np.abs(along) / image[tissue].clip(1e-20)) / share)
    if not (noise_std and shown_std):
        return AveragedSnr(math.nan)
    signal, tissue = tissue_signal(image, noise_std, coils, kept_share)
    # Zero-filling lowers the noise, while lines that are left out must be made up for.
    gain = share**-0.5 if is_whole and mean.is_symmetric else share**0.5
    snr = signal[tissue if region is None else region].mean() * 2**0.5 * noise_std / shown_std * gain
    return AveragedSnr(float(snr), excess, band)


def _images(grid: LineGrid) -> np.ndarray:
    return to_image(grid.filled(grid.data), (1, 2, 3) if grid.shape[0] > 1 else (2, 3))


def _low_resolution(mean: LineGrid, calibration: LineGrid | None) -> tuple[np.ndarray, int]:
    """Coil images without aliasing, as strong as the mean's; and the number of samples in them."""
    own = mean.centre(KEPT_SIZE)
    centre = own if calibration is None else calibration.centre(KEPT_SIZE)
    shared = own.any(axis=0) & centre.any(axis=0)
    centre = centre * np.float32(norm(own * shared) / (norm(centre * shared) or 1))
    block = np.maximum(calibration_shape(centre.any(axis=0)), 1).tolist()
    shape = (*mean.shape, mean.data.shape[2])
    padded = resize_centred(resize_centred(centre, block), np.minimum(shape, 2 * KEPT_SIZE).tolist())
    return to_image(padded, (1, 2, 3)), math.prod(block)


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
