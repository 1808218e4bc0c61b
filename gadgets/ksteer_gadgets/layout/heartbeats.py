"""Where in its heartbeat each readout lies, from the time stamps."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.messages import Readout

_IRREGULAR = 0.3
"""A beat whose length differs from the median by more than this share counts as arrhythmic."""


class Cycle(NamedTuple):
    fractions: np.ndarray
    """For each readout, from 0 at a trigger to 1 at the next."""
    mean_ticks: float
    offset: float
    """Where within a phase the readouts lie on average, from 0 to 1."""


def cardiac_cycle(readouts: list[Readout], phase_count: int, scan: Scan) -> Cycle | None:
    """The first physiology time stamp counts from the last trigger. None if it never moves or restarts."""
    since = np.array([readout.head.physiology_time_stamp[0] for readout in readouts], float)
    clock = np.array([readout.head.acquisition_time_stamp for readout in readouts], float)
    starts = np.flatnonzero(np.diff(since, prepend=np.inf) < 0)
    if not np.ptp(since) or (len(starts) == 1 and since[0] > np.ptp(since)):
        reason = "the readouts have no time stamps from a trigger"
        scan.conclude("Cine", "the phase counter is kept", reason, scan.warn)
        return None
    beats = np.split(since, starts[1:])
    step = np.median(np.concatenate([np.diff(np.unique(beat)) for beat in beats]))
    lengths = np.array([beat[-1] + step for beat in beats])
    # The clock gives a beat's true length, unless beats were skipped or it does not run.
    measured = np.diff((clock - since)[starts])
    is_measured = (measured > lengths[:-1] - step) & (
        measured < 1.5 * np.maximum(lengths[:-1], np.median(lengths))
    )
    lengths[:-1] = np.where(is_measured, measured, lengths[:-1])
    typical = np.median(lengths)
    if lengths[-1] < (1 - _IRREGULAR) * typical:
        lengths[-1] = typical  # The scan ended within its last beat.
    if irregular := np.count_nonzero(np.abs(lengths / typical - 1) > _IRREGULAR):
        scan.warn(f"{irregular} of {len(beats)} heartbeats are irregular, and may blur the cine")
    fractions = np.concatenate([beat / length for beat, length in zip(beats, lengths, strict=True)])
    fractions = np.minimum(fractions + 1e-9, 1 - 1e-9)
    reason = "the physiology time stamps place each readout in its heartbeat"
    scan.conclude("Cine", f"binned to {phase_count} cardiac phases", reason, scan.note)
    return Cycle(fractions, float(lengths.mean()), float((fractions * phase_count % 1).mean()))
