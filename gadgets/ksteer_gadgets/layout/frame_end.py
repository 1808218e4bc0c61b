"""When a frame has all its readouts."""

from collections.abc import Collection
from dataclasses import dataclass, field

from ksteer_gadgets.layout.counters import is_cartesian, step_limit
from ksteer_gadgets.layout.echo import echo_step
from ksteer_gadgets.layout.placeholder import is_placeholder
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding, Limit
from ksteer_gadgets.mrd.messages import Readout

Place = tuple[int, int, int]
"""Line, partition and average."""

_UNDECLARED = Limit(0, 0)
_LONGEST_LINE = 8
"""In matrix sizes. A longer readout is a whole shot, such as a spiral."""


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
        if not lines or is_placeholder(encoding) or (not on_grid and (len(lines) == ny or is_segmented)):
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


@dataclass
class OpenFrame:
    """The readouts of a frame so far."""

    encoding: Encoding
    expected: Expectation
    readouts: list[Readout] = field(default_factory=list)
    seen: set[Place] = field(default_factory=set)
    partitions: set[int] = field(default_factory=set)
    has_last_average: bool = False
    is_as_declared: bool = True
    repeats_by_user: bool = False
    """A line has come again, and user counters have changed."""
    flags_partitions: bool = False
    doubted_flags: int = 0
    """Last-in flags on the newest readout that came too early to be believed."""

    @classmethod
    def beginning_with(cls, readout: Readout, encoding: Encoding) -> "OpenFrame":
        return cls(encoding, Expectation.from_encoding(encoding, is_cartesian(encoding, [readout])))

    def add(self, readout: Readout, place: Place) -> None:
        if place in self.seen:
            self.repeats_by_user |= readout.head.idx.user[:] != self.readouts[0].head.idx.user[:]
        self.readouts.append(readout)
        self.seen.add(place)
        self.partitions.add(place[1])
        self.has_last_average |= place[2] >= self.expected.averages[-1]
        self.is_as_declared &= self.expected.covers(*place)

    @property
    def awaits_repeats(self) -> bool:
        """The newest line has not yet come as often as the others."""
        return self.repeats_by_user and len(self.readouts) % len(self.seen) > 0

    def is_full(self) -> bool:
        """Whether every declared counter has come."""
        if len(self.seen) != self.expected.readout_count or not self.is_as_declared or self.awaits_repeats:
            return False
        # A first spoke along kx looks Cartesian, so ask again now that there are more.
        self.expected = Expectation.from_encoding(self.encoding, is_cartesian(self.encoding, self.readouts))
        return self.expected.lines is not None

    def flags_confirm_limits(self, end_flags: int) -> bool:
        """For a frame that fills the header's limits: whether its newest readout says that no more follow."""
        set_flags = self.readouts[-1].head.flags & end_flags
        if set_flags and len(self.expected.partitions) < self.encoding.encoded.matrix[0]:
            # Flags that ended earlier partitions too say nothing of those beyond the limits.
            return all(set_flags & ~readout.head.flags for readout in self.readouts[:-1])
        return bool(set_flags)

    def may_outgrow_limits(self) -> bool:
        """For a frame that fills the header's limits: whether there are signs that those are too small."""
        if self.readouts[0].head.flags & flags.FIRST_IN_SLICE:
            # A sender that uses flags would have flagged the last readout too.
            return True
        if not is_cartesian(self.encoding, self.readouts):
            return False
        lines, (depth, rows, _) = self.expected.lines or range(0), self.encoding.encoded.matrix
        if len(lines) < rows or len(self.expected.partitions) < depth:
            return True
        echo = echo_step(self.readouts, 1) if depth == 1 else None
        return echo is not None and echo.counter - lines[len(lines) // 2] > rows // 16

    @property
    def is_one_line(self) -> bool:
        """Whether all its readouts are one line, as when repetitions are the innermost loop."""
        return len(self.readouts) == 1 and not self._has_whole_shots

    @property
    def _has_whole_shots(self) -> bool:
        return len(self.readouts[0].trajectory) > _LONGEST_LINE * max(self.encoding.encoded.matrix)

    def is_too_early_to_end(self) -> bool:
        """Whether it has too few readouts for an image, or lines on one side of the centre only."""
        lines = {line for line, _, _ in self.seen}
        declared = step_limit(self.encoding, 1)
        if len(self.readouts) <= 2:
            return not self._has_whole_shots or bool(declared and declared.maximum >= 2 + min(lines))
        if not (declared and declared.center and is_cartesian(self.encoding, self.readouts)):
            return False
        return not min(lines) <= declared.center <= max(lines) and 2 * len(lines) < declared.maximum


def is_part_filled(places: set[Place], earlier_phases: Collection[set[Place]]) -> bool:
    """Whether a phase of a segmented cine lacks lines that most earlier phases have.

    Short heartbeats end before the last phases. Lines skipped by design differ between phases instead.
    """
    fuller = sum(places < other for other in earlier_phases)
    return fuller >= max(2, len(earlier_phases) / 2)
