"""A wide Gaussian blur without wrap-around, done cheaply by way of a few nodes."""

from functools import lru_cache

import numpy as np

# Nodes lie this many standard deviations apart.
_NODE_SPACING = 1.4


class Blur:
    """Each half blurs (..., y, x) by `width`, a share of the field of view, and changes the scale."""

    def __init__(self, shape: tuple[int, ...], width: float) -> None:
        self._down, self._across = (_gaussians(size, width) for size in shape[-2:])

    def to_nodes(self, images: np.ndarray) -> np.ndarray:
        parts = np.ascontiguousarray(images, np.complex64).view(np.float32)
        return (self._down @ parts).view(np.complex64) @ self._across.T

    def from_nodes(self, nodes: np.ndarray) -> np.ndarray:
        return (self._down.T @ (nodes @ self._across).view(np.float32)).view(np.complex64)


def unit_phase(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))


@lru_cache(maxsize=16)
def _gaussians(size: int, width: float) -> np.ndarray:
    """(node, pixel)."""
    nodes = np.linspace(0, 1, round(1 / (_NODE_SPACING * width)))
    distances = nodes[:, None] - (np.arange(size) + 0.5) / size
    weights = np.exp(-0.5 * np.square(distances / max(width, 1 / size)))
    # Zeros in place of denormal numbers, which are slow.
    return np.where(weights > 1e-6, weights, 0).astype(np.float32)
