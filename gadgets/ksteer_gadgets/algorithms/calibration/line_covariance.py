"""The covariance between k-space lines (Boiman et al. 2004, section 2.2), and its error weighting.

As in the paper, every readout position of every coil is one sample of a random signal along ky.
"""

import numpy as np


def line_frequencies(rows: int) -> np.ndarray:
    """ky of each row, in cycles per pixel."""
    return (np.arange(rows) - rows // 2) / rows


def lag_taper(lags: np.ndarray, reach: int) -> np.ndarray:
    """A triangular window, which keeps a covariance positive semi-definite."""
    return np.clip(1 - np.abs(lags) / (reach + 1), 0, None)


def line_covariance(kspace: np.ndarray, reach: int | None = None) -> np.ndarray:
    """R[i, j] = E[k_i conj(k_j)] per sample, complex128 (y, y), from k-space (..., y, x).

    Columns that are zero throughout count as not acquired. With `reach`, correlations fade to zero beyond
    that many lines, because distant ones differ from one contrast to another.
    """
    rows = kspace.shape[-2]
    samples = np.moveaxis(kspace, -2, 0).reshape(rows, -1)
    samples = samples[:, samples.any(axis=0)].astype(np.complex128)
    covariance = samples @ samples.conj().T / max(samples.shape[1], 1)
    if reach is not None:
        covariance *= lag_taper(np.subtract.outer(np.arange(rows), np.arange(rows)), reach)
    return covariance


def high_enhance_weights(rows: int, strength: float) -> np.ndarray:
    """The diagonal of W in Eq. 3: the response of δ + λG (Eq. 2), G being the filter (-1, 2, -1) / 4."""
    return 1 + strength * np.sin(np.pi * line_frequencies(rows)) ** 2


def pattern_power(rows: int, period_px: float, orientation_deg: float, bandwidth: float) -> np.ndarray:
    """Power by line, summing to 1, of stripes whose covariance is a decaying sinusoid (section 3.2).

    `orientation_deg` is the direction across the stripes, from +x towards +y. `bandwidth` is the
    full width at half maximum of each spectral peak, in cycles per pixel.
    """
    peak = np.sin(np.deg2rad(orientation_deg)) / period_px
    width = max(bandwidth, 1 / rows) / np.sqrt(8 * np.log(2))
    offsets = (line_frequencies(rows) - np.array([[peak], [-peak]]) + 0.5) % 1 - 0.5
    power = np.exp(-0.5 * (offsets / width) ** 2).sum(axis=0)
    return power / power.sum()
