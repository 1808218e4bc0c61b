"""Puts scout readouts, along ky or along kx, onto the grid of the frames."""

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout

_STRIP_COLUMNS = 16
_USUAL_OFFSETS = range(-4, 4)
"""The columns of the usual scout, in the order that it plays them."""
_ON_GRID = 0.51
"""A sample stands for a line within this many rows of it."""


def crosses_rows(readout: Readout) -> bool:
    """Whether it runs mainly along ky, or at least not along kx."""
    trajectory = readout.trajectory
    if not trajectory.size or trajectory.shape[1] < 2:
        return False
    (first_x, first_y), (last_x, last_y) = trajectory[0, :2].tolist(), trajectory[-1, :2].tolist()
    return abs(last_y - first_y) > 0.05 * abs(last_x - first_x)


def forwards(readout: Readout) -> np.ndarray:
    return readout.data[:, ::-1].copy() if readout.head.flags & flags.REVERSE else readout.data


def lines_strip(lines: dict[int, np.ndarray], rows: int) -> np.ndarray:
    """Zero-filled (coil, y, x) of the samples around the echo of equally long lines."""
    data = np.array(list(lines.values()) or np.zeros((0, 1, 1), np.complex64))
    echo = int(np.abs(data).sum(axis=(0, 1)).argmax())
    data = data[..., max(echo - _STRIP_COLUMNS // 2, 0) :][..., :_STRIP_COLUMNS]
    strip = np.zeros((data.shape[1], rows, data.shape[2]), np.complex64)
    strip[:, list(lines)] = np.nan_to_num(data.swapaxes(0, 1))
    return strip


class ScoutGrid:
    """One slice's scout. `samples` is the length of an oversampled line."""

    def __init__(self, shape: tuple[int, int], samples: int) -> None:
        self.lines: dict[int, np.ndarray] = {}
        self._by_column: dict[int, np.ndarray] = {}
        self._rows, self._columns = shape
        self._samples = samples or self._columns
        self._path = b""
        self._nearest: np.ndarray | None = None

    def add_column(self, readout: Readout) -> np.ndarray | None:
        """A readout along ky as (coil, y), zero on rows that it misses. None for any other path."""
        ky = readout.trajectory[:, 1]
        kx, middle_kx = readout.trajectory[:: max(len(ky) // 2, 1), 0].tolist()[:2]
        if not abs(middle_kx - kx) * self._columns < 1:
            return None
        if ky.tobytes() != self._path:
            self._path, self._nearest = ky.tobytes(), None
            if np.abs(ky).max() < 2:
                order, rows = np.argsort(ky), np.arange(self._rows)
                positions = ky * self._rows + self._rows // 2
                self._nearest = order[
                    np.rint(np.interp(rows, positions[order], np.arange(len(ky)))).astype(int)
                ]
                self._missed = rows[np.abs(positions[self._nearest] - rows) > _ON_GRID]
        if self._nearest is None:
            return None
        column = readout.data.take(self._nearest, axis=1)
        if len(self._missed):
            column[:, self._missed] = 0
        if 0 <= (index := round(kx * self._columns) + self._columns // 2) < self._columns:
            self._by_column[index] = column
        return column

    @property
    def is_one_short(self) -> bool:
        """All of the usual scout is in, but for its last column."""
        return list(self._by_column) == [self._columns // 2 + offset for offset in _USUAL_OFFSETS[:-1]]

    def strip(self) -> np.ndarray | None:
        """(coil, y, x) of the central columns alone, which is quicker than `kspace`."""
        central = [self._by_column.get(self._columns // 2 + offset) for offset in _USUAL_OFFSETS[1:]]
        # A column without its mirror image would make a real object look complex.
        central = [None if central[-1 - n] is None else column for n, column in enumerate(central)]
        if len(shapes := {column.shape for column in central if column is not None}) != 1:
            return lines_strip(self.lines, self._rows) if self.lines else None
        empty = np.zeros(shapes.pop(), np.complex64)
        return np.nan_to_num(np.stack([empty if column is None else column for column in central], axis=-1))

    def kspace(self) -> np.ndarray | None:
        """(coil, y, x), zero where the scout did not go."""
        parts = [*self._by_column.values(), *self.lines.values()]
        if not parts or len({len(part) for part in parts}) > 1:
            return None
        # Column by column in memory, so that a column scout touches few pages.
        kspace = np.zeros((self._columns, len(parts[0]), self._rows), np.complex64).transpose(1, 2, 0)
        for row, line in self.lines.items():
            profile = to_image(resize_centred(line, [self._samples]), [-1])
            kspace[:, row] = to_kspace(resize_centred(profile, [self._columns]), [-1])
        for index, column in self._by_column.items():
            kspace[:, :, index] = column
        return kspace if all(np.isfinite(part).all() for part in parts) else None
