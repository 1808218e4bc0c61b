"""What fixed coils see of an object that has moved, in the object's own frame."""

from collections.abc import Iterator, Sequence

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import positions, unit_phase
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.coils import Coils


class CoilDrift:
    """The change of the samples because the coils did not move along, to first order in the pose.

    From images (set, *spatial) to samples (coil, readout, sample). `fourier` samples the object at rest, and
    `moves` holds each readout's shift along x, y and any z in pixels, and then its turn in radians.
    """

    def __init__(self, fourier: Fourier, slopes: np.ndarray, moves: np.ndarray) -> None:
        self._fourier, self._moves = fourier, moves.T[:, :, None].astype(np.float32)
        self._slopes = list(map(Coils, slopes))

    def forward(self, images: np.ndarray) -> np.ndarray:
        pairs = zip(self._moves, self._slopes, strict=True)
        return np.sum([move * self._fourier.forward(slope.forward(images)) for move, slope in pairs], axis=0)

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        pairs = zip(self._moves, self._slopes, strict=True)
        return np.sum([slope.adjoint(self._fourier.adjoint(move * samples)) for move, slope in pairs], axis=0)

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(images))


def coil_slopes(maps: np.ndarray, pixel_mm: Sequence[float], shading: np.ndarray | None = None) -> np.ndarray:
    """(move, set, coil, *spatial): the change of maps per pixel along each axis, and per radian of turn.

    `pixel_mm` is (x, y[, z]). Maps of unit norm lack the change that all coils share. That is `shading`
    (axis, *spatial), as a share per mm, if it is known.
    """
    along = [(ahead - behind) / 2 for ahead, behind in neighbours(maps)]
    along = [slope - maps * (maps.conj() * slope).sum(axis=1, keepdims=True) for slope in along]
    if shading is not None:
        along = [slope + maps * (mm * own) for slope, own, mm in zip(along, shading, pixel_mm, strict=True)]
    at, aspects = positions(maps.shape[2:])[::-1], np.divide.outer(pixel_mm, pixel_mm).astype(np.float32)
    planes = ((1, 2), (2, 0), (0, 1)) if len(along) == 3 else ((0, 1),)
    turns = [at[a] * aspects[a, b] * along[b] - at[b] * aspects[b, a] * along[a] for a, b in planes]
    return np.array(along + turns, np.complex64)


def neighbours(maps: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Along x, y and any z: the maps one pixel ahead and behind, each brought into phase with this one."""
    for axis in range(maps.ndim - 1, 1, -1):
        moved = (np.roll(maps, -step, axis) for step in (1, -1))
        yield [each * unit_phase((each.conj() * maps).sum(axis=1, keepdims=True)) for each in moved]
