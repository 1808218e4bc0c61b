"""How much of the aliasing from skipped lines the coils, and empty rows, can undo."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.low_resolution import waves

_COARSE_SHAPE = (24, 8)
"""Enough to show the coils' profiles and the object's outline."""
USUAL_FILL = 0.8
_VIEWS_PER_FOLD = 0.027
"""On real slices, even gaps of R lines pay from R times this many extra views per field of view."""

_waves = lru_cache(maxsize=8)(waves)


class Unfolding(NamedTuple):
    coils: int
    views: float
    """How many independent profiles the coils have along y, within the object: 1.1 to 2 for real arrays."""
    fill: float = USUAL_FILL
    """The share of the rows that the object fills."""

    @classmethod
    def typical(cls, coils: int) -> "Unfolding":
        """For loops all round an object that fills its field of view."""
        return cls(coils, 1 + 0.7 * (1 - 1 / coils) ** 3)

    @classmethod
    def seen_in(cls, kspace: np.ndarray) -> "Unfolding | None":
        """From the centre of zero-filled (coil, y, x). None if that is empty."""
        sizes = [min(most, size) for most, size in zip(_COARSE_SHAPE, kspace.shape[1:], strict=True)]
        y, x = (
            slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(kspace.shape[1:], sizes, strict=True)
        )
        if not 0 < (peak := np.abs(kspace[:, y, x]).max()) < np.inf:
            return None
        along_y, along_x = (_waves(size, size) for size in sizes)
        columns = (along_y @ (kspace[:, y, x] / peak) @ along_x.T).transpose(2, 1, 0).copy()
        # For each column, how alike the coils see any two rows. The views are this matrix's effective rank.
        likeness = np.abs(columns @ columns.conj().swapaxes(1, 2))
        energies = likeness.diagonal(0, 1, 2)
        views = np.square(energies.sum(axis=1)).sum() / np.square(likeness).sum()
        fill = np.square(np.sqrt(energies).sum(axis=1)).sum() / energies.sum() / sizes[0]
        return cls(len(kspace), float(views), float(fill))

    def helplessness(self, acceleration: float) -> float:
        """1 where only sparsity and phase can fill the gaps, falling to 0 where the coils unfold them."""
        return float(1 / np.hypot(1, (self.views - 1) / self.fill / (_VIEWS_PER_FOLD * acceleration)))
