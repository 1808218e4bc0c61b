"""Carries calibration data, and its maps, between the frames of a scan."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import FEWEST_LINES, Calibration
from ksteer_gadgets.algorithms.calibration.sensitivities import calibration_of
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.frames import CartesianFrame

_MAPS_BUDGET_BYTES = 128 * 2**20


class Calibrations:
    def __init__(self) -> None:
        self._carried: dict[tuple[int, ...], Calibration] = {}
        self._maps: dict[tuple[int, ...], tuple[Calibration, np.ndarray]] = {}

    def best(self, frame: CartesianFrame, measured: Measurement) -> Calibration:
        """What the frame brings, or else what earlier frames had."""
        self._carried[frame.place] = calibration_of(measured, self._carried.get(frame.place))
        return self._carried[frame.place]

    def maps(self, frame: CartesianFrame) -> np.ndarray | None:
        """Those of `best`, estimated anew only when it has changed; None if it is too narrow."""
        place, calibration = frame.place, self._carried[frame.place]
        if calibration.line_count < FEWEST_LINES:
            return None
        source, maps = self._maps.pop(place, (None, None))
        if source is None or maps is None or not np.array_equal(source.kspace, calibration.kspace):
            maps = calibration.maps(frame.mask.shape)
        if frame.info.plane_count == 1 and len(self._maps) * maps.nbytes < _MAPS_BUDGET_BYTES:
            self._maps[place] = calibration, maps
        return maps
