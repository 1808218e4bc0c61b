"""Readouts that serve a frame without being part of it: reference lines and navigators."""

from collections.abc import Container
from typing import NamedTuple

from ksteer_gadgets.layout import roles
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead
from ksteer_gadgets.prepare.parts import held_bytes


class FrameKey(NamedTuple):
    space: int
    slice: int
    contrast: int
    set: int
    user: tuple[int, ...]
    phase: int
    repetition: int

    @classmethod
    def of(cls, head: ReadoutHead, user_counters: list[int]) -> "FrameKey":
        idx, user = (
            head.idx,
            tuple(head.idx.user[number] for number in user_counters) if user_counters else (),
        )
        return cls(head.encoding_space_ref, idx.slice, idx.contrast, idx.set, user, idx.phase, idx.repetition)

    @property
    def series(self) -> tuple[object, ...]:
        return self[:5]


class SideReadouts:
    """Keeps readouts of one role for their own frame, and for the slice's later ones.

    They are grouped in runs, between which other readouts came. With `room_bytes`, the oldest that no
    frame has claimed make way for new ones.
    """

    def __init__(self, room_bytes: float = float("inf")) -> None:
        self.waiting: dict[FrameKey, list[list[Readout]]] = {}
        self.waiting_bytes = 0
        self._room_bytes = room_bytes
        self._latest: dict[int, list[list[Readout]]] = {}

    def add(self, key: FrameKey, readout: Readout, continues_run: bool = True) -> None:
        runs = self.waiting.setdefault(key, [])
        if not (runs and continues_run):
            runs.append([])
        runs[-1].append(readout)
        self.waiting_bytes += held_bytes(readout)
        while self.waiting_bytes > self._room_bytes:
            oldest, runs = next(iter(self.waiting.items()))
            self.waiting_bytes -= sum(map(held_bytes, runs.pop(0)))
            if not runs:
                del self.waiting[oldest]

    def take(self, key: FrameKey) -> list[list[Readout]]:
        """This frame's own runs alone."""
        runs = self.waiting.pop(key, [])
        self.waiting_bytes -= sum(held_bytes(readout) for run in runs for readout in run)
        return runs

    def claim(self, key: FrameKey, open_keys: Container[FrameKey]) -> list[list[Readout]]:
        """This frame's own runs; else its slice's newest that no open frame owns; else those last claimed."""
        strays = [other for other in self.waiting if other.slice == key.slice and other not in open_keys]
        if (owner := key if key in self.waiting else next(reversed(strays), None)) is not None:
            self._latest[key.slice] = self.take(owner)
        return self._latest.get(key.slice, [])

    def serves(self, key: FrameKey) -> bool:
        return key.slice in self._latest or any(other.slice == key.slice for other in self.waiting)


class SideStores:
    """One store for each role. All but the reference lines' are bounded, since no frame need claim them."""

    def __init__(self, room_bytes: float) -> None:
        self.calibration = SideReadouts()
        self.phase, self.calibration_phase, self.motion, self.coil_correction = (
            SideReadouts(room_bytes) for _ in range(4)
        )

    def add(self, role: str, key: FrameKey, readout: Readout, continues_run: bool) -> None:
        set_flags = readout.head.flags
        if role == roles.REFERENCE:
            self.calibration.add(key, readout)
        elif role == roles.PHASE_CORRECTION:
            (self.calibration_phase if set_flags & flags.CALIBRATION else self.phase).add(
                key, readout, continues_run
            )
        elif role == roles.COIL_CORRECTION:
            self.coil_correction.add(key, readout)
        elif role == roles.NAVIGATOR and not set_flags & flags.RT_FEEDBACK:
            # Siemens' breathing navigators carry the feedback flag too, and show another place.
            self.motion.add(key, readout, continues_run=False)


def joined(runs: list[list[Readout]]) -> list[Readout]:
    return runs[0] if len(runs) == 1 else [readout for run in runs for readout in run]
