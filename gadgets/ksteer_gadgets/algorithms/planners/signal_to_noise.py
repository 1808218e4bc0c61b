"""An image's signal-to-noise ratio, and the error that its noise alone makes."""

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image

TISSUE_LEVEL = 0.2
"""By default the region is what exceeds this share of the bright tissue's signal."""
_CERTAINTY, _WIDEST_PX = 4, 5
"""The power is smoothed, up to this width, until that level is so many deviations above the air."""
_AIR_DEVIATIONS = 1.5
"""The level is raised by this many of the deviations that remain, or specks of air would count as tissue."""
_QUIET_COLUMNS = 0.08
_EMPTY_BELOW = 3
"""Columns are air if their central lines have under this many times the power of the outer ones."""


def noise_beside_lines(samples: np.ndarray, distances: np.ndarray, otherwise: float) -> float:
    """The noise of one sample of (coil, line, x), from the air, for lines at these distances from k = 0."""
    if len(distances) < 3:
        return otherwise
    powers = _profile_powers(samples[:, np.argsort(distances)], np.hanning(samples.shape[-1] + 2)[1:-1])
    central, outer = (each.mean(axis=0) for each in np.split(powers, [len(powers) // 3]))
    return _air_level(central, outer, otherwise)


def noise_beside_spokes(samples: np.ndarray, radii: np.ndarray, matrix: int, otherwise: float) -> float:
    """Likewise for (coil, spoke, sample), with each sample's radius in cycles per pixel."""
    windows = np.cos(np.pi * radii) ** 2, np.sin(2 * np.pi * radii) ** 4
    central, outer = (_profile_powers(samples, window).mean(axis=0) for window in windows)
    in_view = np.abs(np.fft.fftshift(np.fft.fftfreq(len(radii)))) <= np.abs(np.diff(radii)).max() * matrix / 2
    anywhere = _air_level(central, outer, otherwise)
    within = _air_level(central[in_view], outer[in_view], anywhere)
    # A filter, or interpolation from an image, may have emptied all that lies beyond the field of view.
    return within if anywhere < 0.05 * within else anywhere


def _profile_powers(samples: np.ndarray, window: np.ndarray) -> np.ndarray:
    """(readout, position). The window keeps the ringing of edges out of the air."""
    profiles = to_image(samples * np.sqrt(window / (window.mean() or 1)).astype(np.float32), (-1,))
    return np.square(np.abs(profiles), dtype=float).mean(axis=0)


def _air_level(central: np.ndarray, outer: np.ndarray, otherwise: float) -> float:
    """The centre of k-space picks the emptiest positions and the rest measures them, which avoids a bias.

    If even those hold signal, `otherwise` is taken where it is lower.
    """
    quiet = np.argsort(central)[: max(round(_QUIET_COLUMNS * len(central)), 3)]
    std = float(outer[quiet].mean() ** 0.5)
    return std if central[quiet].mean() < _EMPTY_BELOW * std**2 else min(std, otherwise)


def signal_to_noise(
    image: np.ndarray, noise_std: float, coils: int, region: np.ndarray | None = None, kept_share: float = 1.0
) -> tuple[float, float]:
    """The SNR of a full scan, and the relative distance between two such scans that differ only by noise.

    Args:
        image: The root sum of squares of `coils` images (y, x).
        noise_std: Of one complex pixel of one coil, in a full scan.
        kept_share: How much of that noise's power `image` holds; it raises every magnitude.
    """
    from scipy.ndimage import uniform_filter

    if not noise_std or not image.any():
        return np.nan, 0.0
    power = np.square(image / noise_std, dtype=float) - kept_share * coils
    # Noise lifts the brightest pixels, so the bright level is first taken from a smoothed image.
    bright = max(float(np.percentile(uniform_filter(power, 3), 99)), 1e-3)
    deviation = kept_share * coils**0.5
    width_px = int(min(_CERTAINTY * deviation / (TISSUE_LEVEL**2 * bright), _WIDEST_PX)) | 1
    signal = np.sqrt(uniform_filter(power, width_px).clip(0))
    level = np.hypot(
        TISSUE_LEVEL * np.percentile(signal, 99), (_AIR_DEVIATIONS * deviation / width_px) ** 0.5
    )
    judged = signal if region is None else signal[region]
    tissue = signal[signal >= min(level, signal.max())] if region is None else judged
    # A magnitude varies like the noise's real part in bright tissue, and by half that variance in the air.
    squares = np.square(judged)
    variances = (squares + coils / 2) / (squares + coils) / 2
    return float(tissue.mean() * 2**0.5), float(np.sqrt(2 * variances.sum() / (squares + coils).sum()))
