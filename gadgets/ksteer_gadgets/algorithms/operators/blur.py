"""A wide Gaussian blur without wrap-around, done cheaply by way of a few nodes."""

from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import along_axes

# Nodes lie this many standard deviations apart.
_NODE_SPACING = 1.4


class Blur:
    """Each half blurs the axes of `shape` by `width`, a share of the field of view, and changes the scale."""

    def __init__(self, shape: tuple[int, ...], width: float) -> None:
        self._gaussians = [_gaussians(size, width) for size in shape]
        self.node_shape = tuple(map(len, self._gaussians))

    def forward(self, images: np.ndarray) -> np.ndarray:
        """To the nodes."""
        return along_axes(self._gaussians, images)

    def adjoint(self, nodes: np.ndarray) -> np.ndarray:
        return along_axes([matrix.T for matrix in self._gaussians], nodes)

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(images))


@lru_cache(maxsize=16)
def _gaussians(size: int, width: float) -> np.ndarray:
    """(node, pixel)."""
    nodes = np.linspace(0, 1, round(1 / (_NODE_SPACING * width)))
    distances = nodes[:, None] - (np.arange(size) + 0.5) / size
    weights = np.exp(-0.5 * np.square(distances / max(width, 1 / size)))
    # Zeros in place of denormal numbers, which are slow.
    return np.where(weights > 1e-6, weights, 0).astype(np.float32)
