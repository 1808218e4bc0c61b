"""The shading that all coils share, which stays behind when a head moves.

Maps m of unit norm hide it: the true sensitivities are w m. But those obey one wave equation for all coils,
so the part of Δm + 2 ∇m · ∇w / w at right angles to m is zero. That gives ∇w / w.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from ksteer_gadgets.algorithms.operators.motion import neighbours

_WIDTH = 0.07
"""Of the window over which the equations are solved, as a share of the field of view."""
_DAMPING, _AMPLE_COILS = 0.003, 8
"""Fewer coils leave some directions poorly determined, and need far more damping."""
_FLAT_PER_MM = 1e-3
"""Maps that change more slowly than this say nothing."""


def shading_slopes(maps: np.ndarray, image: np.ndarray, pixel_mm: Sequence[float]) -> np.ndarray:
    """∇w / w per mm, as (axis, z, y, x), from the first set of maps. `image` shows where they hold."""
    own, steps_mm = maps[0], np.array(pixel_mm, np.float32)[:, None, None, None, None]
    ahead, behind = np.array(list(neighbours(maps[:1])))[:, :, 0].swapaxes(0, 1)
    terms = np.array([*((ahead - behind) / steps_mm), ((ahead + behind) / steps_mm**2).sum(axis=0)])
    terms -= own * (own.conj() * terms).sum(axis=1, keepdims=True)
    products = np.einsum("ic...,jc...->...ij", terms[:3].conj(), terms)
    energies = np.square(np.abs(image[0]) / (np.abs(image[0]).max() or 1))
    products *= (energies / (np.einsum("...ii", products[..., :3]).real + _FLAT_PER_MM**2))[..., None, None]
    products = gaussian_filter(products, (*[_WIDTH * max(own.shape[1:])] * 3, 0, 0))
    normal, size = products[..., :3], np.einsum("...ii", products[..., :3])[..., None, None]
    damping = _DAMPING * max(_AMPLE_COILS / len(own), 1) ** 4
    slopes = np.linalg.solve(normal + (damping * size + 1e-6) * np.eye(3), -products[..., 3:])
    return np.moveaxis(slopes[..., 0], -1, 0).astype(np.complex64)
