"""Which averages of an image have all their readouts, in a scan that may stop after any of them."""

from collections import defaultdict

import numpy as np

from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.layout.frame_end import Expectation
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout

_LAST = flags.LAST_IN_SLICE | flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT


class Completion:
    """The first average to be whole, by the header's limits, a flag or the scan's order, sizes the others."""

    def __init__(self, encoding: Encoding, on_grid: bool) -> None:
        self._expected, self._steps = Expectation.from_encoding(encoding, on_grid), encoding.acceleration
        self._on_grid = on_grid
        self._seen: dict[int, set[tuple[object, ...]]] = defaultdict(set)
        self._first_shots: set[int] = set()
        self._size: int | None = None

    @property
    def whole(self) -> list[int]:
        return [average for average, seen in self._seen.items() if len(seen) >= (self._size or np.inf)]

    @property
    def unfinished_share(self) -> float:
        """How far the most advanced of the other averages has come."""
        shares = (len(seen) / (self._size or len(seen) + 1) for seen in self._seen.values())
        return max((share for share in shares if share < 1), default=0)

    def add(self, readout: Readout, shot: int) -> None:
        average = readout.head.idx.average
        if average not in self._seen and len(self._seen) == 1 and len(self._first_shots) > 1:
            # Averages are the outer loop, so the first is over.
            self.settle()
        seen = self._seen[average]
        seen.add((*position(readout), b"" if self._on_grid else readout.trajectory[-1:].tobytes()))
        if self._size is None:
            self._first_shots.add(shot)
            if self._is_covered(seen, is_flagged=bool(readout.head.flags & _LAST)):
                self._size = len(seen)
        elif len(self._seen) == 1:
            self._size = len(seen)

    def settle(self) -> None:
        """Take the largest average as whole."""
        self._size = max(map(len, self._seen.values()))

    def _is_covered(self, seen: set[tuple[object, ...]], *, is_flagged: bool) -> bool:
        lines, partitions = self._expected.lines, self._expected.partitions
        along_z, along_y = (max(step, 1) for step in self._steps)
        lattice = lines and (len(lines) // along_y) * (len(partitions) // along_z)
        if not (is_flagged or len(seen) >= (lattice or np.inf)):
            return False
        rows, planes = np.array([entry[:2] for entry in seen]).T
        if is_flagged or not lines:
            # Some senders flag the end of every partition. Pulseq's placeholder header gives a slice two.
            is_stack = len(partitions) > 2 and (self._on_grid or planes.any())
            return len(seen) > 2 and (not is_stack or _has_no_gap(np.unique(planes), partitions, along_z))
        # Partitions between those of the lattice hold only central lines.
        filled = [z for z in np.unique(planes) if _has_no_gap(np.unique(rows[planes == z]), lines, along_y)]
        return _has_no_gap(np.array(filled), partitions, along_z)


def _has_no_gap(counters: np.ndarray, declared: range, step: int) -> bool:
    return bool(np.diff(counters, prepend=declared.start - 1, append=declared.stop).max() <= step)
