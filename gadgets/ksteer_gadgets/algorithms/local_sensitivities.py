"""Coil sensitivities from gridded coil images, streaks and all, kept up to date through a series."""

import numpy as np

from ksteer_gadgets.algorithms.blur import Blur, unit_phase
from ksteer_gadgets.algorithms.encoding import combine
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares

# Applied twice, on the way to the nodes and back; as a share of the field of view.
_BLUR = 0.018
_FIRST_PASSES = 3
_MEMORY = 0.7


class LocalSensitivities:
    """The leading eigenvector of the local coil covariance (Walsh et al., MRM 43:682), by power iteration.

    The phase is that of the first coil, which should be the strongest virtual one.
    """

    def __init__(self) -> None:
        self._nodes: np.ndarray | None = None
        self._maps: np.ndarray | None = None

    def update(self, coil_images: np.ndarray) -> np.ndarray | None:
        """Unit-norm maps (coil, y, x) that take in one more frame; None for a single coil."""
        if len(coil_images) == 1:
            return None
        blur = Blur(coil_images.shape, _BLUR)
        for _ in range(_FIRST_PASSES if self._nodes is None else 1):
            nodes = blur.to_nodes(coil_images * combine(coil_images, self._maps).conj())
            if self._nodes is not None:
                # Without this the maps' common phase would drift from frame to frame.
                turn = unit_phase((self._nodes * nodes.conj()).sum(axis=0))
                nodes = _MEMORY * self._nodes + (1 - _MEMORY) * nodes * turn
            self._maps = blur.from_nodes(nodes)
            self._maps *= 1 / np.maximum(root_sum_of_squares(self._maps), 1e-30)
        self._nodes = nodes
        return self._maps
