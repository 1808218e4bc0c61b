"""A head-like volume, its coils, and 3D trajectories."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import map_coordinates

from benchmarks.cases import spokes
from ksteer_sequences.phantoms import head_slice

_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))


def head_volume(shape: tuple[int, int, int]) -> np.ndarray:
    """The real head slice, shrinking and turning from plane to plane so as to fill an ellipsoid."""
    head = head_slice(shape[1:])
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, size, dtype=np.float32) for size in shape), indexing="ij")
    place = (x + 1j * y) * np.exp(0.4j * z) * 1.05 / np.sqrt(np.maximum(1 - (z / 0.9) ** 2, 1e-3))
    pixels = [(place.imag + 1) * (shape[1] - 1) / 2, (place.real + 1) * (shape[2] - 1) / 2]
    return map_coordinates(head, pixels, order=1) * (np.abs(z) < 0.9)


def coil_volumes(volume: np.ndarray, coil_count: int) -> np.ndarray:
    """As seen, with a smooth phase, by two rings of loops whose root sum of squares is 1."""
    z, y, x = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) for size in volume.shape))
    maps = np.empty((coil_count, *volume.shape), np.complex64)
    for coil in range(coil_count):
        offset = x + 1j * y - np.complex64(1.5 * np.exp(2j * np.pi * (coil + 0.3) / coil_count))
        maps[coil] = offset / (np.abs(offset) ** 2 + (z - 0.6 * (-1) ** coil) ** 2) ** 1.5
    maps *= volume * np.exp(1j * (x * y + 0.8 * z - 0.5 * y**2)) / np.linalg.norm(maps, axis=0)
    return maps


def radial_3d(spoke_count: int, sample_count: int) -> np.ndarray:
    """Full echoes whose ends follow a Fibonacci spiral over a hemisphere."""
    z = (np.arange(spoke_count) + 0.5) / spoke_count
    across = np.sqrt(1 - z**2) * np.exp(1j * _GOLDEN_ANGLE_RAD * np.arange(spoke_count))
    directions = np.stack([across.real, across.imag, z], axis=-1)
    return ((np.arange(sample_count) / sample_count - 0.5)[:, None] * directions[:, None]).astype(np.float32)


def stack_of_stars(partitions: Iterable[int], depth: int, spoke_count: int, sample_count: int) -> np.ndarray:
    """The given partitions of `depth`, each with its star turned against the last."""
    stars = []
    for partition in partitions:
        star = spokes(np.pi * (np.arange(spoke_count) + partition * 0.618 % 1) / spoke_count, sample_count)
        stars.append(np.dstack([star, np.full(star.shape[:2], (partition - depth // 2) / depth, np.float32)]))
    return np.concatenate(stars)
