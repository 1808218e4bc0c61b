"""What a header says about when a frame has all its readouts."""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class Expectation:
    """The counters that a complete frame of one encoding space holds."""

    lines: range | None
    """None where the header cannot be trusted to count them."""
    partitions: range
    averages: range

    @classmethod
    def from_encoding(cls, encoding: Encoding, is_cartesian: bool) -> "Expectation":
        nz, ny, _ = encoding.encoded.matrix
        step_1, step_2 = step_limit(encoding, 1), step_limit(encoding, 2)
        lines: range | None = range(step_1.minimum, step_1.maximum + 1) if step_1 else range(ny)
        # Non-Cartesian headers often repeat the matrix size here, or split arms into segments.
        is_segmented = encoding.limits.get("segment", _UNDECLARED).maximum > 0
        if not lines or (not is_cartesian and (len(lines) == ny or is_segmented)):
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
