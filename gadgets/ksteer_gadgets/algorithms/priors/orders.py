"""The orders in which total variation visits the pixels of a series (frame, set, *spatial)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import compiled
from ksteer_gadgets.algorithms.compute.threads import run_parallel

TIME, ROWS, COLUMNS = 0, -2, -1


@dataclass(frozen=True)
class Orders:
    """Along time and each spatial axis, every value's neighbours, as indexes into the flat float32 view.

    Real and imaginary parts have their own orders. Both arrays are uint32 (axis, value).
    """

    following: np.ndarray
    """The last value of an order is followed by itself, so its difference is zero."""
    preceding: np.ndarray
    """The first value of an order is preceded by the last, whose difference is zero."""

    @classmethod
    def sorting(cls, shape: tuple[int, ...], estimates: Mapping[int, np.ndarray]) -> "Orders":
        """Along each axis, the orders that make its estimate monotonic; without one, the natural ones."""
        orders = cls(*np.empty((2, len(shape) - 1, 2 * math.prod(shape)), np.uint32))

        def link(axis: int) -> None:
            grouped = math.prod(shape[:axis]), shape[axis], 2 * math.prod(shape[axis:][1:])
            if axis in estimates:
                values = np.ascontiguousarray(np.broadcast_to(estimates[axis], shape), np.complex64)
                keys = _sort_keys(values.view(np.uint32).reshape(grouped))
                keys.sort(axis=-1)
            else:
                keys = np.arange(shape[axis], dtype=np.uint32)[None]
            _link(keys, orders.following[axis].reshape(grouped), orders.preceding[axis].reshape(grouped))

        run_parallel(link, range(2 - len(shape), 1))
        return orders


@partial(compiled, fastmath=False)
def _position_mask(length: int) -> np.uint32:
    mask = 1
    while mask < length - 1:
        mask = 2 * mask + 1
    return np.uint32(mask)


@partial(compiled, fastmath=False)
def _sort_keys(bits: np.ndarray) -> np.ndarray:
    """(chain, position) from float bits (outer, position, inner): integers that sort as the floats do.

    Their lowest bits hold the position, so that a plain sort, much quicker than argsort, gives the order.
    """
    outer, length, inner = bits.shape
    keys = np.empty((outer * inner, length), np.uint32)
    mask, sign = _position_mask(length), np.uint32(1 << 31)
    for block in range(outer):
        for offset in range(inner):
            for position in range(length):
                value = bits[block, position, offset]
                ordered = value ^ (np.uint32(0xFFFFFFFF) if value & sign else sign)
                keys[block * inner + offset, position] = ordered & ~mask | position
    return keys


@partial(compiled, fastmath=False)
def _link(keys: np.ndarray, following: np.ndarray, preceding: np.ndarray) -> None:
    """Turn each chain's sorted keys, or a single row for all chains, into links."""
    outer, length, inner = following.shape
    mask = _position_mask(length)
    for block in range(outer):
        for offset in range(inner):
            chain, first = keys[(block * inner + offset) % len(keys)], block * length * inner + offset
            before = chain[length - 1] & mask
            for key in chain:
                position = key & mask
                preceding[block, position, offset] = first + before * inner
                following[block, before, offset] = first + position * inner
                before = position
            following[block, before, offset] = first + before * inner
