"""Starting from an earlier frame's image."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LARGEST_MISFIT = 0.5
_LARGEST_PEAK = 20
"""Over the back-projection's. A start that needs more gain lies mostly where the new samples cannot see."""


class WarmStart(NamedTuple):
    image: np.ndarray
    product: np.ndarray
    """The normal operator applied to it."""
    misfit: float
    """The share of the target's norm that it leaves unexplained."""


def warm_start(
    previous: np.ndarray, normal: Callable[[np.ndarray], np.ndarray], target: np.ndarray
) -> WarmStart | None:
    """The multiple of `previous` that best explains the new data; None if the object has changed."""
    if previous.shape != target.shape or not previous.any():
        return None
    previous = previous / np.abs(previous).max()
    product = normal(previous)
    gain = complex(np.vdot(previous, target)) / max(float(np.vdot(previous, product).real), 1e-30)
    if not abs(gain) < _LARGEST_PEAK * np.abs(target).max():
        return None
    misfit = float(np.linalg.norm(target - gain * product) / np.linalg.norm(target))
    return WarmStart(gain * previous, gain * product, misfit) if misfit < _LARGEST_MISFIT else None
