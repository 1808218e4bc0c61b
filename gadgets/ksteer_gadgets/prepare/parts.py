"""What the preparation gadgets hand to each other on the way from readouts to frames."""

from dataclasses import dataclass, field

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameInfo
from ksteer_gadgets.layout.steps import Axis
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead

_READOUT_OVERHEAD_BYTES = 1024

Axes = tuple[Axis, Axis]
"""Of the partitions and of the lines."""


@dataclass(kw_only=True)
class RawFrame:
    """The readouts of one frame or volume, as they arrived."""

    info: FrameInfo
    encoding: Encoding
    is_cartesian: bool
    imaging: list[Readout]
    recon_matrix: tuple[int, int] | None = None
    """(y, x) that the user asked for."""
    calibration: list[Readout] = field(default_factory=list)
    """Lines flagged for calibration only."""
    calibration_is_own: bool = False
    """Those lines carried this frame's counters; otherwise they are the slice's latest."""
    navigators: list[list[Readout]] = field(default_factory=list)
    """Phase-correction readouts, shot by shot."""
    calibration_navigators: list[list[Readout]] = field(default_factory=list)
    motion_navigators: list[Readout] = field(default_factory=list)
    axes: Axes = (Axis(1, 0), Axis(1, 0))
    """This and the rest are set by `LayOutFrames`."""
    reference_axes: Axes | None = None
    """Of reference lines that were acquired apart from the image; None if they are embedded in it."""
    has_kz: bool = False
    """The trajectory's third column places the readouts along z, and not their partition counters."""
    shift_to_position: bool | None = None
    aligns_averages: bool = False
    """Set by `MatchAverages`: the averages' lines are still to be brought into phase."""


@dataclass(kw_only=True)
class Lines:
    """Cartesian readouts on one kx grid, all running forwards, without oversampling."""

    data: np.ndarray
    """complex64 (line, coil, x)."""
    acquired: np.ndarray
    """bool (line, x)."""
    heads: list[ReadoutHead]
    """In the order of arrival, like the arrays."""
    was_reversed: np.ndarray
    """bool (line,)."""
    fov_x_mm: float

    def indexes(self, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        """Each line's partition and row."""
        steps = np.array(
            [(head.idx.kspace_encode_step_2, head.idx.kspace_encode_step_1) for head in self.heads]
        )
        return axes[0].indexes(steps[:, 0]), axes[1].indexes(steps[:, 1])


@dataclass(kw_only=True)
class LineFrame:
    """A `RawFrame` after its readouts have been aligned."""

    raw: RawFrame
    imaging: Lines
    calibration: Lines | None
    navigators: list[Lines]
    calibration_navigators: list[Lines]
    motion_navigators: Lines | None = None


def held_bytes(readout: Readout) -> int:
    return readout.data.nbytes + readout.trajectory.nbytes + _READOUT_OVERHEAD_BYTES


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
