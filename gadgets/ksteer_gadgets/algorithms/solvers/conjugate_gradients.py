"""Conjugate gradients on arrays of any shape."""

from collections.abc import Callable, Iterator

import numpy as np


def conjugate_gradients(
    normal: Callable[[np.ndarray], np.ndarray], target: np.ndarray, tolerance: float = 1e-6
) -> Iterator[np.ndarray]:
    """Solutions of N x = target for a positive semi-definite N, to a relative residual of `tolerance`."""
    solution, residual, direction = np.zeros_like(target), target.copy(), target.copy()
    energy = first_energy = float(np.vdot(residual, residual).real)
    while energy > tolerance**2 * first_energy:
        product = normal(direction)
        curvature = float(np.vdot(direction, product).real)
        if curvature <= 0:
            return
        solution += energy / curvature * direction
        residual -= energy / curvature * product
        previous, energy = energy, float(np.vdot(residual, residual).real)
        direction *= energy / previous
        direction += residual
        yield solution
