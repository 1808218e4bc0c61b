"""Calibration for a series without reference lines, from the lines that its frames acquire in turns."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import FEWEST_LINES, SCANT_LINES, calibration_lines
from ksteer_gadgets.algorithms.calibration.time_average import time_average
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.trajectories.coverage import CENTRE_SIZE, fold_count
from ksteer_gadgets.frames import CartesianFrame, SeriesKey
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.refresh import Refreshed

_WANTED_LINES = 24
_MOST_FRAMES = 16
"""The most frames that wait for calibration lines, and the most that one calibration averages."""
_RENEWAL_FRAMES = 64
"""A few seconds of a real-time scan, within which breathing moves the coils little."""


@dataclass
class _Series:
    waiting: list[CartesianFrame] = field(default_factory=list)
    centres: deque[tuple[np.ndarray, np.ndarray]] = field(default_factory=lambda: deque(maxlen=_MOST_FRAMES))
    """The newest frames' central k-space and mask."""
    calibration: Refreshed[np.ndarray] | None = None

    def lines(self, newest: int = _MOST_FRAMES) -> int:
        return calibration_lines(np.any([mask for _, mask in list(self.centres)[-newest:]], axis=0))

    def averaging(self) -> Callable[[], np.ndarray] | None:
        """Of the fewest newest frames that cover the centre; None if they no longer do."""
        wanted = min(self.lines(), _WANTED_LINES)
        if wanted < FEWEST_LINES:
            return None
        count = next(n for n in range(1, _MOST_FRAMES + 1) if self.lines(n) >= wanted)
        return partial(time_average, *map(np.array, zip(*list(self.centres)[-count:], strict=True)))


class MergeInterleaved(Gadget):
    """Holds a series' first frames until together they cover the centre of k-space, then calibrates all."""

    consumes = (CartesianFrame,)

    def start(self) -> None:
        self._series: dict[tuple[SeriesKey, tuple[int, ...]], _Series] = {}
        self._calibrated: set[tuple[int, ...]] = set()
        """Slices that bring their own calibration lines."""
        self._background = ThreadPoolExecutor(1, "ksteer-calibration")

    def process(self, frame: CartesianFrame) -> Iterator[CartesianFrame]:
        key, size = (
            (frame.info.series, frame.kspace.shape),
            np.minimum(frame.mask.shape, CENTRE_SIZE).tolist(),
        )
        series = self._series.get(key)
        if series is None and (frame.place in self._calibrated or self._stands_alone(frame)):
            self._calibrated.add(frame.place)
            yield frame
            return
        series = self._series.setdefault(key, _Series())
        mask = resize_centred(frame.mask, size)
        is_same = bool(series.centres) and np.array_equal(mask, series.centres[-1][1])
        series.centres.append((resize_centred(frame.kspace, size).copy(), mask))
        if series.calibration:
            yield self._with_calibration(frame, series.calibration.advance(series.averaging))
            return
        series.waiting.append(frame)
        lines = series.lines()
        if (
            lines >= min(_WANTED_LINES, *size)
            or len(series.waiting) == _MOST_FRAMES
            or (is_same and lines >= FEWEST_LINES)
        ):
            yield from self._release(key)

    @staticmethod
    def _stands_alone(frame: CartesianFrame) -> bool:
        return (
            len(frame.kspace) == 1
            or frame.calibration is not None
            or calibration_lines(frame.mask) >= SCANT_LINES
        )

    def _release(self, key: tuple[SeriesKey, tuple[int, ...]]) -> Iterator[CartesianFrame]:
        series = self._series[key]
        frames, series.waiting = series.waiting, []
        work = series.averaging() if series.lines() > max(calibration_lines(f.mask) for f in frames) else None
        if work is None:
            del self._series[key]
            self._calibrated.add(frames[0].place)
            yield from frames
            return
        series.calibration = Refreshed(work(), _RENEWAL_FRAMES, self._background)
        reason = "no frame has reference lines, but together they cover the centre"
        self.scan.conclude("Reference", "calibrating from the average over time", reason, self.scan.note)
        yield from (self._with_calibration(frame, series.calibration.value) for frame in frames)

    @staticmethod
    def _with_calibration(frame: CartesianFrame, centre: np.ndarray) -> CartesianFrame:
        if frame.calibration is None:
            frame.calibration, frame.info.is_interleaved = resize_centred(centre, frame.mask.shape), True
        return frame

    def finish(self) -> Iterator[CartesianFrame]:
        self._background.shutdown(wait=False, cancel_futures=True)
        for key, series in list(self._series.items()):
            if not series.waiting:
                continue
            if self.scan.is_cut and series.lines() < FEWEST_LINES and fold_count(series.waiting[0].mask) > 1:
                self.scan.warn("the stream was cut before its calibration lines, so frames gave no image")
            else:
                yield from self._release(key)
