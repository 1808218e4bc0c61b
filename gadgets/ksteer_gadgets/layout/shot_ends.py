"""Where one shot ends and the next begins, in a stream of readouts that is still arriving."""

from collections import Counter, deque
from itertools import takewhile
from statistics import median

from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout

_LONGEST_LEAD = 16
"""More reference lines than this, ahead of any imaging line, are a scout and no part of a train."""
_PAUSE_FACTOR, _PAUSE_TICKS = 3, 2
"""A pause is this many times the usual spacing, plus what the stamps' rounding can add."""


def identity(readout: Readout) -> tuple[object, ...]:
    """What only a repeat shares with a readout. Spokes may all have the same counters."""
    idx, path = readout.head.idx, readout.trajectory[-1:].tobytes()
    image = readout.head.encoding_space_ref, idx.slice, idx.contrast, idx.set, idx.phase
    return *image, idx.average, *position(readout), path


class ShotEnds:
    """Once flag 18 has ended a shot, nothing else does. Before that, counters and time stamps decide."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        encoding = scan.header.encodings[0]
        limit = encoding.limits.get("segment")
        self._are_single = bool(limit and limit.maximum + 1 >= max(encoding.encoded.matrix[1], 2))
        """The header gives each line a segment of its own."""
        self._has_flags = self._has_counter = self._cycles = False
        self._spacings: deque[int] = deque(maxlen=15)
        self._usual: Counter[str] = Counter()
        """The most readouts of each role that a shot has had."""
        self._begin([])

    def _begin(self, readouts: list[Readout]) -> None:
        self.readouts, self._counts = readouts, Counter(map(roles.role_of, readouts))
        self._lines: list[Readout] = []
        """Those that the counters are read from."""
        self._places: dict[str, set[object]] = {
            name: set() for name in ("line", "slice", "average", "segment")
        }
        self._is_flagged = self._alternates = False
        self._longest_ticks = 0
        """Between any two readouts since the last line. Guide lines between two lines make no pause."""

    @property
    def line_count(self) -> int:
        return self._counts[roles.IMAGING]

    def seems_over(self, line_count: int | None = None) -> bool:
        """Whether the shot can be judged before the next begins. `line_count` is what it should have."""
        if self._has_flags:
            return self._is_flagged
        has_navigators = self._counts[roles.NAVIGATOR] >= self._usual[roles.NAVIGATOR]
        return has_navigators and self.line_count >= (
            line_count or self._usual[roles.IMAGING] or float("inf")
        )

    def add(self, readout: Readout) -> list[Readout] | None:
        """Gives the readouts of the shot before, if this one begins another."""
        head, role, ended = readout.head, roles.role_of(readout), None
        is_line = role in (roles.IMAGING, roles.REFERENCE)
        is_line &= not self._lines or head.idx.contrast == self._lines[0].head.idx.contrast
        if self._is_flagged or self._follows_scout(role):
            ended = self.take()
        elif is_line and self._lines and not self._has_flags and (sign := self._sign(readout)):
            if self.line_count:
                self._scan.conclude("Shots", f"a shot ends {sign}", "no flag marks its end")
            ended = self.take(hands_on=True)
        self._longest_ticks = 0 if is_line else max(self._longest_ticks, self._ticks_until(readout))
        self.readouts.append(readout)
        self._counts[role] += 1
        if is_line:
            self._lines.append(readout)
            self._alternates |= bool(head.flags & flags.REVERSE)
            self._places["line"].add(position(readout))
            for name in ("slice", "average", "segment"):
                self._places[name].add(getattr(head.idx, name))
        # Where segments number the echoes, the flag marks every echo of the last train.
        if head.flags & flags.LAST_IN_SEGMENT and self.line_count and not self._cycles:
            self._is_flagged = self._has_flags = True
        return ended

    def take(self, *, hands_on: bool = False) -> list[Readout]:
        """End the shot. It `hands_on` its last readouts if they are like those that it began with."""
        ended, following = self.readouts, list[Readout]()
        lead = Counter(
            takewhile(lambda role: role not in (roles.IMAGING, roles.REFERENCE), map(roles.role_of, ended))
        )
        while hands_on and lead[role := roles.role_of(ended[-1])]:
            lead[role] -= 1
            self._counts[role] -= 1
            following.insert(0, ended.pop())
        if self.line_count:
            self._usual |= self._counts
        self._begin(following)
        return ended

    def _ticks_until(self, readout: Readout) -> int:
        before = self.readouts[-1] if self.readouts else readout
        return readout.head.acquisition_time_stamp - before.head.acquisition_time_stamp

    def _follows_scout(self, role: str) -> bool:
        count = self._counts[roles.REFERENCE]
        is_scout = count > (_LONGEST_LEAD if len(self._places["segment"]) > 1 else 1)
        return is_scout and not self.line_count and role != roles.REFERENCE

    def _sign(self, readout: Readout) -> str | None:
        """What shows that this line belongs to another shot, if anything."""
        idx, last, places = readout.head.idx, self._lines[-1].head, self._places
        is_train = len(places["line"]) > 1
        for name in ("slice", "average"):
            if is_train and len(places[name]) == 1 and getattr(idx, name) not in places[name]:
                return f"with its {name}"
        if is_train and identity(readout) == identity(self._lines[0]):
            return "where it begins again"
        if idx.segment != last.idx.segment:
            self._has_counter = True
            if len(places["segment"]) == 1 and (len(self._lines) > 1 or self._are_single):
                return "where the segment counter changes"
            # Siemens numbers the echoes of a train, but in EPI the two directions.
            if idx.segment in places["segment"] and not self._alternates:
                self._cycles = True
                return "where the segment counter cycles"
        ticks = max(self._longest_ticks, self._ticks_until(readout))
        if (
            is_train
            and not self._has_counter
            and self._spacings
            and ticks > _PAUSE_FACTOR * median(self._spacings) + _PAUSE_TICKS
        ):
            return "at a pause in the time stamps"
        self._spacings.append(ticks)
        return None
