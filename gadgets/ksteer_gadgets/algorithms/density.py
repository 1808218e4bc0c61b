"""Density compensation: the area of k-space that each sample stands for, in Cartesian cells."""

import numpy as np

from ksteer_gadgets.algorithms.array_cache import ArrayCache
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.spokes import Spokes, find_spokes

# Samples further out than this, in cycles per pixel, would fold back into the matrix.
_BAND_EDGE = 0.52
_SAME_ANGLE_RAD = 1e-4
_REACH_LEVELS = 16
_ITERATIONS = 12

_cache = ArrayCache(8 << 20)


def density_weights(trajectory: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Read-only float32 weights of shape `trajectory.shape[:-1]`; 1 on a full Cartesian grid."""

    def compute() -> np.ndarray:
        inside = within_band(trajectory)
        spokes = find_spokes(trajectory)
        if spokes is not None:
            return (_sector_areas(spokes) * (shape[0] * shape[1]) * inside).astype(np.float32)
        return _iterated_weights(trajectory, shape, inside)

    return _cache.get(trajectory, tuple(shape), compute)


def within_band(trajectory: np.ndarray) -> np.ndarray:
    """Which samples the image matrix can represent."""
    return np.maximum(np.abs(trajectory[..., 0]), np.abs(trajectory[..., 1])) <= _BAND_EDGE


def _sector_areas(spokes: Spokes) -> np.ndarray:
    """Each spoke is two rays, which share the circle with the other rays that reach as far."""
    positions = spokes.positions
    steps = np.abs(np.gradient(positions, axis=1))
    radii = np.abs(positions)
    # The ramp's kink at the centre biases a plain sum; this is the Euler-Maclaurin term for it.
    offsets = np.minimum(radii / np.maximum(steps, 1e-12), 1)
    lengths = steps * (radii + steps * (1 - offsets) * (offsets**2 - offsets + 1 / 6))

    angles_rad = np.stack([spokes.angles_rad, spokes.angles_rad + np.pi])
    reaches = np.stack([positions[:, -1], -positions[:, 0]])
    level_size = reaches.max() / _REACH_LEVELS
    reach_levels = np.round(reaches / level_size).astype(int)
    widths_rad = np.zeros((_REACH_LEVELS + 1, *reaches.shape))
    levels = np.unique(reach_levels[reach_levels > 0])
    for previous, level in zip((0, *levels), levels, strict=False):
        present = reach_levels >= level
        widths_rad[previous + 1 : level + 1, present] = _angular_widths(angles_rad[present])

    spoke, ray = np.arange(len(positions))[:, None], (positions < 0).astype(int)
    level = np.minimum(np.ceil(radii / level_size).astype(int), reach_levels[ray, spoke]).clip(1)
    at_centre = widths_rad[1].mean(axis=0)[:, None]
    return lengths * np.where(offsets < 0.01, at_centre, widths_rad[level, ray, spoke])


def _angular_widths(angles_rad: np.ndarray) -> np.ndarray:
    """Half the gap to either neighbour on the circle, shared equally between repeats of an angle."""
    wrapped = (angles_rad + 0.123) % (2 * np.pi)  # the offset keeps repeats of 0 off the seam
    order = np.argsort(wrapped)
    ordered = wrapped[order]
    is_new = np.diff(ordered, prepend=-1) > _SAME_ANGLE_RAD
    group = np.cumsum(is_new) - 1
    gaps = np.diff(ordered[is_new], append=ordered[0] + 2 * np.pi)
    widths = np.empty_like(wrapped)
    widths[order] = ((gaps + np.roll(gaps, 1)) / 2 / np.bincount(group))[group]
    return widths


def _iterated_weights(trajectory: np.ndarray, shape: tuple[int, int], inside: np.ndarray) -> np.ndarray:
    """Pipe and Menon's iteration with a squared sinc, which is exact for rows at the Nyquist spacing."""
    nufft = Nufft(trajectory, (2 * shape[0], 2 * shape[1]), tolerance=1e-3)
    rows, columns = (1 - np.abs(np.arange(-size, size)) / size for size in shape)
    window = (4 * np.outer(rows, columns)).astype(np.float32)
    weights = inside.astype(np.float32)
    for _ in range(_ITERATIONS):
        weights /= np.maximum(nufft.forward(window * nufft.adjoint(weights)).real, 1e-3)
    return weights
