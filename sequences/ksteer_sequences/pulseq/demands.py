"""What a sequence demands of the gradients and of the subject."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pypulseq as pp

from ksteer_sequences.pulseq.stimulation import load_model, memory_s, peak_stimulation

_SAMPLES_AT_ONCE = 1_000_000


class Demands(NamedTuple):
    """Gradient and slew rate are the vector's, which one axis must bear alone at some orientation."""

    duration_s: float
    gradient_mt_per_m: float
    slew_t_per_m_s: float
    stimulation: float
    """Of the limit, with the axes as written."""
    worst_stimulation: float
    """At the worst slice orientation."""
    model: str

    def __str__(self) -> str:
        return (
            f"duration {self.duration_s:.2f} s, peak gradient {self.gradient_mt_per_m:.1f} mT/m, "
            f"peak slew {self.slew_t_per_m_s:.0f} T/m/s, predicted stimulation {self.stimulation:.0%} "
            f"({self.worst_stimulation:.0%} at the worst orientation) by {self.model}"
        )


def demands_of(sequence: pp.Sequence, asc_file: str = "") -> Demands:
    model, raster_s = load_model(asc_file), sequence.grad_raster_time
    corners = [
        (times_s.round(9), hz_per_m / sequence.system.gamma) for times_s, hz_per_m in sequence.waveforms()
    ]
    corner_times_s = np.unique(np.concatenate([[0], *(times_s for times_s, _ in corners)]))

    def gradients_at(times_s: np.ndarray) -> np.ndarray:
        return np.array([np.interp(times_s, *axis) if len(axis[0]) else 0 * times_s for axis in corners])

    at_corners = gradients_at(corner_times_s)
    steps_s = np.diff(corner_times_s)
    # Long pauses are cut short, since a spin echo is mostly pause.
    is_pause = ~(at_corners[:, :-1].any(axis=0) | at_corners[:, 1:].any(axis=0))
    longest_s = raster_s * np.ceil(memory_s(model) / raster_s)
    cut_times_s = np.cumsum([0, *np.where(is_pause, np.minimum(steps_s, longest_s), steps_s)])
    count, memory, peaks = round(cut_times_s[-1] / raster_s) + 2, round(longest_s / raster_s), []
    for first in range(0, count, _SAMPLES_AT_ONCE):
        steps = np.arange(max(first - memory, -1), min(first + _SAMPLES_AT_ONCE + 1, count))
        sampled = np.array([np.interp((steps + 0.5) * raster_s, cut_times_s, axis) for axis in at_corners])
        peaks.append(peak_stimulation((np.diff(sampled) / raster_s).astype(np.float32), raster_s, model))
    as_written, worst = np.max(peaks, axis=0).tolist()
    return Demands(
        sum(sequence.block_durations.values()),
        1e3 * np.linalg.norm(at_corners, axis=0).max(),
        np.linalg.norm(np.diff(at_corners) / steps_s, axis=0).max(initial=0),
        as_written,
        worst,
        Path(asc_file).name if asc_file else "pypulseq's example model, not your scanner's (see --asc-file)",
    )
