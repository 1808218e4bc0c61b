"""Finds bursts of interference: readouts whose ends hold far more than those of other readouts."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ksteer_gadgets.algorithms.compute.arrays import lowest

FEWEST_SAMPLES, FEWEST_OTHERS = 16, 4
_BANDS = 16
_WINDOWS, _ECHO_REACH = 7, 0.2
"""Windows whose middle is within this share of the readout from the echo are not judged."""
_USUAL = 0.8
"""The quantile of other readouts that is their usual level. The median may be of lines far weaker."""
_RAISED, _CHANCE = 2.5, 3
"""A level is raised at this many times the usual, plus this over the independent samples in each value."""
_ECHO_SHARE, _LEAKED_SHARE = 0.06, 0.05
"""The most that signal keeps of its level at the echo, and that it leaks into empty bands."""
_TONE_FACTOR, _FLOOR_SPREAD = 1.5, 6
_HARMLESS = 0.1
"""A burst that adds less than this share to the noise power of any column is not worth a repeat."""


def spectrograms(samples: np.ndarray) -> np.ndarray:
    """(readout, time, band): the power of (coil, readout, sample) in seven overlapping windows."""
    length = samples.shape[-1] // 4
    windows = sliding_window_view(samples, length, axis=-1)[:, :, :: length // 2][:, :, :_WINDOWS]
    spectra = np.fft.fft(windows * np.hanning(length + 2)[1:-1].astype(np.float32))
    powers = np.square(np.abs(spectra), dtype=float).sum(axis=0)
    starts = np.unique(np.arange(_BANDS) * length // _BANDS)
    return np.add.reduceat(powers, starts, axis=-1) / np.diff(starts, append=length)


def has_burst(
    shot: np.ndarray, others: np.ndarray, sample_count: int, line_count: int, echo_share: float = 0.5
) -> bool:
    """From spectrograms of one shot, and of other readouts of an image with `line_count` lines.

    Away from the echo, an edge of the object shows in a few bands, which differ from window to window. Noise
    instead raises all bands of a window, and a tone one band in all windows.
    """
    is_outer = np.abs((np.arange(_WINDOWS) + 1) / (_WINDOWS + 1) - echo_share) > _ECHO_REACH
    # Neighbouring frequencies of a window share their noise.
    chance = _CHANCE / max(sample_count / (8 * _BANDS), 1)

    leaked = _LEAKED_SHARE * max(4 * _BANDS / sample_count, 1) ** 2

    def spread(cells: np.ndarray) -> np.ndarray:
        return cells[:, is_outer].mean(axis=2, keepdims=True)

    def excess(level: Callable[[np.ndarray], np.ndarray], factor: float) -> float:
        """What the shot adds to that level, over the usual."""
        own, usual = level(shot[:, is_outer]), np.quantile(level(others[:, is_outer]), _USUAL, axis=0)
        usual = np.maximum(usual, leaked * np.median(level(spread(others)), axis=0))
        at_echo = level(shot[:, ~is_outer].max(axis=1, keepdims=True))
        is_raised = own > factor * usual + _ECHO_SHARE * at_echo + leaked * level(spread(shot))
        return float((own * is_raised / (usual + 1e-300)).sum(axis=0).mean())

    def floors(cells: np.ndarray) -> np.ndarray:
        # An object that nearly fills the field of view leaves only the lowest bands empty.
        return np.minimum(lowest(cells, 0.25), _FLOOR_SPREAD * lowest(cells, 0.06))

    def floor(cells: np.ndarray) -> np.ndarray:
        return floors(cells.reshape(len(cells), -1))

    def tone(cells: np.ndarray) -> np.ndarray:
        return cells.min(axis=1).max(axis=1)

    found = (
        excess(floors, _RAISED + 3 * chance),
        excess(floor, _RAISED + chance / 2),
        excess(tone, _TONE_FACTOR * (_RAISED + chance)),
    )
    return max(found) > _HARMLESS * line_count
