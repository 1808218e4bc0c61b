"""Carries calibration data between the frames of a scan."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import FEWEST_LINES, Calibration, best_calibration
from ksteer_gadgets.frames import CartesianFrame

_MAPS_BUDGET_BYTES = 128 * 2**20


class Calibrations:
    """Prefers a frame's own centre, then its reference lines, then what earlier frames had."""

    def __init__(self) -> None:
        self._carried: dict[tuple[int, ...], Calibration] = {}
        self._maps: dict[tuple[int, ...], tuple[Calibration, np.ndarray]] = {}

    def add(self, frame: CartesianFrame) -> None:
        own = Calibration(frame.kspace, frame.mask)
        separate = None if frame.calibration is None else Calibration(frame.calibration)
        self._carried[frame.place] = best_calibration(own, separate, self._carried.get(frame.place))

    def best(self, frame: CartesianFrame) -> Calibration:
        return self._carried[frame.place]

    def maps(self, frame: CartesianFrame) -> np.ndarray | None:
        """Those of `best`, estimated anew only when it has changed; None if it is too narrow."""
        place, calibration = frame.place, self.best(frame)
        if calibration.line_count < FEWEST_LINES:
            return None
        source, maps = self._maps.pop(place, (None, None))
        if source is None or maps is None or not np.array_equal(source.kspace, calibration.kspace):
            maps = calibration.maps(frame.mask.shape)
        if frame.info.plane_count == 1 and len(self._maps) * maps.nbytes < _MAPS_BUDGET_BYTES:
            self._maps[place] = calibration, maps
        return maps
