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
    """`previous` (set, *spatial), scaled and moved to explain the new data; None if it cannot."""
    if previous.shape != target.shape or not previous.any():
        return None
    start = _scaled(previous / np.abs(previous).max(), normal, target)
    # The normal operator is nearly a convolution, so its product moves as the image does.
    if start and (flow_px := find_flow(start.product[0], target[0])) is not None:
        moved = _scaled(displaced(start.image, flow_px), normal, target)
        return moved if moved and moved.misfit < start.misfit else start
    return start


def _scaled(image: np.ndarray, normal: Normal, target: np.ndarray) -> WarmStart | None:
    product = normal(image)
    gain = complex(np.vdot(image, target)) / max(float(np.vdot(image, product).real), 1e-30)
    if not abs(gain) * np.abs(image).max() < _LARGEST_PEAK * np.abs(target).max():
        return None
    misfit = float(np.linalg.norm(target - gain * product) / np.linalg.norm(target))
    return WarmStart(gain * image, gain * product, misfit) if misfit < _LARGEST_MISFIT else None
