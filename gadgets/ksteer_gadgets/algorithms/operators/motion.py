"""What fixed coils see of an object that has moved, in the object's own frame."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import unit_phase
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.coils import Coils


class CoilDrift:
    """The change of the samples because the coils did not move along, to first order in the pose.

    From images (set, y, x) to samples (coil, readout, sample). `fourier` samples the object at rest, and
    `moves` (readout, 3) holds each readout's shift along x and y in pixels, and its turn in radians.
    """

    def __init__(self, fourier: Fourier, maps: np.ndarray, moves: np.ndarray, aspect: float = 1.0) -> None:
        self._fourier, self._moves = fourier, moves.T[:, :, None].astype(np.float32)
        self._slopes = [Coils(slope) for slope in coil_slopes(maps, aspect)]

    def forward(self, images: np.ndarray) -> np.ndarray:
        pairs = zip(self._moves, self._slopes, strict=True)
        return np.sum([move * self._fourier.forward(slope.forward(images)) for move, slope in pairs], axis=0)

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        pairs = zip(self._moves, self._slopes, strict=True)
        return np.sum([slope.adjoint(self._fourier.adjoint(move * samples)) for move, slope in pairs], axis=0)

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(images))


def coil_slopes(maps: np.ndarray, aspect: float) -> np.ndarray:
    """(3, set, coil, y, x): the change of maps per pixel along x and y, and per radian of turn.

    `aspect` is a pixel's height over its width. A change that all coils share is left out, since it cannot
    be told from the object's own shading and phase.
    """

    def neighbour(step: int, axis: int) -> np.ndarray:
        moved = np.roll(maps, -step, axis)
        return moved * unit_phase((moved.conj() * maps).sum(axis=1, keepdims=True))

    along_y, along_x = ((neighbour(1, axis) - neighbour(-1, axis)) / 2 for axis in (-2, -1))
    y, x = (np.arange(size, dtype=np.float32) - size // 2 for size in maps.shape[-2:])
    slopes = np.array([along_x, along_y, x / aspect * along_y - y[:, None] * aspect * along_x], np.complex64)
    return slopes - maps * (maps.conj() * slopes).sum(axis=2, keepdims=True)
