"""The one place where a way to estimate coil sensitivities is chosen."""

from collections.abc import Callable

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import Calibration, best_calibration
from ksteer_gadgets.algorithms.calibration.jsense import has_central_gaps, jsense
from ksteer_gadgets.algorithms.calibration.walsh import Walsh
from ksteer_gadgets.algorithms.data.measurement import Measurement

MapEstimator = Callable[[Measurement], np.ndarray]
"""Gives maps (set, coil, *spatial) whose norm over coils is at most 1. It may learn from earlier frames."""


def choose_estimator(first: Measurement) -> MapEstimator:
    """For a series that begins with this frame."""
    if first.sensitivities is not None:
        return lambda frame: frame.unshaded(np.asarray(frame.sensitivities))
    if len(first.samples) == 1:
        return lambda frame: np.ones((1, 1, *frame.shape), np.complex64)
    if first.fourier.on_grid:
        return lambda frame: calibration_of(frame).maps(frame.shape, with_phase=False)
    if not has_central_gaps(first.fourier):
        return Walsh()
    # This costs several frames' time, so the series keeps the result.
    maps = jsense(first)
    return lambda _: maps


def calibration_of(frame: Measurement, earlier: Calibration | None = None) -> Calibration:
    """A Cartesian frame's own centre, which cannot have moved; failing that, its reference lines."""
    separate = None if frame.calibration is None else Calibration(frame.calibration)
    return best_calibration(Calibration(frame.kspace, frame.grid.mask), separate, earlier)
