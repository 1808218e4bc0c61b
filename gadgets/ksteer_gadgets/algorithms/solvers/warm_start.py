"""Starting from an earlier frame's image."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.solvers.flow import displaced, find_flow

_LARGEST_MISFIT = 0.5
_LARGEST_PEAK = 20
"""Over the back-projection's. A start that needs more gain lies mostly where the new samples cannot see."""

Normal = Callable[[np.ndarray], np.ndarray]


class WarmStart(NamedTuple):
    image: np.ndarray
    product: np.ndarray
    """The normal operator applied to it."""
    misfit: float
    """The share of the target's norm that it leaves unexplained."""


def warm_start(previous: np.ndarray, normal: Normal, target: np.ndarray) -> WarmStart | None:
    """The multiple of `previous` (set, *spatial) that best explains the new data; None if none does."""
    if previous.shape != target.shape or not previous.any():
        return None
    image = previous * (1 / np.abs(previous).max())
    product = normal(image)
    gain = complex(np.vdot(image, target)) / max(float(np.vdot(image, product).real), 1e-30)
    if not abs(gain) < _LARGEST_PEAK * np.abs(target).max():
        return None
    misfit = float(np.linalg.norm(target - gain * product) / np.linalg.norm(target))
    return WarmStart(gain * image, gain * product, misfit) if misfit < _LARGEST_MISFIT else None


def following_motion(
    start: WarmStart, normal: Normal, target: np.ndarray, was_moving: bool = False
) -> WarmStart | None:
    """A start that has moved with the object; None unless motion explains much of the misfit."""
    # The normal operator is nearly a convolution, so its product moves as the image does.
    if (flow_px := find_flow(start.product[0], target[0], was_moving)) is None:
        return None
    # Only what the samples do not see needs to move. The target gives the rest.
    moved = warm_start(displaced(start.image - start.product, flow_px) + target, normal, target)
    return moved if moved and moved.misfit < start.misfit else None
