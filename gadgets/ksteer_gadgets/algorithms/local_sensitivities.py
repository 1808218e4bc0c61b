"""Coil sensitivities from gridded coil images, streaks and all, kept up to date through a series."""

import numpy as np

from ksteer_gadgets.algorithms.blur import Blur, unit_phase
from ksteer_gadgets.algorithms.encoding import combine
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares

# Shares of the field of view. The first removes streaks, which would set the maps of dim regions.
_IMAGE_BLUR = 0.014
_BLUR = 0.018
_MEMORY = 0.7


class LocalSensitivities:
    """The leading eigenvector of the local coil covariance (Walsh et al., MRM 43:682), by power iteration.

    The phase is that of the first coil, which should be the strongest virtual one.
    """

    def __init__(self) -> None:
        self._nodes: np.ndarray | None = None

    def update(self, coil_images: np.ndarray) -> np.ndarray | None:
        """Unit-norm maps (coil, y, x) that take in one more frame; None for a single coil."""
        if len(coil_images) == 1:
            return None
        coarse = Blur(coil_images.shape, _IMAGE_BLUR).to_nodes(coil_images)
        blur = Blur(coarse.shape, _BLUR)

        def power_step(nodes: np.ndarray | None) -> np.ndarray:
            maps = None if nodes is None else unit_norm(blur.from_nodes(nodes))
            return blur.to_nodes(coarse * combine(coarse, maps).conj())

        nodes = power_step(self._nodes)
        if self._nodes is None:
            nodes = power_step(power_step(nodes))
        else:
            # Without this the maps' common phase would drift from frame to frame.
            turn = unit_phase((self._nodes * nodes.conj()).sum(axis=0))
            nodes = _MEMORY * self._nodes + (1 - _MEMORY) * nodes * turn
        self._nodes = nodes
        return unit_norm(Blur(coil_images.shape, _BLUR).from_nodes(nodes))


def unit_norm(maps: np.ndarray) -> np.ndarray:
    return maps * (1 / np.maximum(root_sum_of_squares(maps), 1e-30))
