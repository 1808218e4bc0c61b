"""Accelerated proximal gradient descent (FISTA; Beck and Teboulle, 2009), one step at a time."""

from collections.abc import Callable

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import flat_parts
from ksteer_gadgets.algorithms.compute.fused import Fused, lanes, summed
from ksteer_gadgets.algorithms.priors import Prior

# Shares of the largest stable step: above the first, the step falls to the second.
_TOO_LONG, _SHORTENED = 0.945, 0.825
# Found by trial with total variation, whose proximal map is itself an iteration.
_INEXACT_MOMENTUM, _DAMPING = 0.7, 0.9


class Descent:
    """Minimises ½ xᴴ N x - Re bᴴ x plus a penalty, for a `normal` operator N and a `target` b.

    With momentum m it is stable while step x |N| < 1 + 1 / (1 + 2m). Successive gradients reveal |N| for
    free, so the step shortens itself where needed and no power iteration is spent on each new trajectory.

    Args:
        momentum: A constant one, in place of FISTA's, which rises towards 1.
        inexact: Momentum can outrun an inexact proximal map, so start lower, and lower it when steps grow.
    """

    def __init__(
        self,
        normal: Callable[[np.ndarray], np.ndarray],
        target: np.ndarray,
        start: np.ndarray,
        step: float = 1.0,
        momentum: float | None = None,
        inexact: bool = False,
    ) -> None:
        self.estimate = self._ahead = np.ascontiguousarray(start, np.complex64)
        self.step, self.count = step, 0
        self._normal, self._target, self._momentum = normal, target, momentum
        self._inexact, self._change = inexact, np.inf
        self._most_momentum = _INEXACT_MOMENTUM if inexact else 1.0
        self._previous: tuple[np.ndarray, np.ndarray] | None = None

    def advance(self, prior: Prior, threshold: float) -> float:
        """One step, in which the penalty's weight is threshold / step. Returns the relative change."""
        ahead, product = self._ahead, self._normal(self._ahead)
        if self._previous is not None:
            curvature = _curvature(*map(flat_parts, (ahead, product, *self._previous)))
            stable = 1 + 1 / (1 + 2 * (self._momentum or 1))
            if self.step * curvature > _TOO_LONG * stable:
                self.step = _SHORTENED * stable / curvature
        self._previous, moved, self._ahead = (ahead, product), np.empty_like(ahead), np.empty_like(ahead)
        _move(*map(flat_parts, (ahead, product, self._target, moved)), np.float32(self.step))
        estimate = np.ascontiguousarray(prior.shrink(moved, threshold), np.complex64)
        momentum = self._momentum or min((self.count + 1) / (self.count + 4), self._most_momentum)
        change = _extrapolate(*map(flat_parts, (estimate, self.estimate, self._ahead)), np.float32(momentum))
        if self._inexact and change > self._change:
            self._most_momentum *= _DAMPING
        self.estimate, self._change = estimate, change
        self.count += 1
        return change


@Fused
def _curvature(point: np.ndarray, product: np.ndarray, old_point: np.ndarray, old: np.ndarray) -> float:
    """|N d|² / dᴴ N d along the last move d, or 0 where that move is lost in rounding."""
    squared = mixed = size = np.float32(0)
    for i in lanes(len(point)):
        difference = product[i] - old[i]
        squared += summed(difference * difference)
        mixed += summed(difference * (point[i] - old_point[i]))
        size += summed(product[i] * product[i])
    return float(squared / mixed) if mixed > 1e-9 * size and mixed > 0 else 0.0


@Fused
def _move(point: np.ndarray, product: np.ndarray, target: np.ndarray, moved: np.ndarray, step: float) -> None:
    for i in lanes(len(point)):
        moved[i] = point[i] + step * (target[i] - product[i])


@Fused
def _extrapolate(new: np.ndarray, old: np.ndarray, ahead: np.ndarray, momentum: float) -> float:
    change = size = np.float32(0)
    for i in lanes(len(new)):
        difference = new[i] - old[i]
        ahead[i] = new[i] + momentum * difference
        change += summed(difference * difference)
        size += summed(new[i] * new[i])
    return float(np.sqrt(change / size)) if size > 0 else 0.0
