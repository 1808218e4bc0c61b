"""Coil sensitivities from gridded coil images, streaks and all, kept up to date through a series."""

from functools import lru_cache

import numba
import numpy as np

from ksteer_gadgets.algorithms.encoding import combine

_NODES = 40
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
        down, across = (_blur_matrix(size) for size in coil_images.shape[1:])
        for _ in range(_FIRST_PASSES if self._nodes is None else 1):
            products = coil_images * combine(coil_images, self._maps).conj()
            nodes = (down @ products.view(np.float32)).view(np.complex64) @ across.T
            if self._nodes is not None:
                # Without this the maps' common phase would drift from frame to frame.
                turn = np.exp(-1j * np.angle((nodes * self._nodes.conj()).sum(axis=0)))
                nodes = _MEMORY * self._nodes + (1 - _MEMORY) * nodes * turn
            self._maps = (down.T @ (nodes @ across).view(np.float32)).view(np.complex64)
            _normalise(self._maps.reshape(len(nodes), -1))
        self._nodes = nodes
        return self._maps


@lru_cache(maxsize=8)
def _blur_matrix(size: int) -> np.ndarray:
    """(node, pixel): a Gaussian around each node."""
    distances = np.linspace(0, 1, _NODES)[:, None] - (np.arange(size) + 0.5) / size
    weights = np.exp(-0.5 * np.square(distances / max(_BLUR, 1 / size)))
    # Zeros in place of denormal numbers, which are slow.
    return np.where(weights > 1e-6, weights, 0).astype(np.float32)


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
