"""Which lines to acquire, and in what order, given the statistics of the lines."""

from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.calibration.line_covariance import lag_taper
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.errors import KsteerError


def check_budget(rows: int, count: int, calibration: int) -> None:
    if not 1 <= count <= rows:
        raise KsteerError(f"cannot plan {count} lines in a matrix of {rows} rows")
    if calibration > count:
        raise KsteerError(f"cannot fit {calibration} calibration lines into a plan of {count} lines")


def central_lines(rows: int, count: int) -> np.ndarray:
    return np.arange(count) + rows // 2 - count // 2


def random_lines(rows: int, count: int, calibration: int, seed: int = 0) -> np.ndarray:
    """Variable-density random lines, the usual fixed pattern of compressed sensing."""
    distance = np.abs(np.arange(rows) - rows // 2) / (rows // 2 + 1)
    # The largest after Gumbel noise are a draw without replacement, with odds (1 - distance)⁴.
    return best_lines(
        4 * np.log1p(-distance) + np.random.default_rng(seed).gumbel(size=rows), count, calibration
    )


def best_lines(scores: np.ndarray, count: int, calibration: int) -> np.ndarray:
    """The calibration lines and the highest scoring of the others, rising."""
    check_budget(len(scores), count, calibration)
    ranks = -scores
    first = len(scores) // 2 - calibration // 2
    ranks[first : first + calibration] = -np.inf
    lines = ranks.argsort(kind="stable")[:count]
    lines.sort()
    return lines


def explained_energy(statistics: LineStatistics, weights: np.ndarray) -> np.ndarray:
    """b in Eq. 12: the diagonal of R W² R."""
    lags, rows = statistics.band.shape
    taper, after = _band_neighbours(lags, rows)
    squares = taper * (statistics.band.real**2 + statistics.band.imag**2)
    # An entry of the band joins a line to a later one, and counts for both.
    weighted = weights**2
    return (squares * weighted[after]).sum(axis=0) + np.bincount(
        after[1:].ravel(), (squares[1:] * weighted).ravel(), rows
    )


@lru_cache(maxsize=8)
def _band_neighbours(lags: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared taper by lag, and the later line of each entry; entries past the end are zero."""
    lag = np.arange(lags)[:, None]
    return lag_taper(lag, lags - 1) ** 2, np.minimum(np.arange(rows) + lag, rows - 1)


def line_scores(statistics: LineStatistics, weights: np.ndarray, noise: float) -> np.ndarray:
    """b / a in Eq. 12: the weighted error that each line would remove if it were the only one."""
    return explained_energy(statistics, weights) / (statistics.power + noise)


def order_under_decay(
    lines: np.ndarray, statistics: LineStatistics, weights: np.ndarray, noise: float, decay: np.ndarray
) -> np.ndarray:
    """The order that maximises Eq. 11, where the n-th line acquired keeps `decay[n]` of its signal."""
    from scipy.optimize import linear_sum_assignment

    power = statistics.power[lines, None]
    lost = explained_energy(statistics, weights)[lines, None] / power * noise / (power * decay**2 + noise)
    _, places = linear_sum_assignment(lost / lost.max())
    return lines[np.argsort(places)]
