"""The noise level of a scan, and the whitening of its channels."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import lowest, radii
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian

_SMALLEST_EIGENVALUE = 1e-6
# Fine detail leaves few signal-free bins, so the spectra must be finely resolved and only a low share used.
_SEGMENT_SAMPLES = 32
_QUIET_SHARE = 0.1
_VERY_NOISY = 4
"""In standard deviation, over the median channel's. Sound arrays stay within a factor of 2."""
SNR_UNIT_STD = 2**0.5
"""Root of E|n|² in SNR units, where the real part has unit noise (Kellman and McVeigh, 2005)."""


def estimate_noise_std(samples: np.ndarray, fourier: Fourier) -> float:
    """Root of E|n|² of one of (coil, readout, sample), from the quiet part of the outer readouts' spectra.

    Such a spectrum is a profile of the object's edges, with only noise between and beside them.
    """
    if isinstance(fourier, Cartesian):
        return _from_lines(samples, fourier)
    # Each readout sees the object from another side, so the spectra are short and are not averaged.
    distances = sum(np.square(along).ravel() for along in np.moveaxis(fourier.sampling, -1, 0))
    outer = samples.reshape(len(samples), -1).compress(
        distances >= lowest(np.asarray(distances), 0.7), axis=1
    )
    length = min(_SEGMENT_SAMPLES, outer.shape[1])
    count = outer.shape[1] // length
    segments = outer[:, : count * length].reshape(len(outer), count, length)[:, :: 1 + count // 200]
    window = np.hanning(length + 2)[1:-1].astype(np.float32)
    powers = np.square(
        np.abs(np.fft.fft(segments * (window / window.dot(window) ** 0.5), norm="forward")) * length,
        dtype=float,
    )
    return _quiet_power(powers.reshape(len(outer), -1), _QUIET_SHARE) ** 0.5


def _from_lines(samples: np.ndarray, fourier: Cartesian) -> float:
    """Signal only ever raises the estimate, so take the outermost samples' own level if that is lower."""
    measured, distances = samples.any(axis=0), fourier.acquired(radii(fourier.shape))
    if not measured.any():
        return 0.0
    outer = measured & (distances >= lowest(distances[measured], 0.85))
    variance = _quiet_power(np.abs(samples[:, outer]).astype(float) ** 2, 0.5)
    filled = measured.mean(axis=1)
    lines = np.flatnonzero((filled > 0.5) & (filled >= filled.max()))
    if len(lines) >= 4:
        lines = lines[np.argsort(-distances[lines].max(axis=1))[: max(4, len(lines) // 4)]]
        profile = (np.abs(to_image(samples[:, lines], (-1,))).astype(float) ** 2).mean(axis=(0, 1))
        # The lowest tenth of means of so many exponential variables (Wilson and Hilferty).
        spread = (9 * len(samples) * len(lines)) ** -0.5
        variance = min(
            variance, np.quantile(profile, 0.1) / (1 - spread**2 - 1.28 * spread) ** 3 / filled.max()
        )
    return float(np.sqrt(variance))


def _quiet_power(powers: np.ndarray, share: float) -> float:
    """The mean of exponential variables (coil, value), judged by the lowest `share` of each coil's."""
    return float(lowest(powers, share).mean() / -np.log1p(-share))


def channel_weights(samples: np.ndarray) -> np.ndarray:
    """For k-space (coil, sample): 1, or for a very noisy channel the gain that levels its noise.

    Most of k-space holds little but noise. A channel that is merely strong, or lies beside dead ones, has a
    high level there too, so its ratio of signal to that level must also be poor.
    """
    powers = np.abs(samples[:, samples.any(axis=0)]).astype(float) ** 2
    weights = np.ones(len(samples), np.float32)
    noise = np.array([_quiet_power(power[None], 0.25) if len(power) else 0 for power in powers])
    live = np.flatnonzero(noise > 0)
    if len(live) > 1:
        noise, snr = noise[live], powers[live].mean(axis=1) / noise[live] - 1
        usual = np.quantile(noise, 0.5, method="lower")
        is_sound = noise <= _VERY_NOISY**2 * usual
        is_noisy = ~is_sound & (_VERY_NOISY * snr < np.median(snr[is_sound]))
        weights[live[is_noisy]] = np.sqrt(usual / noise[is_noisy])
    return weights


def whitening_matrix(covariance: np.ndarray) -> np.ndarray | None:
    """C^(-1/2), which leaves unit noise in every channel; None if the noise does not determine it.

    Channels that carry no noise at all are dead, and stay zero.
    """
    variances = np.diag(covariance).real
    live = variances > 0
    if not np.isfinite(covariance).all() or not live.any():
        return None
    gains = 1 / np.sqrt(variances[live])
    values, vectors = np.linalg.eigh(covariance[np.ix_(live, live)] * np.outer(gains, gains))
    if values[0] < _SMALLEST_EIGENVALUE * values[-1]:
        return None
    matrix = np.zeros(covariance.shape, np.complex128)
    matrix[np.ix_(live, live)] = (vectors / np.sqrt(values)) @ vectors.conj().T * gains
    return matrix.astype(np.complex64)
