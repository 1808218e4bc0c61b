"""What both POCS algorithms take and return."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.scan_statistics import image_scale
from ksteer_gadgets.algorithms.wiener import Extrapolation, extrapolate


@dataclass
class Problem:
    kspace: np.ndarray
    """complex64 (coil, y, x), zero-filled."""
    mask: np.ndarray
    """bool (y, x)."""
    maps: np.ndarray
    """complex64 (set, coil, y, x), carrying the object's smooth phase."""
    noise_std: float
    decay: np.ndarray | None = None
    """float32 (y,): the part of the signal left when each line was read (P in the paper)."""

    @cached_property
    def zero_filled(self) -> np.ndarray:
        return to_image(self.kspace)

    @cached_property
    def scale(self) -> float:
        return image_scale(root_sum_of_squares(self.zero_filled))

    def extrapolated(self, reference: np.ndarray | None) -> Extrapolation:
        return extrapolate(self.kspace, self.mask, reference, noise_std=self.noise_std, decay=self.decay)


class Solution(NamedTuple):
    coil_images: np.ndarray
    """complex64 (coil, y, x)."""
    iterations: int
    cut_short: bool
    """The deadline ended the iteration."""
