"""Accelerated proximal gradient descent (FISTA), one step at a time."""

from collections.abc import Callable

import numba
import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]

FIRST_STEP = 1.0
# With momentum, step times curvature must stay below 4/3.
_STABLE_PRODUCT = 1.25
_REDUCED_PRODUCT = 1.1
_INEXACT_MOMENTUM = 0.7
_DAMPING = 0.9


class Descent:
    """Minimises ½ xᴴ N x - Re bᴴ x plus a penalty, for a normal operator N whose norm is 1 to 3.

    Successive gradients reveal the curvature for free, so the step shortens itself where needed and no
    power iteration is spent on each new trajectory. Momentum can outrun an `inexact` proximal map and
    set the iteration ringing, so there it starts lower, and falls whenever the steps grow.
    """

    def __init__(
        self,
        normal: Operator,
        target: np.ndarray,
        start: np.ndarray,
        step: float = FIRST_STEP,
        inexact: bool = False,
    ) -> None:
        self.estimate = self._ahead = np.ascontiguousarray(start, np.complex64)
        self.step = step
        self.count = 0
        self._inexact, self._change = inexact, np.inf
        self._most_momentum = _INEXACT_MOMENTUM if inexact else 1.0
        self._normal, self._target = normal, target
        self._previous: tuple[np.ndarray, np.ndarray] | None = None

    def advance(self, shrink: Operator) -> float:
        """One step, with `shrink` as the penalty's proximal map. Returns the estimate's relative change."""
        ahead, product = self._ahead, self._normal(self._ahead)
        if self._previous is not None:
            curvature = _curvature(*map(_flat, (ahead, product, *self._previous)))
            if self.step * curvature > _STABLE_PRODUCT:
                self.step = _REDUCED_PRODUCT / curvature
        self._previous = ahead, product
        moved = np.empty_like(ahead)
        _move(_flat(ahead), _flat(product), _flat(self._target), self.step, _flat(moved))
        estimate, self._ahead = np.ascontiguousarray(shrink(moved), np.complex64), np.empty_like(ahead)
        momentum = min((self.count + 1) / (self.count + 4), self._most_momentum)
        change = _extrapolate(_flat(estimate), _flat(self.estimate), momentum, _flat(self._ahead))
        if self._inexact and change > self._change:
            self._most_momentum *= _DAMPING
        self.estimate, self._change = estimate, change
        self.count += 1
        return change


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.float32)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _curvature(
    point: np.ndarray, product: np.ndarray, old_point: np.ndarray, old_product: np.ndarray
) -> float:
    """|N d|² / dᴴ N d along the last move d, or 0 where that move is lost in rounding."""
    squared = mixed = size = np.float32(0)
    for i in range(len(point)):
        difference = product[i] - old_product[i]
        squared += difference * difference
        mixed += difference * (point[i] - old_point[i])
        size += product[i] * product[i]
    return float(squared / mixed) if mixed > 1e-9 * size and mixed > 0 else 0.0


@numba.njit(cache=True, nogil=True, fastmath=True)
def _move(point: np.ndarray, product: np.ndarray, target: np.ndarray, step: float, moved: np.ndarray) -> None:
    for i in range(len(point)):
        moved[i] = point[i] + np.float32(step) * (target[i] - product[i])


@numba.njit(cache=True, nogil=True, fastmath=True)
def _extrapolate(new: np.ndarray, old: np.ndarray, momentum: float, ahead: np.ndarray) -> float:
    change = size = np.float32(0)
    for i in range(len(new)):
        difference = new[i] - old[i]
        ahead[i] = new[i] + np.float32(momentum) * difference
        change += difference * difference
        size += new[i] * new[i]
    return np.sqrt(change / size) if size > 0 else 0.0
