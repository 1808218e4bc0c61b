"""Finds bursts of interference: readouts whose ends hold far more than those of other readouts."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ksteer_gadgets.algorithms.compute.arrays import lowest

FEWEST_SAMPLES, FEWEST_OTHERS = 16, 4
_BANDS = 16
_CELL_NOISE, _CELL_SIGNAL, _BROAD_NOISE, _BROAD_SIGNAL = 5, 40, 3, 8
"""Times the usual noise and signal that one cell may hold, and that half of a readout's cells may."""
_CHANCE = 30
"""One noise sample exceeds its median this many times once in a thousand million."""
_ECHO_SHARE, _LEAKED_SHARE = 0.05, 1e-3
"""Of a readout's own echo, the most that its ends hold in the same band, and in any other."""
_HARMLESS = 0.1
"""A burst that adds less than this share to the noise power of any column is not worth a repeat."""


def spectrograms(samples: np.ndarray) -> np.ndarray:
    """(readout, time, band): the power of (coil, readout, sample) in seven overlapping windows."""
    length = samples.shape[-1] // 4
    windows = sliding_window_view(samples, length, axis=-1)[:, :, :: length // 2][:, :, :7]
    spectra = np.fft.fft(windows * np.hanning(length + 2)[1:-1].astype(np.float32))
    powers = np.square(np.abs(spectra), dtype=float).sum(axis=0)
    starts = np.unique(np.arange(_BANDS) * length // _BANDS)
    return np.add.reduceat(powers, starts, axis=-1) / np.diff(starts, append=length)


def has_burst(shot: np.ndarray, others: np.ndarray, sample_count: int, line_count: int) -> bool:
    """From spectrograms of one shot, and of other readouts of an image with `line_count` lines.

    The echo varies too much from line to line to be judged. Away from it, a band holds noise, and signal
    that differs little between lines.
    """
    usual = lowest(np.moveaxis(others, 0, -1), 0.5)
    echo = int(np.concatenate([others, shot]).sum(axis=(0, 2)).argmax())
    if np.ptp(totals := usual.sum(axis=1)) > totals.min():
        echo = int(totals.argmax())
    is_outer = np.abs(np.arange(len(usual)) - echo) > 1
    peaks = shot[:, ~is_outer].max(axis=1, keepdims=True)
    cells, usual = shot[:, is_outer], usual[is_outer]
    noise = lowest(usual.ravel(), 0.25)
    signal = (usual - noise).clip(0)
    own = _ECHO_SHARE * peaks + _LEAKED_SHARE * peaks.max(axis=2, keepdims=True)
    # Neighbouring frequencies of a window share their noise.
    independent = max(sample_count / (8 * _BANDS), 1)
    spread = _CELL_NOISE + _CHANCE / independent
    is_raised = cells > spread * usual + _CELL_SIGNAL * signal + own
    is_broad = np.mean(cells > _BROAD_NOISE * usual + _BROAD_SIGNAL * signal + own, axis=(1, 2)) > 0.5
    excess = ((cells - usual) * (is_raised | is_broad[:, None, None])).mean(axis=1).sum(axis=0)
    return bool((excess > _HARMLESS * line_count * np.minimum(usual.mean(axis=0), 2 * noise)).any())
