"""Retrospective gating: from heartbeats of any length to one number of cardiac phases."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import encoding_of, position, step_limit
from ksteer_gadgets.layout.heartbeats import Cycle, cardiac_cycle
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import held_bytes
from ksteer_gadgets.settings import setting

_ORDER_FLAGS = (1 << 18) - 1 | flags.LAST_IN_MEASUREMENT
"""The first-in and last-in flags, which no longer hold once readouts are sorted."""
_WIDEST_GAP = 0.4
"""Of a heartbeat. No line is interpolated across a longer gap."""


class BinCardiacPhases(Gadget):
    """Holds a slice's readouts, and sends them on phase by phase.

    A line that was read throughout a beat is interpolated to each phase. Readouts that never repeat, such
    as golden-angle spokes, go to the phase in which they fell.
    """

    urgent = True

    cardiac_phases: int | None = setting(
        None,
        "Bin a gated cine to this many phases by the physiology time stamps; 0 keeps the phase counter. auto "
        "takes the header's RetroGatedImages.",
        minimum=0,
        maximum=512,
    )

    def start(self) -> None:
        declared = self.scan.header.user_parameters.get("RetroGatedImages", 0)
        declared = min(max(int(declared), 0), 512) if isinstance(declared, int | float) else 0
        self._count = declared if self.cardiac_phases is None else self.cardiac_phases
        self._held: dict[tuple[int, int, int], list[Readout]] = {}
        self._held_bytes = 0

    def accepts(self, message: Any) -> bool:
        return self._count > 0 and isinstance(message, Readout)

    def process(self, readout: Readout) -> Iterable[Readout]:
        role, head = roles.role_of(readout), readout.head
        encoding = encoding_of(self.scan.header, readout)
        if role != roles.IMAGING and (role != roles.REFERENCE or encoding.has_separate_reference):
            return (readout,)
        key = (head.encoding_space_ref, head.idx.slice, head.idx.repetition)
        done = (
            [] if key in self._held else [other for other, held in self._held.items() if self._is_whole(held)]
        )
        self._held.setdefault(key, []).append(readout)
        self._held_bytes += held_bytes(readout)
        self.scan.limits.check("max_frame_mb", self._held_bytes, "the raw data of a gated cine")
        return (binned for other in done for binned in self._release(other))

    def _is_whole(self, readouts: list[Readout]) -> bool:
        """Whether a slice is complete. Interleaved slices have only one beat's lines when the next begins."""
        encoding = encoding_of(self.scan.header, readouts[0])
        limit, lines = step_limit(encoding, 1), {position(readout)[0] for readout in readouts}
        declared = limit.maximum + 1 - limit.minimum if limit else encoding.encoded.matrix[1]
        return len(lines) >= 0.9 * declared / encoding.acceleration[1] and len(readouts) > 2 * len(lines)

    def finish(self) -> Iterator[Readout]:
        for key in list(self._held):
            yield from self._release(key)

    def _release(self, key: tuple[int, int, int]) -> Iterator[Readout]:
        readouts = self._held.pop(key)
        self._held_bytes -= sum(map(held_bytes, readouts))
        cycle = cardiac_cycle(readouts, self._count, self.scan)
        if cycle is None:
            yield from readouts
            return
        repeats: dict[tuple[object, ...], list[int]] = defaultdict(list)
        for index, readout in enumerate(readouts):
            idx, role = readout.head.idx, readout.head.flags & ~_ORDER_FLAGS
            counters = (*position(readout), idx.contrast, idx.set, idx.average, *idx.user[:5])
            repeats[*counters, role, readout.data.shape, readout.trajectory.tobytes()].append(index)
        for phase in range(self._count):
            found = (
                self._at_phase(readouts, np.array(indexes), cycle, phase) for indexes in repeats.values()
            )
            binned = [readout for group in found for readout in group]
            if not binned:
                self.scan.warn(f"no readout fell in cardiac phase {phase}, which gives no image")
            # A cut scan stays open, so that its frames are marked as incomplete.
            for last in (
                {} if self.scan.is_cut else {_image_of(readout): readout for readout in binned}.values()
            ):
                last.head.flags |= flags.LAST_IN_SLICE
            yield from binned

    def _at_phase(
        self, readouts: list[Readout], indexes: np.ndarray, cycle: Cycle, phase: int
    ) -> list[Readout]:
        wanted = (phase + cycle.offset) / self._count
        ahead = (cycle.fractions[indexes] - wanted) % 1
        after, before = indexes[ahead.argmin()], indexes[ahead.argmax()]
        gap = ahead.min() + 1 - ahead.max()
        if gap > max(_WIDEST_GAP, 1.5 / self._count) or after == before:
            parts = [
                (readouts[i], None)
                for i in indexes[(cycle.fractions[indexes] * self._count).astype(int) == phase]
            ]
        else:
            weight = np.float32(ahead.min() / gap)
            parts = [(readouts[after], (1 - weight) * readouts[after].data + weight * readouts[before].data)]
        stamps = (round(wanted * cycle.mean_ticks), 0, 0)
        return [
            source.replace(
                data, phase=phase, flags=source.head.flags & ~_ORDER_FLAGS, physiology_time_stamp=stamps
            )
            for source, data in parts
        ]


def _image_of(readout: Readout) -> tuple[int, ...]:
    return readout.head.idx.contrast, readout.head.idx.set, *readout.head.idx.user[:5]
