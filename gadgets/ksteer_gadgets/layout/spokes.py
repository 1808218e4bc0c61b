"""The trajectory of radial readouts that carry none."""

import math

import numpy as np

from ksteer_gadgets.algorithms.trajectories.spoke_angles import centre_slopes, fit_gradient
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.counters import step_limit
from ksteer_gadgets.mrd.header import Encoding

_GOLDEN_DEG = 180 * (math.sqrt(5) - 1) / 2
_STEP_PARAMETERS = ("angle_increment_deg", "angleincrement", "angle_increment", "angularincrement")


class SpokeAngles:
    """Angles from a step between spokes: the user's, the header's, or the usual one that fits the data."""

    def __init__(self, scan: Scan, encoding: Encoding, step_deg: float | None) -> None:
        self._scan, self._encoding, self._step_deg = scan, encoding, step_deg
        parameters = scan.header.user_parameters | encoding.trajectory_parameters
        declared = [value for name, value in parameters.items() if name.lower() in _STEP_PARAMETERS]
        self._declared = float(declared[0]) if declared and not isinstance(declared[0], str) else None
        self._first_gradients: dict[int, np.ndarray] = {}

    def angles_rad(
        self, data: np.ndarray, centre: int, counters: np.ndarray, slice_index: int, repetition: int
    ) -> np.ndarray:
        """For (spoke, coil, sample) data with k = 0 at sample `centre`."""
        if not counters.any():
            counters = np.arange(len(counters))
        limit = step_limit(self._encoding, 1)
        spoke_count = max(limit.maximum if limit else 0, int(counters.max())) + 1
        slopes = centre_slopes(data, min(max(centre, 1), data.shape[-1] - 2))
        if self._step_deg is None:
            self._step_deg = self._choose_step(
                slopes, counters, spoke_count, is_half=centre < data.shape[-1] // 8
            )
        angles_rad = np.deg2rad(self._step_deg) * counters
        gradient = fit_gradient(slopes, angles_rad)[0]
        first = self._first_gradients.setdefault(slice_index, gradient)
        if self._encoding.trajectory != "goldenangle" or counters.min() > 0 or first.shape != gradient.shape:
            return angles_rad
        # The counter starts again in each frame; the angle may or may not.
        continued_rad = angles_rad + np.deg2rad(self._step_deg) * len(set(counters.tolist())) * repetition
        return max(
            angles_rad, continued_rad, key=lambda angles: np.vdot(first, fit_gradient(slopes, angles)[0]).real
        )

    def _choose_step(
        self, slopes: np.ndarray, counters: np.ndarray, spoke_count: int, is_half: bool
    ) -> float:
        if self._declared:
            steps_deg = [self._declared, math.degrees(self._declared)]
        elif self._encoding.trajectory == "goldenangle":
            steps_deg = [360 - 2 * _GOLDEN_DEG] if is_half else [_GOLDEN_DEG, 360 - 2 * _GOLDEN_DEG]
        else:
            counts = dict.fromkeys((spoke_count, int(counters.max()) + 1))
            steps_deg = [arc / count for count in counts for arc in ((360,) if is_half else (180, 360))] + [
                _GOLDEN_DEG
            ]
        misfits = [fit_gradient(slopes, np.deg2rad(step) * counters)[1] for step in steps_deg]
        # The first is the usual reading of the header, so another must fit clearly better.
        best = int(np.argmin(misfits)) if min(misfits) < 0.5 * misfits[0] and not is_half else 0
        self._scan.warn(
            f"the radial readouts carry no trajectory; taking steps of {steps_deg[best]:.4f} degrees from +x "
            "(set spoke_step_deg to change that)"
        )
        return steps_deg[best]
