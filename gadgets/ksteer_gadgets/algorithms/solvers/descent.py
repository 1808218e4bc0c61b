"""Accelerated proximal gradient descent (FISTA; Beck and Teboulle, 2009), one step at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import flat_parts
from ksteer_gadgets.algorithms.compute.fused import Fused, lanes, summed
from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.errors import KsteerError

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
        start_product: N applied to `start`, if that is known.
    """

    def __init__(
        self,
        normal: Callable[[np.ndarray], np.ndarray],
        target: np.ndarray,
        start: np.ndarray,
        step: float = 1.0,
        momentum: float | None = None,
        inexact: bool = False,
        start_product: np.ndarray | None = None,
    ) -> None:
        self.estimate = self._ahead = np.ascontiguousarray(start, np.complex64)
        self.step, self.count, self.energy, self.threshold = step, 0, 0.0, 0.0
        self._normal, self._target, self._momentum = normal, target, momentum
        self._inexact, self._change = inexact, np.inf
        self._known_product = start_product if start.any() else self.estimate
        self._most_momentum = _INEXACT_MOMENTUM if inexact else 1.0
        self._previous: tuple[np.ndarray, np.ndarray] | None = None

    def advance(self, prior: Prior, threshold: float) -> float:
        """One step, in which the penalty's weight is threshold / step. Returns the relative change."""
        ahead, known, self._known_product = self._ahead, self._known_product, None
        product = self._normal(ahead) if known is None else known
        moved, self._ahead = np.empty_like(ahead), np.empty_like(ahead)
        arrays = ahead, product, self._target, moved, *(self._previous or (ahead, product))
        squared, mixed, size = _in_parts(_move, arrays, self.step)
        # The curvature along the last move is squared / mixed, unless that move is lost in rounding.
        stable = 1 + 1 / (1 + 2 * (self._momentum or 1))
        if mixed > 1e-9 * size and self.step * squared > _TOO_LONG * stable * mixed:
            self.step = _SHORTENED * stable * float(mixed / squared)
            _in_parts(_move, arrays, self.step)
        self._previous = ahead, product
        estimate = np.ascontiguousarray(prior.shrink(moved, threshold), np.complex64)
        if estimate.shape != moved.shape:
            raise KsteerError(f"the prior turned images of shape {moved.shape} into {estimate.shape}")
        momentum = self._momentum or min((self.count + 1) / (self.count + 4), self._most_momentum)
        squared, self.energy = _in_parts(_extrapolate, (estimate, self.estimate, self._ahead), momentum)
        change = math.sqrt(squared / self.energy) if self.energy > 0 else 0.0
        if self._inexact and change > self._change:
            self._most_momentum *= _DAMPING
        self.estimate, self._change, self.threshold = estimate, change, threshold
        self.count += 1
        return change

    def holding_offset(self) -> np.ndarray:
        """What must be added to the target for the estimate to be an exact fixed point of the last step."""
        assert self._previous is not None
        ahead, product = self._previous
        return (ahead - self.estimate) * np.float32(1 / self.step) + self._normal(self.estimate) - product


def _in_parts(kernel: Fused, arrays: tuple[np.ndarray, ...], factor: float) -> list[float]:
    """The sums that a kernel returns, over all threads' parts of the arrays."""
    flat = [flat_parts(array) for array in arrays]
    parts = split(len(flat[0]), arrays[0].size // 2)
    if len(parts) == 1:
        return kernel(np.float32(factor), *flat)
    sums = run_parallel(lambda part: kernel(np.float32(factor), *(array[part] for array in flat)), parts)
    return [float(sum(values)) for values in zip(*sums, strict=True)]


@Fused
def _move(
    step: float,
    point: np.ndarray,
    product: np.ndarray,
    target: np.ndarray,
    moved: np.ndarray,
    old_point: np.ndarray,
    old_product: np.ndarray,
) -> tuple[Any, Any, Any]:
    """The gradient step. Returns |N d|² and dᴴ N d along the last move d, and |N x|²."""
    squared = mixed = size = np.float32(0)
    for i in lanes(len(point)):
        difference = product[i] - old_product[i]
        squared += summed(difference * difference)
        mixed += summed(difference * (point[i] - old_point[i]))
        size += summed(product[i] * product[i])
        moved[i] = point[i] + step * (target[i] - product[i])
    return squared, mixed, size


@Fused
def _extrapolate(momentum: float, new: np.ndarray, old: np.ndarray, ahead: np.ndarray) -> tuple[Any, Any]:
    change = size = np.float32(0)
    for i in lanes(len(new)):
        difference = new[i] - old[i]
        ahead[i] = new[i] + momentum * difference
        change += summed(difference * difference)
        size += summed(new[i] * new[i])
    return change, size
