"""A whole head for the virtual scanner, as shares of a few tissues.

It lies as a sagittal scan sees it: x runs towards the top, y towards the front, and z towards the left.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, zoom

from ksteer_gadgets.algorithms.compute.arrays import positions
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace

GEOMETRY: dict[str, Any] = {"read_dir": (0, 0, 1), "phase_dir": (0, -1, 0), "slice_dir": (1, 0, 0)}


class Tissue(NamedTuple):
    density: float
    t1_s: float
    t2_s: float


TISSUES = (Tissue(1.0, 4.0, 1.5), Tissue(0.8, 1.4, 0.09), Tissue(0.7, 0.85, 0.07))
"""Fluid, grey matter and white matter at 3 T. Muscle counts as grey matter, and fat as white."""
_LEVELS = (0, 0.2, 0.5, 0.8)
"""The brightness of air and of those tissues in a T1-weighted image."""
_FOLD_MM, _FOLD_CELLS = 4.0, 56


def drawn_head(shape: Sequence[int], fov_mm: Sequence[float]) -> np.ndarray:
    """(tissue, z, y, x): ellipsoids, with a cortex that follows a random field."""
    voxel_mm = np.divide(fov_mm, shape).astype(np.float32)
    z, y, x = (at * mm for at, mm in zip(positions(shape), voxel_mm, strict=True))
    edge_mm = 0.6 * voxel_mm[1:].max()

    def depth_mm(centre: Sequence[float], radii: Sequence[float]) -> np.ndarray:
        """Roughly, below the surface of an ellipsoid and of its mirror image."""
        squares = (np.square((at - c) / r) for at, c, r in zip((np.abs(z), y, x), centre, radii, strict=True))
        return (1 - np.sqrt(sum(squares))) * min(radii)

    def inside(depth: np.ndarray) -> np.ndarray:
        return np.clip(0.5 + depth / (2 * edge_mm), 0, 1)

    field = gaussian_filter(np.random.default_rng(1).standard_normal((_FOLD_CELLS,) * 3, np.float32), 1.2)
    field = zoom(field / field.std(), np.divide(shape, _FOLD_CELLS), order=2)
    vault, stem = depth_mm((0, -4, 34), (75, 96, 76)), depth_mm((0, -18, -40), (12, 13, 70))
    skin = np.maximum.reduce(
        [
            vault,
            depth_mm((0, 38, -28), (58, 54, 62)),
            depth_mm((0, -16, -70), (52, 54, 70)),
            depth_mm((0, 92, -12), (10, 15, 22)),
        ]
    )
    cerebrum = np.minimum(vault - 12, x + 6 - 0.22 * y)
    cerebellum = depth_mm((18, -52, -20), (34, 30, 21))
    brain = np.maximum(np.minimum(cerebrum, np.abs(z) + np.clip(42 - x, 0, 50) - 1), cerebellum)
    # Sulci lie along the field's zeros, and end at a depth of 2 cm.
    below = np.minimum(brain, _FOLD_MM * np.abs(field) + 0.05 * np.square(np.clip(brain - 8, 0, 50))) - 0.4
    layers = (
        (skin, (0, 0, 1)),
        (skin - 4, (0, 0.7, 0)),
        (np.minimum(skin - 10, _FOLD_MM * (field - 0.7)), (0, 0.2, 0.8)),
        (depth_mm((0, 34, -42), (16, 34, 8)), (0, 0, 0)),
        (np.maximum(np.maximum(cerebrum, cerebellum), stem) + 7, (0, 0.1, 0)),
        (np.maximum(np.maximum(cerebrum, cerebellum), stem) + 2, (1, 0, 0)),
        (below, (0, 1, 0)),
        (np.maximum(below - 2.8, stem), (0, 0, 1)),
        (depth_mm((14, -4, 18), (11, 18, 11)), (0, 0.7, 0.3)),
        (depth_mm((11, -4, 38), (6, 34, 7)), (1, 0, 0)),
        (depth_mm((31, 70, -4), (12, 12, 12)), (1, 0, 0)),
    )
    shares = np.zeros((len(TISSUES), *shape), np.float32)
    for depth, mixture in layers:
        shares += inside(depth) * (np.array(mixture, np.float32)[:, None, None, None] - shares)
    # The neck fades where the coils end.
    return shares * np.clip((x + 112) / 25, 0, 1)


def head_from_image(image: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """From a T1-weighted volume (superior, anterior, right), stretched over the field of view."""
    level = np.abs(to_image(resize_centred(to_kspace(np.abs(image).T[::-1], (0, 1, 2)), shape), (0, 1, 2)))
    level /= np.percentile(level, 99) or level.max()
    return np.array([np.interp(level, _LEVELS, own) for own in np.eye(len(_LEVELS))[1:]], np.float32)


def neck_share(x_mm: np.ndarray) -> np.ndarray:
    return np.clip((-55 - x_mm) / 20, 0, 1)


def dipole_coil(number: int, count: int, at_mm: Sequence[np.ndarray], size_mm: float) -> np.ndarray:
    """The sensitivity at (x, y, z) of a small loop in one of two rings about the head."""
    if count == 1:
        return np.ones(1, np.complex64)
    outward = np.exp(2j * np.pi * (number + 0.3) / count)
    x, y, z = (at / np.float32(size_mm) for at in at_mm)
    across, along = z + 1j * y - np.complex64(0.72 * outward), x - np.float32(0.1 + 0.2 * (-1) ** number)
    squares = np.square(np.abs(across)) + np.square(along)
    facing = (across * np.complex64(outward).conj()).real
    return (3 * facing * across / squares - np.complex64(outward)) * (0.2 / count**0.5) / squares**1.5
