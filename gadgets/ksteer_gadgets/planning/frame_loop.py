"""Decides the parts of one frame: what to add, what to repeat, and when to stop."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ksteer_gadgets.algorithms.planners.forecast import Forecast

_MOST_REPEATS_OF_ONE = 2
_UNTRIED_MARGIN = 0.8
"""The first forecast is not yet calibrated, so it ends a frame only below this share of the target."""
_FURTHEST_FORECAST = 1.5
"""A frame ends only once its reviewed entries come within this factor of the target."""


class Part(NamedTuple):
    entries: list[Any]
    """Lines or angles."""
    more: bool
    repeated: Sequence[Any] = ()
    estimated_error: float | None = None


class FrameLoop:
    """Each part is decided by the review of the part before the last, so the sequence always has one to play.

    Without a `target_error`, the `wanted` entries are acquired and only spoiled ones are added.
    """

    def __init__(
        self,
        *,
        target_error: float | None,
        ceiling: int,
        step: int,
        repeat_share: float,
        wanted: Sequence[Any],
    ) -> None:
        self._target, self._ceiling, self._step, self._repeat_share = (
            target_error,
            ceiling,
            step,
            repeat_share,
        )
        self._wanted = list(wanted)
        """Entries that the frame must have, whatever the forecast."""
        self._repeats: Counter[Any] = Counter()
        self.parts: list[Part] = []
        self.entries: list[Any] = []
        """The distinct ones in all parts so far."""

    def open(self, blind: Forecast, first_count: int) -> list[Part]:
        if self._target is None:
            self._add(self._wanted[: max(len(self._wanted) - 1, 1)])
        for count in (first_count, self._step) if self._target else ():
            if self._room and (not self.parts or self.parts[-1].more):
                self._add(blind.choose(self.entries, min(count, self._room), len(self.parts)))
        if not self.parts:
            self._add(blind.choose([], 1, 0), is_last=True)
        return list(self.parts)

    def want(self, entries: Sequence[Any]) -> None:
        self._wanted += [entry for entry in entries if entry not in self._wanted]

    def after(
        self, part: int, forecast: Forecast | None, spoiled: Sequence[Any], has_moved: bool
    ) -> Part | None:
        """The part that follows from the review of `part`; None if a later review must decide."""
        if not self.parts[-1].more:
            return None
        due = {entry for later in self.parts[part + 1 :] for entry in later.entries}
        spoiled = [entry for entry in dict.fromkeys(spoiled) if entry not in due]
        again = [] if has_moved else self._affordable(spoiled)
        lost = set(spoiled) - set(again)
        wanted = [entry for entry in self._wanted if entry not in self.entries]
        new, is_enough, error = wanted[: self._room], True, None
        if forecast and self._target:
            kept = [entry for entry in self.entries if entry not in lost]
            error = forecast.error([entry for entry in kept if entry not in due and entry not in again])
            # After lasting motion, new lines would not match the earlier ones, so tolerate twice the error.
            target = self._target * (2 if has_moved else 1 if part else _UNTRIED_MARGIN)
            new, is_enough = self._extension(forecast, lost, new, target, error)
        if self._repeat_share:
            # The last part cannot be reviewed, so it is one readout, planned after all other reviews.
            if again or (new and self._target):
                return self._add(new if self._target else [], again, error=error)
            if due:
                return None
            new = wanted[:1]
        new = new or (
            (forecast.choose(self.entries, 1, -1) if forecast else [])
            if len(self.entries) < self._ceiling
            else []
        )
        return self._add(
            new, [] if new else self.entries[-1:], is_last=is_enough or bool(self._repeat_share), error=error
        )

    @property
    def _room(self) -> int:
        """With repeats, one entry is kept back to end the frame on."""
        return max(self._ceiling - len(self.entries) - bool(self._repeat_share), 0)

    def _affordable(self, spoiled: list[Any]) -> list[Any]:
        limit = round(self._repeat_share * len(self.entries)) - self._repeats.total()
        return [entry for entry in spoiled if self._repeats[entry] < _MOST_REPEATS_OF_ONE][: max(limit, 0)]

    def _extension(
        self, forecast: Forecast, lost: set[Any], wanted: list[Any], target: float, reviewed_error: float
    ) -> tuple[list[Any], bool]:
        """The next entries, and whether the frame may end with them."""
        largest = max(self._step, len(self.entries) // 4)
        count = max(min(2 * largest, self._room) - len(wanted), 0)
        kept, planned = [entry for entry in self.entries if entry not in lost], self.entries + wanted
        order = forecast.choose(planned, count, len(self.parts))
        needed = next((n for n in range(count) if forecast.error(kept + wanted + order[:n]) <= target), count)
        if needed <= self._step // 2 and not wanted:
            if reviewed_error > _FURTHEST_FORECAST * target and order:
                return order[: self._step // 2], False
            # For so few entries, finish the frame without another probe or review.
            return forecast.choose(planned, needed, -1), True
        # Take only part of what the forecast asks for: the next review will forecast the rest better.
        return wanted + order[: min(max(needed * 3 // 5, min(needed, self._step)), largest)], False

    def _add(
        self, new: list[Any], again: Sequence[Any] = (), *, is_last: bool = False, error: float | None = None
    ) -> Part:
        self.entries += new
        self._repeats.update(again)
        more = not is_last and (bool(self._repeat_share) or len(self.entries) < self._ceiling)
        self.parts.append(Part([*again, *new], more, again, error))
        return self.parts[-1]
