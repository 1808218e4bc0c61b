"""Turns a wanted sampling density into evenly spread positions."""

from functools import lru_cache

import numpy as np

GOLDEN_FRACTION = (5**0.5 - 1) / 2


def frame_offset(frame: int) -> float:
    """A shift from 0 to 1 that puts each frame's readouts between those of the frames before."""
    return (0.5 + frame * GOLDEN_FRACTION) % 1


def fill_to_total(wish: np.ndarray, total: float, most: float) -> np.ndarray:
    """min(most, gain * wish), with the gain that makes the sum `total`. `wish` must be positive."""
    remaining = np.sort(wish).cumsum()[::-1]
    # Each guess at how many entries are clipped gives a lower bound; the right guess gives the gain.
    gain = ((total - most * np.arange(len(wish))) / remaining).max()
    return np.minimum(most, gain * wish)


def quantile_positions(density: np.ndarray, count: int, offset: float) -> np.ndarray:
    """`count` rising positions from 0 to len(density), with equal shares of the density between them."""
    cumulative = np.zeros(len(density) + 1)
    density.cumsum(out=cumulative[1:])
    shares = (np.arange(count) + offset) * (cumulative[-1] / count)
    return np.interp(shares, cumulative, np.arange(len(cumulative), dtype=float))


def spread_indexes(wish: np.ndarray, count: int, offset: float, most: float = 1.0) -> np.ndarray:
    """Exactly `count` different indexes into `wish`, rising, at a density that follows it up to `most`."""
    if not count:
        return np.empty(0, int)
    density = fill_to_total(wish, count, max(most, count / len(wish)))
    steps = np.arange(count)
    skipped = quantile_positions(density, count, offset).astype(int) - steps
    # Where the density is 1, rounding could put two positions into one cell.
    return np.minimum(np.maximum.accumulate(skipped), len(wish) - count) + steps


@lru_cache(maxsize=8)
def progressive_order(count: int) -> np.ndarray:
    """A permutation of `count` points on a circle, every prefix of which is spread all round it."""
    return np.argsort(np.argsort(np.arange(count) * GOLDEN_FRACTION % 1))
