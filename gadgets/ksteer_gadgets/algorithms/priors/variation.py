"""Spatial and temporal total variation along any orders (Adluru and DiBella's Eq. 4), as fused kernels."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import flat_parts
from ksteer_gadgets.algorithms.compute.fused import compiled
from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.priors.orders import TIME, Orders


class TotalVariation:
    """The proximal map, by `steps` on its dual. The dual is kept, so each call goes on from the last.

    The two `shares` of the threshold weigh the temporal and the spatial variation.
    """

    def __init__(self, orders: Orders, shares: tuple[float, float] = (1, 1), steps: int = 2) -> None:
        self._orders, self._shares, self._steps = orders, shares, steps
        # As tuples, the axes' number is known to the compiler.
        self._dual = tuple(np.zeros(orders.following.shape, np.float32))

    def shrink(self, images: np.ndarray, threshold: float) -> np.ndarray:
        results = np.empty_like(images)
        source, target, dual = flat_parts(images), flat_parts(results), self._dual
        following, preceding = tuple(self._orders.following), tuple(self._orders.preceding)
        weights = np.multiply(self._shares, threshold, dtype=np.float32)
        parts = [(2 * part.start, 2 * part.stop) for part in split(images.size, images.size)]
        for step in range(self._steps + 1):
            if step:
                run_parallel(lambda part: _ascend(target, following, dual, weights, *part), parts)
            run_parallel(lambda part: _subtract_adjoint(source, preceding, dual, target, *part), parts)
        return results

    def norms(self, images: np.ndarray) -> tuple[float, float]:
        """The temporal and the spatial variation."""
        values, following = flat_parts(np.ascontiguousarray(images, np.complex64)), self._orders.following
        energies = np.square(values[following] - values).reshape(len(following), -1, 2).sum(axis=-1)
        return float(np.sqrt(energies[TIME]).sum()), float(np.sqrt(energies[1:].sum(axis=0)).sum())


@compiled
def _subtract_adjoint(
    source: np.ndarray, preceding: tuple, dual: tuple, target: np.ndarray, start: int, stop: int
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        total = source[i]
        for axis in range(len(dual)):
            total += dual[axis][i] - dual[axis][preceding[axis][i]]
        target[i] = total


@compiled
def _ascend(
    values: np.ndarray, following: tuple, dual: tuple, weights: np.ndarray, start: int, stop: int
) -> None:
    """Add the differences to the dual, and clip each pixel's temporal and spatial part to its weight."""
    # Each axis adds 4 to the differences' squared norm, and the step must stay below 2 over that.
    step = np.float32(1.5 / (4 * len(dual)))
    for axis in range(len(dual)):
        own, neighbours, sums = values[start:stop], following[axis][start:stop], dual[axis][start:stop]
        for i in range(len(own)):
            sums[i] += step * (values[neighbours[i]] - own[i])
    _clip(dual[:1], weights[0], start, stop)
    _clip(dual[1:], weights[1], start, stop)


@compiled
def _clip(parts: tuple, weight: float, start: int, stop: int) -> None:
    for pixel in range(np.uint64(start // 2), np.uint64(stop // 2)):
        real, imaginary, energy = pixel + pixel, pixel + pixel + np.uint64(1), np.float32(0)
        for part in parts:
            energy += part[real] * part[real] + part[imaginary] * part[imaginary]
        share = weight / (max(np.sqrt(energy), weight) + np.float32(1e-20))
        for part in parts:
            part[real] *= share
            part[imaginary] *= share
