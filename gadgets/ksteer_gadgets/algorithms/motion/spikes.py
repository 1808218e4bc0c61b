"""Finds spikes: one or two samples far above all around them."""

import numpy as np

_SPIKE_RATIO = 30
"""A spike's power over its neighbours'. The signal of an object in the field of view reaches 11 at most."""
_SPIKE_WINDOW, _ECHO_REACH = 8, 2


def without_spikes(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples (coil, readout, sample) with their spikes bridged, and which readouts had one."""
    spiked = _spiked_samples(samples)
    if spiked.any():
        samples = np.where(spiked, (np.roll(samples, 2, -1) + np.roll(samples, -2, -1)) / 2, samples)
    return samples, np.asarray(spiked.any(axis=1))


def has_spike(samples: np.ndarray, centre: int) -> bool:
    """For one shot, whose few lines may not show their echo: `centre` is the sample of kx = 0."""
    spiked = np.flatnonzero(_spiked_samples(samples).any(axis=0))
    return bool((np.abs(spiked - centre) > _ECHO_REACH).any())


def _spiked_samples(samples: np.ndarray) -> np.ndarray:
    power = np.square(np.abs(samples), dtype=float).sum(axis=0)
    padded, count = np.pad(power, ((0, 0), (_SPIKE_WINDOW,) * 2), "wrap"), power.shape[1]

    def beside(offset: int) -> np.ndarray:
        return padded[:, _SPIKE_WINDOW + offset :][:, :count]

    around = sum(beside(offset) + beside(-offset) for offset in range(3, _SPIKE_WINDOW + 1)) / (
        2 * _SPIKE_WINDOW - 4
    )
    alone = np.maximum(beside(-1), beside(1))
    paired = np.minimum(np.maximum(beside(-1), beside(2)), np.maximum(beside(-2), beside(1)))
    spiked = (power > _SPIKE_RATIO * around) & (
        (power > _SPIKE_RATIO * alone) | (power > _SPIKE_RATIO**2 * paired)
    )
    # The echo itself is such a peak if the object fills the field of view.
    for echo in (int(np.median(power, axis=0).argmax()), count // 2):
        spiked[:, max(echo - _ECHO_REACH, 0) : echo + _ECHO_REACH + 1] = False
    return spiked & (around > 0)
