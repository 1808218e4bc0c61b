"""What probes show: readouts without in-plane gradients, as (probe, coil, sample)."""

from typing import NamedTuple

import numpy as np

_PADDING = 8
_PHASE_MULTIPLES = (0, 1, -1, 2, -2)
"""A receiver may apply the ADC phase or not, and in either sense; its samples may be conjugated."""


class Drift(NamedTuple):
    frequency_hz: float
    phase_rad: float
    """In the middle of the readout."""
    likeness: float
    """From 0 to 1: how well these two explain the change."""


def phase_multiple(probes: np.ndarray, adc_phases_rad: np.ndarray) -> int:
    """How many times the ADC phase is left in the samples, from probes of one steady state."""
    turns = np.exp(-1j * np.outer(_PHASE_MULTIPLES, adc_phases_rad))
    sums = turns @ probes.reshape(len(probes), -1)
    return _PHASE_MULTIPLES[np.linalg.norm(sums, axis=1).argmax()]


def drift_between(reference: np.ndarray, probe: np.ndarray, dwell_s: float) -> Drift:
    """Both are (coil, sample)."""
    reference, probe = reference.astype(complex), probe.astype(complex)
    product = (probe * reference.conj()).sum(axis=0)
    if np.count_nonzero(product) < 2:
        return Drift(0.0, 0.0, 0.0)
    times_s, size = _times_s(len(product), dwell_s), _PADDING * len(product)
    # The spectrum's peak needs no unwrapping, and leaves a phase that is small enough to fit.
    rough_hz = np.fft.fftfreq(size, dwell_s)[np.abs(np.fft.fft(product, size)).argmax()]
    left = product * np.exp(-2j * np.pi * rough_hz * times_s)
    slope = np.polyfit(times_s, np.angle(left * left.sum().conj()), 1, w=np.sqrt(np.abs(left)))[0]
    match = np.sum(left * np.exp(-1j * slope * times_s))
    likeness = abs(match) / (np.linalg.norm(reference) * np.linalg.norm(probe))
    return Drift(float(rough_hz + slope / (2 * np.pi)), float(np.angle(match)), float(likeness))


def without_drift(
    samples: np.ndarray, first: Drift, last: Drift, shares: np.ndarray, dwell_s: float
) -> np.ndarray:
    """(readout, coil, sample), where each readout lies a share of the way from one probe to the other."""
    turn_rad = np.angle(np.exp(1j * (last.phase_rad - first.phase_rad)))
    frequencies_hz = first.frequency_hz + shares * (last.frequency_hz - first.frequency_hz)
    phases_rad = 2 * np.pi * np.outer(frequencies_hz, _times_s(samples.shape[-1], dwell_s))
    phases_rad += (first.phase_rad + shares * turn_rad)[:, None]
    return samples * np.exp(-1j * phases_rad).astype(np.complex64)[:, None]


def _times_s(count: int, dwell_s: float) -> np.ndarray:
    return (np.arange(count) - count // 2) * dwell_s
