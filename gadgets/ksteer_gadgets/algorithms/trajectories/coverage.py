"""How much of k-space a sampling pattern covers."""

from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import radii
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.trajectories.spokes import is_stack

CENTRE_SIZE = 32
_FEWEST_REGULAR_GAPS = 4
_REGULAR_SHARE = 0.75
"""Undersampling counts as regular if this share of the gaps have the same width."""


def is_centred_block(acquired: np.ndarray) -> bool:
    """Whether a 1D mask is one unbroken run, about symmetric around the centre, and so free of aliasing."""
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


def nyquist_coverage(trajectory: np.ndarray, shape: tuple[int, ...]) -> float:
    """The share of grid cells, within the ellipse that the trajectory reaches, which hold a sample."""
    k, sizes = trajectory.reshape(-1, len(shape)).T[::-1], np.array(shape)[:, None]
    visited = np.zeros(shape, bool)
    visited[tuple((np.rint(k * sizes).astype(int) + sizes // 2) % sizes)] = True
    return float(visited[radii(shape) <= min(np.linalg.norm(k, axis=0).max(), 0.5)].mean())


def lacks_partitions(trajectory: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether this is a stack with gaps along kz, or with partial Fourier along kz."""
    if not is_stack(trajectory):
        return False
    # Partitions may lie on half cells, which must all round the same way.
    cells = np.floor(trajectory[:, 0, 2] * shape[0] + 0.25) + shape[0] // 2
    return not is_centred_block(np.isin(np.arange(shape[0]), cells))


def calibration_shape(mask: np.ndarray) -> tuple[int, ...]:
    """Size of the largest fully sampled block that covers the centre of k-space, up to 32 along each axis."""
    centre = resize_centred(np.asarray(mask, bool), np.minimum(mask.shape, CENTRE_SIZE).tolist())
    return _largest_block(centre.tobytes(), centre.shape)


@lru_cache(maxsize=32)
def _largest_block(packed: bytes, shape: tuple[int, ...]) -> tuple[int, ...]:
    centre, middle = np.frombuffer(packed, bool).reshape(shape), shape[-1] // 2
    reaches = np.array(
        [np.cumprod(side, axis=-1).sum(axis=-1) for side in (centre[..., middle::-1], centre[..., middle:])]
    )
    # Replace each other axis by two, the extents above and below the centre; entries are the block's width.
    for size in centre.shape[:-1]:
        rows = np.moveaxis(reaches, 1, -1)
        above, below = (np.minimum.accumulate(rows[..., size // 2 :: way], axis=-1) for way in (-1, 1))
        reaches = np.minimum(above[..., None], below[..., None, :])
    taken = np.indices(reaches.shape[1:])
    sizes = (
        np.array([*(taken[::2] + taken[1::2] + 1), reaches.sum(axis=0) - 1]).reshape(len(shape), -1).clip(0)
    )
    best = sizes[:, np.argmax(sizes.prod(axis=0) * sizes.min(axis=0))]
    return tuple((best * best.all()).tolist())


def fold_count(mask: np.ndarray) -> int:
    """R, if every R-th line is what was acquired outside the centre; otherwise 1."""
    gaps = np.diff(np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1)))
    # The longest run of adjacent lines is the centre.
    breaks = np.flatnonzero(np.concatenate([[True], gaps > 1, [True]]))
    longest = np.diff(breaks).argmax()
    gaps = np.delete(gaps, slice(breaks[longest], breaks[longest + 1] - 1))
    if len(gaps) < _FEWEST_REGULAR_GAPS:
        return 1
    usual = int(np.bincount(gaps).argmax())
    return usual if np.mean(gaps == usual) >= _REGULAR_SHARE else 1
