"""A Cartesian volume's k-space, held as its acquired lines."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import frequencies
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image
from ksteer_gadgets.algorithms.trajectories.coverage import is_centred_block

_LINES_AT_ONCE, _PLANES_AT_ONCE = 256, 8


class LineGrid(NamedTuple):
    """The acquired lines of k-space. A volume is never filled whole, which would take R times the memory."""

    shape: tuple[int, int]
    """(z, y)."""
    targets: np.ndarray
    """(line,): distinct flat indexes into that shape."""
    data: np.ndarray
    """(line, coil, x)."""
    acquired: np.ndarray
    """bool (line, x)."""

    @classmethod
    def of(cls, kspace: np.ndarray, mask: np.ndarray | None = None) -> "LineGrid":
        """From zero-filled (coil, [z,] y, x). Without a mask, what is not zero was acquired."""
        lines = kspace.reshape(len(kspace), -1, kspace.shape[-1]).swapaxes(0, 1)
        acquired = np.asarray(lines.any(axis=1) if mask is None else mask.reshape(len(lines), -1))
        targets, rows = np.flatnonzero(acquired.any(axis=1)), kspace.shape[-2]
        return cls((len(lines) // rows, rows), targets, lines[targets], acquired[targets])

    @property
    def trajectory(self) -> np.ndarray:
        """(line, x, 3): (kx, ky, kz) in cycles per pixel."""
        kz, ky, kx = (along.ravel() for along in frequencies((*self.shape, self.data.shape[2])))
        z, y = np.divmod(self.targets[:, None], self.shape[1])
        return np.stack(np.broadcast_arrays(kx, ky[y], kz[z]), -1)

    @property
    def is_unbroken(self) -> bool:
        """No line is missing between two others, so that zero-filling gives no aliasing."""
        lines = self.filled(np.ones((len(self.targets), 1), bool))[0]
        return all((np.diff(lines, axis=axis, prepend=False).sum(axis=axis) <= 2).all() for axis in (0, 1))

    @property
    def is_symmetric(self) -> bool:
        """It is no partial Fourier scan."""
        mask = self.mask
        return all(is_centred_block(mask.max(axis=others)) for others in ((0, 1), (0, 2), (1, 2)))

    @property
    def mask(self) -> np.ndarray:
        """(z, y, x)."""
        return self.filled(self.acquired[:, None])[0]

    def filled(self, values: np.ndarray) -> np.ndarray:
        """(coil, z, y, ...) from (line, coil, ...)."""
        grid = np.zeros((values.shape[1], self.shape[0] * self.shape[1], *values.shape[2:]), values.dtype)
        grid[:, self.targets] = values.swapaxes(0, 1)
        return grid.reshape(len(grid), *self.shape, *values.shape[2:])

    def resized(self, shape: Sequence[int]) -> "LineGrid":
        """On a grid (z, y, x) of another size, centre on centre."""
        offsets = np.array(shape[:2]) // 2 - np.array(self.shape) // 2
        z, y = np.divmod(self.targets, self.shape[1]) + offsets[:, None]
        inside = (z >= 0) & (z < shape[0]) & (y >= 0) & (y < shape[1])
        data, acquired = (resize_centred(values[inside], shape[2:]) for values in self[2:])
        return LineGrid((shape[0], shape[1]), (z * shape[1] + y)[inside], data, acquired)

    def centre(self, size: int) -> np.ndarray:
        """Zero-filled k-space (coil, z, y, x), at most `size` along each axis."""
        small = self.resized([min(each, size) for each in (*self.shape, self.data.shape[2])])
        return small.filled(small.data)

    def joined(self, other: "LineGrid") -> "LineGrid":
        """With those of the other's lines that this one lacks."""
        new = ~np.isin(other.targets, self.targets)
        return LineGrid(
            self.shape,
            *(np.concatenate([own, theirs[new]]) for own, theirs in zip(self[1:], other[1:], strict=True)),
        )

    def mix(self, matrix: np.ndarray) -> None:
        """Apply a square matrix to the coils, in place."""
        for start in range(0, len(self.data), _LINES_AT_ONCE):
            self.data[start : start + _LINES_AT_ONCE] = matrix @ self.data[start : start + _LINES_AT_ONCE]

    @property
    def separates_along_z(self) -> bool:
        """Whether all acquired partitions share one pattern, and lie unbroken and evenly about the centre."""
        acquired = np.flatnonzero((mask := self.mask).any(axis=(1, 2)))
        if not len(acquired):
            return True
        first, last = acquired[0], acquired[-1]
        return bool(abs(first + last + 1 - len(mask)) <= 2 and (mask[first : last + 1] == mask[first]).all())

    def planes(self, axis: int) -> Callable[[int], np.ndarray]:
        """Transforms along z (0) or, in place, x (2). The result gives each plane (coil, ...) by index."""
        if axis == 2:
            for start in range(0, len(self.data), _LINES_AT_ONCE):
                self.data[start : start + _LINES_AT_ONCE] = to_image(
                    self.data[start : start + _LINES_AT_ONCE], (-1,)
                )
            # Neighbouring planes share their cache lines, so they are fetched together.
            fetch = lru_cache(1)(lambda first: self.data[..., first : first + _PLANES_AT_ONCE].T.copy())
            return lambda plane: self.filled(
                fetch(plane - plane % _PLANES_AT_ONCE)[plane % _PLANES_AT_ONCE].T
            )
        partitions, rows = np.divmod(self.targets, self.shape[1])
        kept, which = np.unique(rows, return_inverse=True)
        stack = np.zeros((len(kept), self.shape[0], *self.data.shape[1:]), np.complex64)
        stack[which, partitions] = self.data
        for row in stack:
            row[:] = to_image(row, (0,))
        flat = self._replace(shape=(1, self.shape[1]), targets=kept)
        return lambda plane: flat.filled(stack[:, plane])[:, 0]
