"""Conjugate gradients on arrays of any shape."""

from collections.abc import Callable, Iterator

import numpy as np

# Relative to the first; a smaller residual is only rounding.
_SMALLEST_RESIDUAL = 1e-6


def conjugate_gradients(
    normal: Callable[[np.ndarray], np.ndarray], target: np.ndarray
) -> Iterator[np.ndarray]:
    """Successive solutions of `normal(x) = target` from zero, in one reused array, until none is better."""
    solution, residual, direction = np.zeros_like(target), target.copy(), target.copy()
    energy = first_energy = float(np.vdot(residual, residual).real)
    while energy > _SMALLEST_RESIDUAL**2 * first_energy:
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
