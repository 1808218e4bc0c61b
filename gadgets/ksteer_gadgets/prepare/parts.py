"""What the preparation gadgets hand to each other on the way from readouts to frames."""

from dataclasses import dataclass, field

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameInfo
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead


@dataclass(kw_only=True)
class RawFrame:
    """The readouts of one frame or volume, as they arrived."""

    info: FrameInfo
    is_cartesian: bool
    imaging: list[Readout]
    calibration: list[Readout] = field(default_factory=list)
    """Lines flagged for calibration only."""
    calibration_is_own: bool = False
    """Those lines carried this frame's counters; otherwise they are the slice's latest."""
    navigators: list[Readout] = field(default_factory=list)
    """Phase-correction readouts."""


@dataclass(kw_only=True)
class Lines:
    """Cartesian readouts on one kx grid, all running forwards, without oversampling."""

    encoding: Encoding
    data: np.ndarray
    """complex64 (line, coil, x)."""
    acquired: np.ndarray
    """bool (line, x)."""
    heads: list[ReadoutHead]
    """In the order of arrival, like the arrays."""
    was_reversed: np.ndarray
    """bool (line,)."""
    fov_x_mm: float


@dataclass(kw_only=True)
class LineFrame:
    """A `RawFrame` after its readouts have been aligned."""

    info: FrameInfo
    imaging: Lines
    calibration: Lines | None
    calibration_is_own: bool
    navigators: Lines | None


def stack_samples(readouts: list[Readout]) -> np.ndarray:
    """(readout, coil, sample) from readouts of equal length."""
    coil_counts = {len(readout.data) for readout in readouts}
    if len(coil_counts) > 1:
        raise KsteerError(f"the readouts of one frame have different channel counts: {sorted(coil_counts)}")
    data = np.stack([readout.data for readout in readouts])
    if not np.isfinite(data.view(np.float32)).all():
        counters = readouts[int(np.isfinite(data).all(axis=(1, 2)).argmin())].head.idx
        raise KsteerError(
            f"the readout of line {counters.kspace_encode_step_1}, slice {counters.slice}, "
            f"repetition {counters.repetition} holds NaN or infinite samples"
        )
    return data


def kept_samples(readout: Readout) -> slice:
    """The stored samples that are not marked for discarding."""
    head = readout.head
    kept = slice(head.discard_pre, head.number_of_samples - head.discard_post)
    if kept.start >= kept.stop:
        raise KsteerError(
            f"discard_pre and discard_post leave none of a readout's {head.number_of_samples} samples"
        )
    return kept
