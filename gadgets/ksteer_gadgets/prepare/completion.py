"""What a header says about a frame: how its readouts are placed, and when it has them all."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header import Encoding, Header, Limit
from ksteer_gadgets.mrd.messages import Readout

_UNDECLARED = Limit(0, 0)


def encoding_of(header: Header, readout: Readout) -> Encoding:
    space = readout.head.encoding_space_ref
    if space >= len(header.encodings):
        raise KsteerError(
            f"a readout names encoding space {space}, but the header has only {len(header.encodings)}"
        )
    return header.encodings[space]


def step_limit(encoding: Encoding, step: int) -> Limit | None:
    """The declared range of encoding step 1 or 2. Writers that do not know it leave zeros."""
    limit = encoding.limits.get(f"kspace_encoding_step_{step}")
    return limit if limit and limit.maximum > limit.minimum else None


def position(readout: Readout) -> tuple[int, int]:
    return readout.head.idx.kspace_encode_step_1, readout.head.idx.kspace_encode_step_2


def is_cartesian(encoding: Encoding, readouts: list[Readout]) -> bool:
    """Whether the counters place the readouts, rather than their trajectory."""
    trajectory = readouts[0].trajectory
    if not trajectory.size or trajectory.shape[1] < 2:
        if encoding.trajectory == "spiral":
            raise KsteerError("the spiral readouts carry no trajectory; attach one, or replay with --seq")
        return encoding.trajectory in ("cartesian", "epi", "other")
    if encoding.trajectory not in ("cartesian", "epi"):
        return False
    # Headers often keep the template's "cartesian": believe it only of readouts along kx.
    for readout in (readouts[0], readouts[len(readouts) // 3], readouts[-1]):
        if readout.trajectory.shape[1:] == trajectory.shape[1:]:
            span_x, span_y = np.ptp(readout.trajectory[:, :2], axis=0)
            if span_y > 0.05 * span_x:
                return False
    return len(readouts) == 1 or len({position(readout) for readout in readouts}) > 1


@dataclass(frozen=True)
class Expectation:
    """The counters that a complete frame of one encoding space holds."""

    lines: range | None
    """None where the header cannot be trusted to count them."""
    partitions: range
    averages: range

    @classmethod
    def from_encoding(cls, encoding: Encoding, on_grid: bool) -> "Expectation":
        nz, ny, _ = encoding.encoded.matrix
        step_1, step_2 = step_limit(encoding, 1), step_limit(encoding, 2)
        lines: range | None = range(step_1.minimum, step_1.maximum + 1) if step_1 else range(ny)
        # Non-Cartesian headers often repeat the matrix size here, or split arms into segments.
        is_segmented = encoding.limits.get("segment", _UNDECLARED).maximum > 0
        if not lines or (not on_grid and (len(lines) == ny or is_segmented)):
            lines = None
        averages = encoding.limits.get("average", _UNDECLARED)
        return cls(
            lines,
            range(step_2.minimum, step_2.maximum + 1) if step_2 else range(nz),
            range(min(averages.minimum, averages.maximum), averages.maximum + 1),
        )

    @property
    def readout_count(self) -> int | None:
        return None if self.lines is None else len(self.lines) * len(self.partitions) * len(self.averages)

    def covers(self, line: int, partition: int, average: int) -> bool:
        return line in (self.lines or ()) and partition in self.partitions and average in self.averages
