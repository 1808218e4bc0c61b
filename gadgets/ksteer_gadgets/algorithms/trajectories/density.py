"""Density compensation: the area or volume of k-space that each sample stands for, in Cartesian cells."""

import math
from functools import reduce

import numpy as np

from ksteer_gadgets.algorithms.compute.array_cache import ArrayCache
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.trajectories.spokes import Spokes, find_spokes, is_stack

# Samples further out than this, in cycles per pixel, would fold back into the matrix.
_BAND_EDGE = 0.52
_SAME_ANGLE_RAD = 1e-4
_REACH_LEVELS = 16
_ITERATIONS = 12

_cache: ArrayCache[np.ndarray] = ArrayCache(32 << 20)


def density_weights(trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Shared float32 weights of shape `trajectory.shape[:-1]`; 1 on a full Cartesian grid."""
    return _cache.get(trajectory, tuple(shape), lambda: _weights(trajectory, shape))


def iteration_weights(trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Density compensation that levels off where the readouts no longer overlap.

    As weights on the data they precondition the oversampled centre, and they never amplify noise.
    """

    def compute() -> np.ndarray:
        spacing, weights = spacing_cells(trajectory, shape), density_weights(trajectory, shape)
        if len(shape) == 3:
            # The r² weight of 3D spokes is zero at k = 0, so the central samples share a small ball.
            weights = np.maximum(
                weights, _within_band(trajectory) * np.float32(spacing**3 / 2 / len(trajectory))
            )
        # Level off smoothly: clipping would leave a ring of excess weight, which forces a shorter step.
        return weights * np.float32(spacing) / np.hypot(weights, np.float32(spacing))

    return _cache.get(trajectory, (*shape, "levelled"), compute)


def covered_cells(trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How much of k-space each sample really measures: at most one cell across its readout."""
    return density_weights(trajectory, shape).clip(0, np.float32(spacing_cells(trajectory, shape)))


def spacing_cells(trajectory: np.ndarray, shape: tuple[int, ...]) -> float:
    """The usual distance between a readout's samples, in Cartesian cells, held within 0.25 to 1."""
    steps = (trajectory[:, 1::4] - trajectory[:, :-1:4]) * np.array(shape[::-1], np.float32)
    return float(np.clip(np.median(np.linalg.norm(steps, axis=-1)), 0.25, 1)) if steps.size else 1.0


def _within_band(trajectory: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, np.abs(np.moveaxis(trajectory, -1, 0))) <= _BAND_EDGE


def _weights(trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if is_stack(trajectory):
        places_cells, partitions = np.unique(np.round(trajectory[:, 0, 2] * shape[0], 2), return_inverse=True)
        # Missing partitions stay zero-filled, as on a Cartesian grid.
        if (thickness := np.diff(places_cells).min(initial=1)) > 0.3:
            weights = np.empty(trajectory.shape[:-1], np.float32)
            for chosen in partitions == np.arange(len(places_cells))[:, None]:
                weights[chosen] = thickness * density_weights(trajectory[chosen, :, :2], shape[1:])
            return weights * _within_band(trajectory)
    spokes = find_spokes(trajectory)
    if spokes is None or (len(shape) == 3 and np.linalg.matrix_rank(spokes.directions, 1e-2) < 3):
        return _iterated_weights(trajectory, shape)
    return (_sector_areas(spokes) * math.prod(shape) * _within_band(trajectory)).astype(np.float32)


def _sector_areas(spokes: Spokes) -> np.ndarray:
    """Each sample's ring or shell of k-space, shared among the half spokes that reach that radius."""
    positions = spokes.positions
    steps = np.abs(np.gradient(positions, axis=1))
    radii = np.abs(positions)
    # The ramp's kink at the centre biases a plain sum; this is the Euler-Maclaurin term for it.
    offsets = np.minimum(radii / np.maximum(steps, 1e-12), 1)
    is_flat = spokes.directions.shape[1] == 2
    lengths = steps * (
        radii + steps * (1 - offsets) * (offsets**2 - offsets + 1 / 6) if is_flat else radii**2
    )

    rays = np.stack([spokes.directions, -spokes.directions])
    reaches = np.stack([positions[:, -1], -positions[:, 0]])
    # An even number of samples has one fewer on one side of k = 0; the outermost shell must stay symmetric.
    reaches = np.where(reaches > reaches.max() - 1.5 * spokes.steps, reaches.max(), reaches)
    level_size = reaches.max() / _REACH_LEVELS
    reach_levels = np.round(reaches / level_size).astype(int)
    widths_rad = np.zeros((_REACH_LEVELS + 1, *reaches.shape))
    levels = np.unique(reach_levels[reach_levels > 0])
    for previous, level in zip((0, *levels), levels, strict=False):
        present = reach_levels >= level
        widths_rad[previous + 1 : level + 1, present] = (_angular_widths if is_flat else _solid_angles)(
            rays[present]
        )

    # A half spoke may take the weight of its missing opposite, but not that of a whole empty side.
    widths_rad = np.minimum(widths_rad, 2 * widths_rad[1])

    spoke, ray = np.arange(len(positions))[:, None], (positions < 0).astype(int)
    level = np.minimum(np.ceil(radii / level_size).astype(int), reach_levels[ray, spoke]).clip(1)
    at_centre = widths_rad[1].mean(axis=0)[:, None]
    return lengths * np.where(offsets < 0.01, at_centre, widths_rad[level, ray, spoke])


def _angular_widths(rays: np.ndarray) -> np.ndarray:
    """Half the gap to either neighbour on the circle, shared equally between repeats of an angle."""
    # The offset keeps repeats of angle 0 from being split between 0 and 2π.
    wrapped = (np.arctan2(rays[:, 1], rays[:, 0]) + 0.123) % (2 * np.pi)
    order = np.argsort(wrapped)
    ordered = wrapped[order]
    is_new = np.diff(ordered, prepend=-1) > _SAME_ANGLE_RAD
    group = np.cumsum(is_new) - 1
    gaps = np.diff(ordered[is_new], append=ordered[0] + 2 * np.pi)
    widths = np.empty_like(wrapped)
    widths[order] = ((gaps + np.roll(gaps, 1)) / 2 / np.bincount(group))[group]
    return widths


def _solid_angles(rays: np.ndarray) -> np.ndarray:
    """Each ray's Voronoi cell on the sphere, shared equally between repeats."""
    from scipy.spatial import SphericalVoronoi

    rounded, cell, repeats = np.unique(np.round(rays, 3) + 0, axis=0, return_inverse=True, return_counts=True)
    if len(rounded) < 4 or np.linalg.matrix_rank(rounded - rounded[0], 1e-2) < 3:
        return np.full(len(rays), 4 * np.pi / len(rays))
    voronoi = SphericalVoronoi(rounded / np.linalg.norm(rounded, axis=1, keepdims=True), threshold=1e-9)
    return (voronoi.calculate_areas() / repeats)[cell]


def _iterated_weights(trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Pipe and Menon's iteration with a squared sinc, which is exact for rows at the Nyquist spacing."""
    nufft = Nufft(trajectory, [2 * size for size in shape], COARSE_TOLERANCE)
    triangles = (2 - 2 * np.abs(np.arange(-size, size, dtype=np.float32)) / size for size in shape)
    window, weights = reduce(np.multiply.outer, triangles), _within_band(trajectory).astype(np.float32)
    for _ in range(_ITERATIONS):
        weights /= np.maximum(nufft.forward(window * nufft.adjoint(weights)).real, 1e-3)
    return weights
