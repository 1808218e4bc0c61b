"""Keeps a still series from drifting.

Iteration stops short of its limit, so frames that each start from the last would go on sharpening, and that
would pass for a change in signal. While frames resemble a solved one, they take its maps and threshold, and
their target is offset so that its image is exactly the limit. Changes in the data still come through in full.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.solvers.descent import Descent

# Several times a BOLD response, and less than the motion that calls for new maps.
_LARGEST_CHANGE = 0.05


@dataclass
class SolvedFrame:
    frame: Measurement
    scale: float
    """By which the frame's samples were divided."""
    sense: Sense
    descent: Descent
    threshold: float

    def resembles(self, frame: Measurement, scale: float) -> bool:
        """Whether a frame has the same sampling, and samples that differ by little more than noise."""
        own, weights = self.frame, self.frame.fourier.weights
        if not np.array_equal(own.sampling, frame.sampling):
            return False
        change = np.linalg.norm(frame.scaled(scale / self.scale).weighted_samples - own.weighted_samples)
        noise_energy = 2 * own.noise_std**2 * len(own.samples) * weights.sum()
        return bool(
            change**2 < 1.5 * noise_energy + (_LARGEST_CHANGE * np.linalg.norm(own.weighted_samples)) ** 2
        )

    def target(self, frame: Measurement, scale: float) -> np.ndarray:
        """Of a frame that resembles this one, on this one's scale."""
        return self.sense.adjoint(frame.scaled(scale / self.scale).weighted_samples) + self._offset

    @cached_property
    def _offset(self) -> np.ndarray:
        return self.descent.holding_offset()
