"""Coil sensitivities from gridded coil images, streaks and all, kept up to date through a series."""

import numba
import numpy as np

from ksteer_gadgets.algorithms.blur import Blur, unit_phase
from ksteer_gadgets.algorithms.encoding import combine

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
            _normalise(self._maps.reshape(len(nodes), -1))
        self._nodes = nodes
        return self._maps


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _normalise(maps: np.ndarray) -> None:
    scales = np.full(maps.shape[1], 1e-60)
    for coil in maps:
        for i in range(len(coil)):
            scales[i] += np.float64(coil[i].real) ** 2 + np.float64(coil[i].imag) ** 2
    scales = 1 / np.sqrt(scales)
    for coil in maps:
        for i in range(len(coil)):
            coil[i] = complex(coil[i].real * scales[i], coil[i].imag * scales[i])
