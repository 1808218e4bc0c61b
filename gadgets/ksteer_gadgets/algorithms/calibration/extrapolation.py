"""The optimal linear extrapolator of Boiman et al. (2004), Eqs. 7 and 8."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.line_covariance import lag_taper, line_covariance
from ksteer_gadgets.algorithms.calibration.low_resolution import blurred_images, expected_power
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.errors import KsteerError

_REACHES = (32, 8)
_TRUSTS = (0.9, 0.6, 0.3, 0.0)
"""Candidate weights of the modelled correlation between lines, against none."""
_LEAST_NOISE = 1e-4
"""Of each line's power. It keeps the inverse finite when the data is noiseless."""


class Extrapolation(NamedTuple):
    kspace: np.ndarray
    """complex64 (coil, y, x)."""
    expected_error: float
    """The root of Eq. 8, unweighted and summed over coils and columns."""


def wiener_filter(
    covariance: np.ndarray, lines: np.ndarray, noise_variance: float, decay: np.ndarray
) -> tuple[np.ndarray, float]:
    """G of Eq. 7 as (y, line) and the error of Eq. 8. `decay` (y,) is the diagonal of P."""
    cross = covariance[:, lines] * decay[lines]
    matrix = np.linalg.solve(_acquired_covariance(covariance, lines, noise_variance, decay), cross.conj().T)
    return matrix.conj().T, float((np.trace(covariance) - np.sum(matrix.T * cross)).real)


def extrapolate(
    frame: Measurement, reference: np.ndarray | None = None, decay: np.ndarray | None = None
) -> Extrapolation:
    """Fill a Cartesian slice with the covariance that best predicts lines left out in turn.

    The candidates are the covariance of `reference` (zero-filled k-space on the same grid, of any coils,
    contrast and scale), that with its far correlations faded, and a model made from the data alone.
    """
    kspace, mask = frame.kspace, frame.grid.mask
    if reference is not None and reference.shape[-2] != len(mask):
        raise KsteerError(f"the reference has {reference.shape[-2]} lines and the data {len(mask)}")
    scale = float(np.abs(kspace).max())
    if not scale:
        return Extrapolation(kspace, 0.0)
    variance = (frame.noise_std / scale) ** 2
    data = kspace.astype(np.complex128) / scale
    decay = np.ones(len(mask)) if decay is None else decay
    patterns, owners = np.unique(mask, axis=1, return_inverse=True)
    groups = [(np.flatnonzero(pattern), np.flatnonzero(owners == i)) for i, pattern in enumerate(patterns.T)]
    groups = [(lines, columns) for lines, columns in groups if len(lines)]

    lines, columns = max(groups, key=lambda group: len(group[0]) * len(group[1]))
    samples = np.moveaxis(data[:, lines][:, :, columns], 1, 0).reshape(len(lines), -1)
    covariance = min(
        _candidates(data / decay[:, None].clip(0.1), mask, reference, variance),
        key=lambda candidate: _leave_one_out(
            _acquired_covariance(candidate, lines, variance, decay), samples
        ),
    )
    filled, error = np.zeros(kspace.shape, np.complex64), 0.0
    for lines, columns in groups:
        matrix, column_error = wiener_filter(covariance, lines, variance, decay)
        filled[:, :, columns] = matrix @ data[:, lines][:, :, columns] * scale
        error += max(column_error, 0) * len(columns) * len(kspace)
    return Extrapolation(filled, error**0.5 * scale)


def _acquired_covariance(
    covariance: np.ndarray, lines: np.ndarray, noise_variance: float, decay: np.ndarray
) -> np.ndarray:
    signal = covariance[np.ix_(lines, lines)] * np.outer(decay[lines], decay[lines])
    return signal + np.diag(noise_variance + _LEAST_NOISE * np.diag(signal).real + 1e-20)


def _leave_one_out(acquired_covariance: np.ndarray, samples: np.ndarray) -> float:
    """The mean log error of predicting each line from the others, so that weak lines count as much."""
    inverse = np.linalg.inv(acquired_covariance)
    errors = np.abs(inverse @ samples / np.diag(inverse)[:, None]) ** 2
    return float(np.log(errors.sum(axis=1) + 1e-30).mean())


def _candidates(
    kspace: np.ndarray, mask: np.ndarray, reference: np.ndarray | None, noise_variance: float
) -> list[np.ndarray]:
    rows = len(mask)
    lags = np.subtract.outer(np.arange(rows), np.arange(rows))
    power = expected_power(kspace, mask).mean(axis=1) / len(kspace)
    power = np.maximum(power - noise_variance, 0.05 * power)
    # Lines correlate through the object's extent along y.
    profile = np.square(root_sum_of_squares(blurred_images(kspace)), dtype=np.float64).sum(axis=1)
    correlation = np.fft.fft(np.fft.ifftshift(profile))[lags] / (profile.sum() or 1)
    spread = np.sqrt(np.outer(power, power))
    models = [(trust * correlation + (1 - trust) * np.eye(rows)) * spread for trust in _TRUSTS]
    if reference is None or not reference.any():
        return models

    measured = line_covariance(reference / np.abs(reference).max())
    reference_power = np.diag(measured).real
    known = reference_power > 0
    shared = known & mask.any(axis=1) & (power > 0)
    if not shared.any():
        return models
    measured *= np.median(power[shared] / reference_power[shared])
    unknown = models[1] * np.outer(~known, ~known)
    return [*models, measured + unknown, *(measured * lag_taper(lags, reach) + unknown for reach in _REACHES)]
