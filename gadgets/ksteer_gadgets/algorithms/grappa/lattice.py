"""The regular pattern in a sampling mask."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

_HIGHEST_ACCELERATION = 16
_FILLED = 0.98
"""The share of a lattice's points, within the sampled part of k-space, that must have been acquired."""


class Lattice(NamedTuple):
    """The points (i · rows, i · shear + j · columns) for whole i and j. A shear makes it CAIPIRINHA."""

    rows: int
    columns: int
    shear: int

    @property
    def acceleration(self) -> int:
        return self.rows * self.columns

    def classes(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Numbers points from 0 to R - 1, alike for those that lie a lattice vector apart."""
        return y % self.rows * self.columns + (x - y // self.rows * self.shear) % self.columns


class Sampling(NamedTuple):
    lattice: Lattice
    origin: tuple[int, int]
    """One of the acquired lattice's points."""
    regular: np.ndarray
    """bool (y, x): the acquired samples on the lattice."""
    extra: np.ndarray
    """bool (y, x): the others, such as embedded reference lines."""


def find_sampling(mask: np.ndarray) -> Sampling | None:
    """The densest lattice that `mask` fills. Partial Fourier and an elliptical shutter may cut it short."""
    return _sampling(np.packbits(mask).tobytes(), mask.shape)


@lru_cache(32)
def _sampling(packed: bytes, shape: tuple[int, int]) -> Sampling | None:
    mask = (
        np.unpackbits(np.frombuffer(packed, np.uint8), count=shape[0] * shape[1]).reshape(shape).astype(bool)
    )
    y, x = np.nonzero(_outline(mask))
    acquired = mask[y, x]
    steps = range(1, _HIGHEST_ACCELERATION + 1)
    lattices = [
        Lattice(rows, columns, shear) for rows, columns in product(steps, steps) for shear in range(columns)
    ]
    for lattice in sorted(lattices, key=lambda lattice: lattice.acceleration):
        if lattice.acceleration > _HIGHEST_ACCELERATION or not len(y):
            break
        classes = lattice.classes(y, x)
        filled = np.bincount(classes, acquired) / np.bincount(classes).clip(1)
        if filled.max() >= _FILLED:
            origin = divmod(int(filled.argmax()), lattice.columns)
            regular = mask & (lattice.classes(*np.indices(shape)) == filled.argmax())
            # Lines off the lattice must form one block, since random lines fit some lattice by chance.
            extra = mask & ~regular
            is_block = not extra.any() or mask[_outline(extra)].mean() > 0.9
            return Sampling(lattice, origin, regular, extra) if is_block else None
    return None


def _outline(mask: np.ndarray) -> np.ndarray:
    """What lies between acquired samples: along a row, and then along a column."""
    for axis in (1, 0):
        after = np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
        mask = np.logical_or.accumulate(mask, axis) & after
    return mask
