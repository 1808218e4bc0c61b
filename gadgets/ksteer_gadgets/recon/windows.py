"""Gathering frames into sliding windows, for methods that reconstruct a series together."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ksteer_gadgets.frames import CartesianFrame, Frame, SeriesKey

SERIES_COUNTERS = ("auto", "time", "set", "contrast")
_MOST_FRAMES = 32
_FEWEST_FRAMES = 6
_MOST_PIXELS = 4_000_000


@dataclass
class Window:
    frames: list[Frame] = field(default_factory=list)
    start: int = 0
    """Frames before this one have their images already, and only lend context."""
    stop: int | None = None
    """Frames from this one on get their images from the next window."""
    offset: int = 0
    """The place of the first frame in the whole series."""

    @property
    def due(self) -> range:
        return range(len(self.frames))[self.start : self.stop]


class SlidingWindows:
    """Holds at most one window of frames for each series. Windows overlap, so no image lies at a seam.

    Args:
        length: Frames in a window; None picks by the matrix.
        counter: What the series runs over. "time" is the repetition and phase counters; "auto" is time,
            except that sets and contrasts with one frame each form a series together.
    """

    def __init__(self, length: int | None, counter: str = "auto") -> None:
        self._length, self._counter = length, counter
        self._open: dict[SeriesKey, Window] = {}

    def add(self, frame: Frame) -> Iterator[Window]:
        key = frame.info.series
        if self._counter in ("set", "contrast"):
            key = key._replace(**{self._counter: 0})
        if key in self._open and any(_layout(held) != _layout(frame) for held in self._open[key].frames[:1]):
            yield from self._close([key])
        window = self._open.setdefault(key, Window())
        window.frames.append(frame)
        pixels = math.prod(_layout(frame)[1])
        length = self._length or min(max(_MOST_PIXELS // pixels, _FEWEST_FRAMES), _MOST_FRAMES)
        if len(window.frames) >= length:
            margin = min(max(1, length // 8), (length - 1) // 2)
            dropped = length - 2 * margin
            self._open[key] = Window(window.frames[dropped:], margin, None, window.offset + dropped)
            yield replace(window, stop=length - margin)
        elif len(lone := self._lone_siblings(key)) >= length:
            yield from self._close(lone)

    def finish(self) -> Iterator[Window]:
        while self._open:
            key = next(iter(self._open))
            yield from self._close(self._lone_siblings(key) or [key])

    def _lone_siblings(self, key: SeriesKey) -> list[SeriesKey]:
        """If this series holds one frame, it and the other such series of the same place."""
        frames = self._open[key].frames
        if self._counter != "auto" or len(frames) != 1:
            return []
        place = key._replace(set=0, contrast=0, user=0)
        return [
            other
            for other, window in self._open.items()
            if len(window.frames) == 1
            and other._replace(set=0, contrast=0, user=0) == place
            and _layout(window.frames[0]) == _layout(frames[0])
        ]

    def _close(self, keys: list[SeriesKey]) -> Iterator[Window]:
        windows = [self._open.pop(key) for key in keys]
        if frames := [frame for window in windows for frame in window.frames]:
            yield replace(windows[0], frames=frames)


def _layout(frame: Frame) -> tuple[int, tuple[int, ...], bool]:
    if isinstance(frame, CartesianFrame):
        return len(frame.kspace), frame.mask.shape, False
    return len(frame.samples), tuple(frame.shape), True
