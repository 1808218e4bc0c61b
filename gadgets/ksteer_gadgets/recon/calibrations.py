"""Carries calibration data between the frames of a scan."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import (
    AMPLE_LINES,
    FEWEST_LINES,
    Calibration,
    best_calibration,
)
from ksteer_gadgets.frames import CartesianFrame, SeriesKey

_MAPS_BUDGET_BYTES = 128 * 2**20

Place = tuple[int, ...]


def place_of(frame: CartesianFrame) -> Place:
    """Frames of one place share their coil sensitivities, whatever their contrast."""
    series = frame.info.series
    return (series.space, series.slice, series.plane, *frame.kspace.shape)


class Calibrations:
    """Prefers a frame's own centre, then its reference lines, then what earlier frames had.

    The last resort is the newest sample at each position, which interleaved patterns fill in turn.
    """

    def __init__(self) -> None:
        self._carried: dict[Place, Calibration] = {}
        self._merged: dict[tuple[SeriesKey, Place], Calibration] = {}
        self._maps: dict[Place, tuple[Calibration, np.ndarray]] = {}

    def add(self, frame: CartesianFrame) -> bool:
        """Take note of a frame. True if it holds central samples that its series had not had."""
        place = place_of(frame)
        own = Calibration(frame.kspace, frame.mask)
        separate = None if frame.calibration is None else Calibration(frame.calibration)
        self._carried[place] = best_calibration(own, separate, self._carried.get(place))
        if self._carried[place].line_count >= AMPLE_LINES:
            return False
        before = self._merged.get((frame.info.series, place))
        self._merged[frame.info.series, place] = own if before is None else before.merged_with(own)
        return before is None or bool((own.mask & ~before.mask).any())

    def best(self, frame: CartesianFrame) -> Calibration:
        place = place_of(frame)
        return best_calibration(self._carried[place], self._merged.get((frame.info.series, place)))

    def maps(self, frame: CartesianFrame) -> np.ndarray | None:
        """Those of `best`, estimated anew only when it has changed; None if it is too narrow."""
        place, calibration = place_of(frame), self.best(frame)
        if calibration.line_count < FEWEST_LINES:
            return None
        source, maps = self._maps.pop(place, (None, None))
        if source is None or maps is None or not np.array_equal(source.kspace, calibration.kspace):
            maps = calibration.maps(frame.mask.shape)
        if frame.info.plane_count == 1 and len(self._maps) * maps.nbytes < _MAPS_BUDGET_BYTES:
            self._maps[place] = calibration, maps
        return maps
