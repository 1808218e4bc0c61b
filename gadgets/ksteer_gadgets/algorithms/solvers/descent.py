"""Accelerated proximal gradient descent (FISTA; Beck and Teboulle, 2009), one step at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import flat_parts
from ksteer_gadgets.algorithms.compute.fused import Fused, free_pixels, lanes, summed
from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.errors import KsteerError

# Shares of the largest stable step: above the first, the step falls to the second.
_TOO_LONG, _SHORTENED = 0.945, 0.825
# Found by trial with total variation, whose proximal map is itself an iteration.
_INEXACT_MOMENTUM, _DAMPING = 0.7, 0.9


class Inertia(NamedTuple):
    """The momentum and lookahead of a step, both as shares of the previous move."""

    momentum: float
    lookahead: float

    @property
    def longest_step(self) -> float:
        """The longest stable step for a normal operator of norm 1."""
        return 2 * (1 + self.momentum) / (1 + 2 * self.lookahead)


class Descent:
    """Minimises ½ xᴴ N x - Re bᴴ x plus a penalty, for a `normal` operator N and a `target` b.

    With momentum m and lookahead a it is stable while step x |N| < 2 (1 + m) / (1 + 2a). Successive gradients
    reveal |N| for free, so the step shortens itself where needed, and needs no power iteration.

    Args:
        inertia: Constant, in place of FISTA's m = a, which rises towards 1. A small a allows longer steps.
        inexact: FISTA can outrun an inexact proximal map, so start lower, and lower it when steps grow.
        start_product: N applied to `start`, if that is known.
    """

    def __init__(
        self,
        normal: Callable[[np.ndarray], np.ndarray],
        target: np.ndarray,
        start: np.ndarray,
        step: float = 1.0,
        inertia: Inertia | None = None,
        inexact: bool = False,
        start_product: np.ndarray | None = None,
    ) -> None:
        self.estimate = self._ahead = self._coasted = np.ascontiguousarray(start, np.complex64)
        self.step, self.count, self.energy, self.threshold = step, 0, 0.0, 0.0
        self._normal, self._target, self._inertia = normal, target, inertia
        self._inexact, self._change = inexact, np.inf
        self._known_product = start_product if start.any() else self.estimate
        self._most_momentum = _INEXACT_MOMENTUM if inexact else 1.0
        self._last: tuple[np.ndarray, ...] = ()

    def advance(self, prior: Prior, threshold: float) -> float:
        """One step, in which the penalty's weight is threshold / step. Returns the relative change."""
        ahead, known, self._known_product = self._ahead, self._known_product, None
        product, moved = self._normal(ahead) if known is None else known, np.empty_like(ahead)
        now = ahead, product, self._coasted
        arrays: tuple[np.ndarray, ...] = *now, *(self._last or now)[:2], self._target, moved
        squared, mixed, size = _in_parts(_move, arrays, self.step)
        # The curvature along the last move is squared / mixed, unless that move is lost in rounding.
        stable = (self._inertia or Inertia(1, 1)).longest_step
        if mixed > 1e-9 * size and self.step * squared > _TOO_LONG * stable * mixed:
            self.step = _SHORTENED * stable * float(mixed / squared)
            _in_parts(_move, arrays, self.step)
        estimate = np.ascontiguousarray(prior.shrink(moved, threshold), np.complex64)
        if estimate.shape != moved.shape:
            raise KsteerError(f"the prior turned images of shape {moved.shape} into {estimate.shape}")
        rising = min((self.count + 1) / (self.count + 4), self._most_momentum)
        self._last, self._coasted, self._ahead = now, np.empty_like(ahead), np.empty_like(ahead)
        arrays = estimate, self.estimate, self._coasted, self._ahead
        squared, self.energy = _in_parts(_extrapolate, arrays, *(self._inertia or (rising, rising)))
        change = math.sqrt(squared / self.energy) if self.energy > 0 else 0.0
        if self._inexact and change > self._change:
            self._most_momentum *= _DAMPING
        self.estimate, self._change, self.threshold = estimate, change, threshold
        self.count += 1
        return change

    def holding_offset(self) -> np.ndarray:
        """What must be added to the target for the estimate to be an exact fixed point of the last step."""
        _, product, coasted = self._last
        return (coasted - self.estimate) * np.float32(1 / self.step) + self._normal(self.estimate) - product


def _in_parts(kernel: Fused, arrays: tuple[np.ndarray, ...], *factors: float) -> list[float]:
    """The sums that a kernel returns, over all threads' parts of the arrays."""
    flat = [flat_parts(array) for array in arrays]
    parts = split(len(flat[0]), free_pixels(arrays[0].size // 2))
    if len(parts) == 1:
        return kernel(*map(np.float32, factors), *flat)
    sums = run_parallel(
        lambda part: kernel(*map(np.float32, factors), *(array[part] for array in flat)), parts
    )
    return [float(sum(values)) for values in zip(*sums, strict=True)]


@Fused
def _move(
    step: float,
    point: np.ndarray,
    product: np.ndarray,
    coasted: np.ndarray,
    old_point: np.ndarray,
    old_product: np.ndarray,
    target: np.ndarray,
    moved: np.ndarray,
) -> tuple[Any, Any, Any]:
    """The gradient step. Returns |N d|² and dᴴ N d along the last move d, and |N x|²."""
    squared = mixed = size = np.float32(0)
    for i in lanes(len(point)):
        difference = product[i] - old_product[i]
        squared += summed(difference * difference)
        mixed += summed(difference * (point[i] - old_point[i]))
        size += summed(product[i] * product[i])
        moved[i] = coasted[i] + step * (target[i] - product[i])
    return squared, mixed, size


@Fused
def _extrapolate(
    momentum: float,
    lookahead: float,
    new: np.ndarray,
    old: np.ndarray,
    coasted: np.ndarray,
    ahead: np.ndarray,
) -> tuple[Any, Any]:
    change = size = np.float32(0)
    for i in lanes(len(new)):
        difference = new[i] - old[i]
        coasted[i], ahead[i] = new[i] + momentum * difference, new[i] + lookahead * difference
        change += summed(difference * difference)
        size += summed(new[i] * new[i])
    return change, size
