"""Calibrations that are renewed during a series without holding up its frames."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Refreshed(Generic[Value]):
    """Every `period` frames, takes up the value begun a period ago and begins another in the background.

    Counting frames, and not time, gives the same images however fast they arrive. Period 0 never renews.
    """

    def __init__(self, first: Value, period: int, background: Executor) -> None:
        self.value, self._period, self._background = first, period, background
        self._frames = 0
        self._pending: Future[Value] | None = None

    def advance(self, prepare: Callable[[], Callable[[], Value] | None]) -> Value:
        """For each frame after the first. `prepare` gives the work to do, or None if nothing has changed."""
        self._frames += 1
        if self._period and self._frames % self._period == 0:
            self.value = self._pending.result() if self._pending else self.value
            work = prepare()
            self._pending = self._background.submit(work) if work else None
        return self.value
