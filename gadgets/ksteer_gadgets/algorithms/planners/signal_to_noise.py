"""An image's signal-to-noise ratio, and the error that its noise alone makes."""

import numpy as np

_TISSUE_LEVEL = 0.2
"""By default the region is what exceeds this share of the bright tissue's signal."""
_CERTAINTY, _WIDEST_PX = 4, 5
"""The power is smoothed until that level is this many standard deviations above the air, up to this width."""
_AIR_DEVIATIONS = 1.5
"""The level is raised by this many of the deviations that remain, or specks of air would count as tissue."""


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
    width_px = int(min(_CERTAINTY * deviation / (_TISSUE_LEVEL**2 * bright), _WIDEST_PX)) | 1
    signal = np.sqrt(uniform_filter(power, width_px).clip(0))
    level = np.hypot(
        _TISSUE_LEVEL * np.percentile(signal, 99), (_AIR_DEVIATIONS * deviation / width_px) ** 0.5
    )
    judged = signal if region is None else signal[region]
    tissue = signal[signal >= min(level, signal.max())] if region is None else judged
    # A magnitude varies like the noise's real part in bright tissue, and by half that variance in the air.
    squares = np.square(judged)
    variances = (squares + coils / 2) / (squares + coils) / 2
    return float(tissue.mean() * 2**0.5), float(np.sqrt(2 * variances.sum() / (squares + coils).sum()))
