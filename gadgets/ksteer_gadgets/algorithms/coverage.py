"""How much of k-space a sampling pattern covers."""

import numpy as np


def is_centred_block(acquired: np.ndarray) -> bool:
    """Whether a 1D mask is one unbroken run that is about even around the centre: low resolution at worst."""
    indexes = np.flatnonzero(acquired)
    if not len(indexes) or indexes[-1] - indexes[0] + 1 != len(indexes):
        return False
    below, above = len(acquired) // 2 - indexes[0], indexes[-1] - len(acquired) // 2
    return bool(abs(below - above) <= max(2, len(acquired) // 16))


def is_fully_sampled(mask: np.ndarray) -> bool:
    """Whether zero-filling a (y, x) mask gives no aliasing and loses no resolution that was acquired."""
    rows, columns = mask.max(axis=1), mask.max(axis=0)
    if not (is_centred_block(rows) and is_centred_block(columns)):
        return False
    # An elliptical shutter leaves out the corners, but no gaps.
    runs = np.count_nonzero(np.diff(mask, axis=0, prepend=False), axis=0)
    return bool((runs <= 2).all() and mask.sum() > 0.7 * rows.sum() * columns.sum())


def nyquist_coverage(trajectory: np.ndarray, shape: tuple[int, int]) -> float:
    """The share of grid cells, within the ellipse that (kx, ky) reaches, which hold a sample."""
    kx, ky = np.moveaxis(trajectory.reshape(-1, 2), -1, 0)
    ny, nx = shape
    visited = np.zeros(shape, bool)
    visited[(np.rint(ky * ny).astype(int) + ny // 2) % ny, (np.rint(kx * nx).astype(int) + nx // 2) % nx] = (
        True
    )
    y, x = ((np.arange(size) - size // 2) / size for size in shape)
    return float(visited[np.hypot(y[:, None], x) <= min(np.hypot(kx, ky).max(), 0.5)].mean())
