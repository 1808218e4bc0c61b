"""Numbers the echoes of sequences that declare several, but leave their counter at 0."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import held_bytes

_FEWEST_LINES = 4


class NumberEchoes(Gadget):
    """A line that comes again under the same counters is its next echo.

    A stray repeat proves nothing, so readouts wait from the first one on until every line so far has come
    once for each echo. They pass unchanged if the counter proves to be in use, or the pattern breaks.
    """

    urgent = True

    def start(self) -> None:
        header = self.scan.header
        limit = header.encodings[0].limits.get("contrast")
        self._echo_count = limit.maximum + 1 if limit else len(header.te_ms)
        self._is_proven = False
        self._visits: dict[str, Counter[tuple[int, ...]]] = {
            roles.IMAGING: Counter(),
            roles.REFERENCE: Counter(),
        }
        self._whole: set[tuple[int, ...]] = set()
        self._held: list[tuple[Readout, int]] = []
        self._room_bytes = self.scan.limits.max_frame_mb * MEGABYTE
        self._first_repetition: int | None = None

    def accepts(self, message: Any) -> bool:
        return self._echo_count > 1 and isinstance(message, Readout)

    def process(self, readout: Readout) -> Iterable[Readout]:
        idx, role, echo = readout.head.idx, roles.role_of(readout), 0
        place = (*position(readout), idx.slice, idx.set, idx.phase, idx.repetition, idx.average, *idx.user)
        if role in self._visits and not readout.head.encoding_space_ref:
            echo = self._visits[role].pop(place, 0)
            if echo + 1 < self._echo_count:
                self._visits[role][place] = echo + 1
        self._held.append((readout, echo))
        if role == roles.IMAGING and not self._is_proven:
            self._weigh(readout, place)
        if self._echo_count and not self._is_proven and self._held[0][1]:
            self._room_bytes -= held_bytes(readout)
            return ()
        return self.finish()

    def _weigh(self, readout: Readout, place: tuple[int, ...]) -> None:
        idx, waiting = readout.head.idx, self._visits[roles.IMAGING]
        if self._first_repetition is None:
            self._first_repetition = idx.repetition
        if (
            idx.contrast
            or idx.repetition != self._first_repetition
            or place in self._whole
            or self._room_bytes < 0
        ):
            self._echo_count = 0
        elif place not in waiting:
            self._whole.add(place)
            self._is_proven = not waiting and len(self._whole) >= _FEWEST_LINES
        if self._is_proven:
            reason = f"the header declares {self._echo_count}, and every line comes that often"
            self.scan.conclude("Counters", "echoes are numbered by their order", reason, self.scan.note)

    def finish(self) -> Iterable[Readout]:
        held, self._held = self._held, []
        # In a scan that was cut, the last echoes were yet to come.
        is_numbered = self._is_proven or (self.scan.is_cut and self._echo_count)
        return [readout.replace(contrast=echo) if echo and is_numbered else readout for readout, echo in held]
