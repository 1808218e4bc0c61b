"""Spatial and temporal total variation along any orders (Adluru and DiBella's Eq. 4), as fused kernels."""

import numba
import numpy as np

from ksteer_gadgets.algorithms.parallel import run_parallel, split
from ksteer_gadgets.algorithms.stcr.orders import COLUMNS, ROWS, TIME, Orders

_PIXELS_WORTH_A_THREAD = 40_000
# The differences have a squared norm below 12, and the step must stay below 2 over that.
_DUAL_STEP = np.float32(1 / 8)

_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


class TotalVariation:
    """The proximal map, by steps on its dual. The dual is kept, so each call goes on from the last."""

    def __init__(self, orders: Orders) -> None:
        self._orders = orders
        self._dual = np.zeros(orders.following.shape, np.float32)
        count = len(orders.following[TIME]) // 2
        parts = split(count) if count >= _PIXELS_WORTH_A_THREAD else [slice(0, count)]
        self._parts = [(2 * part.start, 2 * part.stop) for part in parts]

    def shrink(
        self, images: np.ndarray, temporal_weight: float, spatial_weight: float, steps: int = 1
    ) -> np.ndarray:
        results = np.empty_like(images)
        source, target = images.reshape(-1).view(np.float32), results.reshape(-1).view(np.float32)
        orders, dual, weights = self._orders, self._dual, (float(temporal_weight), float(spatial_weight))
        for step in range(steps + 1):
            if step:
                run_parallel(
                    lambda part: _ascend(target, orders.following, dual, *weights, *part), self._parts
                )
            run_parallel(
                lambda part: _subtract_adjoint(source, orders.preceding, dual, target, *part), self._parts
            )
        return results

    def norms(self, images: np.ndarray) -> tuple[float, float]:
        """The temporal and the spatial variation."""
        values = np.ascontiguousarray(images, np.complex64).reshape(-1).view(np.float32)
        energies = np.square(values[self._orders.following] - values).reshape(3, -1, 2).sum(axis=-1)
        return float(np.sqrt(energies[TIME]).sum()), float(np.sqrt(energies[ROWS] + energies[COLUMNS]).sum())


@_compiled
def _subtract_adjoint(
    source: np.ndarray, preceding: np.ndarray, dual: np.ndarray, target: np.ndarray, start: int, stop: int
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        total = source[i]
        for axis in range(3):
            total += dual[axis, i] - dual[axis, preceding[axis, i]]
        target[i] = total


@_compiled
def _ascend(
    values: np.ndarray,
    following: np.ndarray,
    dual: np.ndarray,
    temporal_weight: float,
    spatial_weight: float,
    start: int,
    stop: int,
) -> None:
    """Add the differences to the dual, and clip each pixel's temporal and spatial part to its weight."""
    for axis in range(3):
        own, neighbours, sums = values[start:stop], following[axis, start:stop], dual[axis, start:stop]
        for i in range(len(own)):
            sums[i] += _DUAL_STEP * (values[neighbours[i]] - own[i])
    time, rows, columns = dual[TIME, start:stop], dual[ROWS, start:stop], dual[COLUMNS, start:stop]
    temporal, spatial, tiny = np.float32(temporal_weight), np.float32(spatial_weight), np.float32(1e-20)
    for pixel in range(len(time) // 2):
        real, imaginary = 2 * pixel, 2 * pixel + 1
        size = np.sqrt(time[real] * time[real] + time[imaginary] * time[imaginary])
        share = temporal / (max(size, temporal) + tiny)
        time[real] *= share
        time[imaginary] *= share
    for pixel in range(len(time) // 2):
        real, imaginary = 2 * pixel, 2 * pixel + 1
        a, b, c, d = rows[real], rows[imaginary], columns[real], columns[imaginary]
        share = spatial / (max(np.sqrt(a * a + b * b + c * c + d * d), spatial) + tiny)
        rows[real], rows[imaginary], columns[real], columns[imaginary] = (
            a * share,
            b * share,
            c * share,
            d * share,
        )
