"""The ledger of a frame whose sequence keeps its own order. Its entries are shots."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.completion import Completion
from ksteer_gadgets.layout.counters import encoding_of, is_cartesian, position
from ksteer_gadgets.layout.shot_ends import identity
from ksteer_gadgets.loop.ledger import Part, Record
from ksteer_gadgets.loop.messages import AverageReviewed
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.side_readouts import FrameKey

_SHARED_ROLES = (roles.REFERENCE, roles.PHASE_CORRECTION, roles.COIL_CORRECTION)
"""These may come once, for all echoes and averages."""
_TISSUE_SHARE = 0.3
"""Slices with less than this share of the best one's SNR hold little but air."""


@dataclass(eq=False)
class Shot:
    readouts: list[Readout]
    original: int
    """The number of the first shot with these lines; its own, unless it is a repeat."""
    spoiled_by: str | None = None
    asked_at: int = 0
    """How many shots had been judged when its repeat was last asked for."""
    motion_mm: float = math.nan

    @property
    def lines(self) -> list[Readout]:
        return [readout for readout in self.readouts if roles.role_of(readout) == roles.IMAGING]


class ShotLedger(Record):
    """Shots are numbered from 0 in the order of arrival, and so are readouts, in their `scan_counter`."""

    def __init__(self, header: Header, frame: int, user_counters: list[int]) -> None:
        self._header, self.frame, self._users = header, frame, user_counters
        self.parts, self.has_stopped = [], False
        self.shots: list[Shot] = []
        self.others: list[Readout] = []
        """Of no shot, such as a scout."""
        self.images: dict[FrameKey, Completion] = {}
        self.findings: dict[FrameKey, dict[object, AverageReviewed]] = defaultdict(dict)
        self.checked: set[FrameKey] = set()
        self._by_key: dict[FrameKey, dict[int, None]] = defaultdict(dict)
        """The shots of each image, as an ordered set."""
        self._originals: dict[tuple[object, ...], int] = {}
        self._lengths: dict[tuple[object, ...], int] = {}
        self.reviewed: set[tuple[FrameKey, int]] = set()
        self._readout_count = 0

    def key_of(self, readout: Readout) -> FrameKey:
        return FrameKey.of(readout.head, self._users)

    def record(self, readout: Readout) -> None:
        """Take in a readout, before its shot is known to be over."""
        readout.head.scan_counter, self._readout_count = self._readout_count, self._readout_count + 1
        if roles.role_of(readout) == roles.IMAGING:
            if (key := self.key_of(readout)) not in self.images:
                encoding = encoding_of(self._header, readout)
                self.images[key] = Completion(encoding, is_cartesian(encoding, [readout]))
            self.images[key].add(readout, len(self.shots))

    def _identity(self, readouts: Iterable[Readout]) -> tuple[object, ...]:
        """Of the first line among them."""
        first = next(readout for readout in readouts if roles.role_of(readout) == roles.IMAGING)
        return *identity(first), self.key_of(first).user

    def length_of(self, readouts: list[Readout], line_count: int) -> int | None:
        """The lines that a shot which begins so will have, if it is a repeat or ends an average."""
        if length := self._lengths.get(self._identity(readouts)):
            return length
        newest = readouts[-1].head.idx.average
        is_last = all(newest in each.whole and not each.unfinished_share for each in self.images.values())
        return line_count if is_last and self.is_complete and newest == readouts[0].head.idx.average else None

    def add_shot(self, readouts: list[Readout]) -> None:
        number = len(self.shots)
        first, last = self._identity(readouts), self._identity(reversed(readouts))
        original = self._originals.setdefault((first, last), number)
        self.shots.append(shot := Shot(readouts, original))
        self._lengths[first] = len(shot.lines)
        self.parts.append(Part([number]) if original == number else Part([], [original]))
        for key, average in {(self.key_of(line), line.head.idx.average) for line in shot.lines}:
            self._by_key[key][number] = None
            # The later averages are aligned with the first.
            whole = self.images[key].whole
            self.reviewed -= {(key, each) for each in (whole if whole[:1] == [average] else [average])}

    @property
    def average_count(self) -> int:
        """The whole averages that every image has, those that the header declares included."""
        for name in ("slice", "contrast", "set", "phase"):
            limit = self._header.encodings[0].limits.get(name)
            if limit and len({getattr(key, name) for key in self.images}) <= limit.maximum - limit.minimum:
                return 0
        return min((len(each.whole) for each in self.images.values()), default=0)

    @property
    def is_complete(self) -> bool:
        return self.average_count > 0

    @property
    def snr(self) -> float:
        """Of the first echo and set."""
        first = min(((key.contrast, key.set) for key in self.images), default=None)
        keys = [key for key in self.images if (key.contrast, key.set) == first]
        return weakest_snr([each.snr for key in keys for each in self.findings[key].values()])

    @property
    def lost(self) -> list[int]:
        """The newest of each run of a shot and its repeats, where all are spoiled."""
        newest = {shot.original: number for number, shot in enumerate(self.shots)}
        sound = {shot.original for shot in self.shots if not shot.spoiled_by}
        return [number for original, number in newest.items() if original not in sound]

    @property
    def unreviewed(self) -> list[tuple[FrameKey, int]]:
        """The whole averages that are new, or have gained a shot, earliest first."""
        whole = ((key, number) for key, each in self.images.items() for number in each.whole)
        return sorted(
            (each for each in whole if each not in self.reviewed),
            key=lambda each: self.images[each[0]].whole.index(each[1]),
        )

    def ask_for_checks(self, is_wanted: Callable[[FrameKey, AverageReviewed], bool]) -> None:
        """Those images are reviewed again, and from now on, with their shots checked against one another."""
        for key, findings in self.findings.items():
            if key not in self.checked and any(
                each.can_be_checked and is_wanted(key, each) for each in findings.values()
            ):
                self.checked.add(key)
                self.reviewed -= {(key, average) for average in self.images[key].whole}

    def shot_numbers(self) -> np.ndarray:
        """By `scan_counter`; -1 for a readout of no shot."""
        numbers = np.full(self._readout_count, -1)
        for number, shot in enumerate(self.shots):
            numbers[shot.readouts[0].head.scan_counter : shot.readouts[-1].head.scan_counter + 1] = number
        return numbers

    def shots_of(self, key: FrameKey) -> list[int]:
        return list(self._by_key[key]) or list(range(len(self.shots)))

    def repeated_readouts(self, key: FrameKey) -> int:
        repeats = (
            self.shots[number] for number in self.shots_of(key) if self.shots[number].original != number
        )
        return sum(self.key_of(line) == key for shot in repeats for line in shot.lines)

    def readouts_of(
        self, key: FrameKey, averages: Collection[int] | None, *, without_spoiled: bool = False
    ) -> list[Readout]:
        """For one image. A repeat replaces a spoiled shot; with `without_spoiled`, so does any average."""
        lost = set(self.lost)
        shots = [self.shots[n] for n in self.shots_of(key) if n in lost or not self.shots[n].spoiled_by]
        if without_spoiled and lost:
            wanted = (line for shot in shots if not shot.spoiled_by for line in shot.lines)
            sound = {
                position(line) for line in wanted if averages is None or line.head.idx.average in averages
            }
            shots = [shot for shot in shots if not shot.spoiled_by or {*map(position, shot.lines)} - sound]
        by_role = defaultdict(list)
        for readout in (r for shot in shots for r in shot.readouts if r.head.idx.slice == key.slice):
            by_role[roles.role_of(readout)].append(readout)
        chosen = [
            r for r in self.others if r.head.idx.slice == key.slice and roles.role_of(r) in _SHARED_ROLES
        ]
        for role, readouts in by_role.items():
            own = [
                r
                for r in readouts
                if self.key_of(r) == key and (averages is None or r.head.idx.average in averages)
            ]
            first = readouts[0].head.idx.average
            chosen += own or [r for r in readouts if role in _SHARED_ROLES and r.head.idx.average == first]
        return sorted(chosen, key=lambda readout: readout.head.scan_counter)

    def lost_in(self, readouts: list[Readout]) -> list[int]:
        numbers = self.shot_numbers()[[readout.head.scan_counter for readout in readouts]]
        return sorted(set(numbers.tolist()).intersection(self.lost))


def weakest_snr(snrs: list[float]) -> float:
    """Among images with tissue. NaN if any is unknown."""
    if not snrs or any(map(math.isnan, snrs)):
        return math.nan
    return min(snr for snr in snrs if snr >= _TISSUE_SHARE * max(snrs))
