"""The only record of a steered frame: what was planned, what arrived, and what the last review found."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ksteer_gadgets.layout.steps import Axis
from ksteer_gadgets.loop.sampling import Sampling

if TYPE_CHECKING:
    from ksteer_gadgets.loop.review import Finding

_SLIGHT = 0.01
_NAVIGATORS_TO_COME = 6
"""Those of the part that is playing, the next one and the last."""


@dataclass(frozen=True, kw_only=True)
class Goal:
    target_error: float | None
    """Without one, the frame takes its `wanted` entries, and only repeats are added."""
    ceiling: int
    """The most different entries of a frame; for a supervised one, its averages."""
    target_snr: float | None = None
    repeat_share: float = 0.0
    """The most repeats, as a share of the frame's entries."""
    is_top_up: bool = False
    """Only one more part can be played."""


@dataclass(frozen=True)
class Part:
    new: Sequence[Any]
    again: Sequence[Any] = ()
    more: bool = True
    estimated_error: float | None = None

    @property
    def entries(self) -> list[Any]:
        return [*self.again, *self.new]


class Record:
    """What the ledgers of planned and of supervised frames share."""

    parts: list[Part]

    @property
    def entries(self) -> list[Any]:
        """The different ones in all parts."""
        return [entry for part in self.parts for entry in part.new]

    @property
    def repeats(self) -> Counter[Any]:
        return Counter(entry for part in self.parts for entry in part.again)


@dataclass(eq=False)
class Ledger(Record):
    sampling: Sampling
    slice: int = 0
    frame: int = 0
    wanted: list[Any] = field(default_factory=list)
    """Entries that the frame must have, whatever the forecast."""
    parts: list[Part] = field(default_factory=list)
    coordinates: list[float] = field(default_factory=list)
    """The line counter or the angle of each imaging readout so far."""
    arrived: list[Any] = field(default_factory=list)
    """The entry of each of those, for as long as they follow the plan."""
    navigator_count: int = 0
    follows_plan: bool = True
    finding: "Finding | None" = None
    """The newest."""

    @property
    def due(self) -> list[Any]:
        """Planned, and yet to arrive."""
        return [entry for part in self.parts for entry in part.entries][len(self.coordinates) :]

    @property
    def time_left(self) -> int:
        """The readouts that may yet be planned before the frame takes longer than a full scan."""
        planned = sum(len(part.entries) for part in self.parts)
        # An undisturbed frame may take every line, and so as many navigators as a full scan would.
        is_disturbed = self.navigator_count and self.finding and self.finding.inconsistency > _SLIGHT
        navigators = self.navigator_count + _NAVIGATORS_TO_COME if is_disturbed else 0
        return max(self.sampling.full_count - planned - navigators, 0)

    @property
    def is_between_parts(self) -> bool:
        left = len(self.coordinates)
        return any((left := left - len(part.entries)) == 0 for part in self.parts)

    @property
    def is_open(self) -> bool:
        """Its last part is yet to be planned."""
        return self.parts[-1].more

    @property
    def axis(self) -> Axis | None:
        """The grid on which the plans place the lines."""
        is_known = self.follows_plan and self.arrived
        return self.sampling.axis(self.coordinates[0], self.arrived[0]) if is_known else None

    def record(self, coordinate: float) -> None:
        """Take in an imaging readout."""
        self.coordinates.append(coordinate)
        planned = [entries for entries in (part.entries for part in self.parts) for _ in entries]
        found = None
        if self.follows_plan and len(self.coordinates) <= len(planned):
            found = self.sampling.identify(self.coordinates, planned[: len(self.coordinates)])
        self.follows_plan, self.arrived = found is not None, found or self.arrived
