"""ksteer's default lines: spectral peaks in full, and the rest where POCS cannot infer them.

Eq. 12 suits a linear extrapolator, and spends its lines on one solid central block. POCS also knows
the coils, the smooth phase and that edges are sparse, so it does better with lines spread further out.
"""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics, running_median
from ksteer_gadgets.algorithms.planners.placement import GOLDEN_FRACTION, frame_offset, spread_indexes


class _Spread(NamedTuple):
    falloff: float
    """The density of lines falls as this power of the distance from the echo."""
    densest: float
    """Of a line and its mirror image together."""
    run: float
    """About this many lines in a row go to the same side of the echo."""


# Several coils unfold short, even gaps. One coil relies on conjugate symmetry, and runs of lines keep that
# usable when the object's phase shifts the echo by a line.
_ONE_COIL = _Spread(4.0, 1.0, 3.5)
_TWO_OR_THREE_COILS = _Spread(2.6, 1.0, 2.0)
_MANY_COILS = _Spread(2.0, 0.75, 1.6)

_SMOOTH_PHASE = 0.65
"""The conjugate symmetry (see `realness`) above which one side of k-space is inferred from the other."""
_UNKNOWN_REALNESS = 0.3
"""With no evidence, assume a rough phase, so that both sides of k-space are acquired."""
_STRONG_SHARE, _MOST_FOR_ECHO = 1.5e-3, 0.6
"""The energy share that marks a line as part of a B0-broadened echo; the most free lines to give to those."""
_ECHO_REACH = 8
_PEAK_FOOT = 1.25
"""Power, over the trend, down to which a peak's flanks belong to it."""
_LEAST_PEAK = 0.2
"""Weighted power of a peak's line, over that of the plain lines which it would displace."""
_MOST_FOR_PEAKS = 0.6
"""The largest share of the free lines that goes to spectral peaks."""


def spread_lines(
    statistics: LineStatistics, weights: np.ndarray, count: int, fixed: np.ndarray, coils: int, frame: int = 0
) -> np.ndarray:
    """`count` rising lines that include `fixed`."""
    spread = _ONE_COIL if coils < 2 else _TWO_OR_THREE_COILS if coils < 4 else _MANY_COILS
    rows = np.arange(len(weights))
    mirrors = _twice_echo_row(statistics.power) - rows
    distances = np.abs(rows - mirrors) // 2
    taken = np.zeros(len(rows), bool)
    taken[fixed] = True
    realness = _UNKNOWN_REALNESS if statistics.realness is None else statistics.realness
    if statistics.realness is not None and realness < _SMOOTH_PHASE:
        taken[_strong_lines(statistics.power * ~taken / statistics.power.sum(), count - len(fixed))] = True
    taken[strongest_peaks(statistics, weights, count, np.flatnonzero(taken))] = True
    wish = weights**2 / (distances + 0.5) ** spread.falloff
    offset = frame_offset(frame)
    if realness < _SMOOTH_PHASE:
        # From real slices: the share of the lines in a solid centre, and the falloff and density of the rest.
        shape = (0.4, 2, 0.5) if coils > 1 else (0.75 - 0.7 * realness, 5 - 4 * realness, 0.6)
        return _two_sided(taken, weights, np.abs(rows - mirrors) / 2, count, shape, offset)

    # With a smooth phase k-space is conjugate symmetric, so each distance from the echo is acquired once.
    upper = np.flatnonzero((rows > mirrors) & (mirrors >= 0) & ~taken & ~taken.take(mirrors, mode="clip"))
    singles = min(count - int(np.count_nonzero(taken)), len(upper))
    upper = upper[spread_indexes(wish[upper], singles, offset, spread.densest)]
    taken[np.where(_sides(singles, spread.run, frame), mirrors[upper], upper)] = True

    if left := count - int(np.count_nonzero(taken)):
        others = np.flatnonzero(~taken)
        taken[others[spread_indexes(wish[others], left, offset)]] = True
    return np.flatnonzero(taken)


def _strong_lines(shares: np.ndarray, room: int) -> np.ndarray:
    """The lines of an echo that B0 has broadened. Each holds some region's signal, so they precede peaks."""
    strongest = np.argsort(-shares)[: round(_MOST_FOR_ECHO * room)]
    return strongest[shares[strongest] > _STRONG_SHARE]


def _two_sided(
    taken: np.ndarray,
    weights: np.ndarray,
    distances: np.ndarray,
    count: int,
    shape: tuple[float, float, float],
    offset: float,
) -> np.ndarray:
    """Where fat or B0 roughens the phase, each region has its echo on another row, and a gap leaves it dark.

    So the centre is solid, and the other lines thin out on both sides of it.
    """
    core, falloff, densest = shape
    others = np.flatnonzero(~taken)
    peaks = np.count_nonzero(taken & (distances > count / 2))
    solid = max(round(core * (count - peaks)) - np.count_nonzero(taken) + peaks, 0)
    taken[others[np.argsort(distances[others], kind="stable")[:solid]]] = True
    others = np.flatnonzero(~taken)
    wish = weights[others] ** 2 / (distances[others] + 0.5) ** falloff
    taken[others[spread_indexes(wish, count - int(np.count_nonzero(taken)), offset, densest)]] = True
    return np.flatnonzero(taken)


def strongest_peaks(
    statistics: LineStatistics, weights: np.ndarray, count: int, fixed: np.ndarray
) -> np.ndarray:
    """The lines, beyond the `fixed` ones, that a plan of `count` lines gives to spectral peaks."""
    distances = np.abs(2 * np.arange(len(weights)) - _twice_echo_row(statistics.power)) // 2
    excess = _peak_excess(statistics, weights, distances, count)
    excess[fixed] = 0
    return np.argsort(-excess, kind="stable")[
        : min(np.count_nonzero(excess), round(_MOST_FOR_PEAKS * (count - len(fixed))))
    ]


def _twice_echo_row(power: np.ndarray) -> int:
    """A phase ramp across the object moves the echo off the central row, by half rows too."""
    near = np.arange(
        max(len(power) // 2 - _ECHO_REACH, 0), min(len(power) // 2 + _ECHO_REACH + 1, len(power))
    )
    return round(2 * (power[near] @ near) / power[near].sum())


def _sides(count: int, run: float, frame: int) -> np.ndarray:
    """Runs of uneven length: even ones would alias as sharply as regular undersampling does."""
    steps = np.arange(count)
    lengths = run + 1.2 * min(run, 2 * (run - 1)) * ((steps + frame) * GOLDEN_FRACTION % 1 - 0.5)
    return (np.searchsorted(np.cumsum(lengths), steps + 0.5) + frame) % 2


def _peak_excess(
    statistics: LineStatistics, weights: np.ndarray, distances: np.ndarray, count: int
) -> np.ndarray:
    """Weighted power above the spectrum's steady fall, on the lines of peaks that chance does not explain."""
    power = statistics.power
    folded = np.bincount(distances, power) / np.bincount(distances)
    trend = np.minimum.accumulate(running_median(folded, min(len(power) // 6, 64) | 1))
    plain = trend[distances]
    raised = power > _PEAK_FOOT * plain
    summits = power > (_PEAK_FOOT + 8 / np.sqrt(statistics.samples or len(power))) * plain
    hills = np.cumsum(~raised)
    in_peak = raised & (np.bincount(hills, summits) > 0)[hills]
    excess = (power - plain) * weights**2
    return excess * (in_peak & (excess > _LEAST_PEAK * trend[min(2 * count // 3, len(trend) - 1)]))
