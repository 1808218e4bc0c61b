"""ksteer's default lines: spectral peaks in full, and the rest where POCS cannot infer them.

Eq. 12 suits a linear extrapolator, and spends its lines on one solid central block. POCS also knows
the coils, the smooth phase and that edges are sparse, so it does better with lines spread further out.
"""

from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.calibration.line_covariance import high_enhance_weights
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics, running_median
from ksteer_gadgets.algorithms.planners.placement import GOLDEN_FRACTION, frame_offset, spread_indexes
from ksteer_gadgets.algorithms.planners.unfolding import USUAL_FILL, Unfolding

# The density of lines follows a power of the spectrum. These numbers gave the least error on real slices.
_LONE_EXPONENT = 1.4
"""That power for one coil, in a field of view that the object fills."""
_UNFOLDED_EXPONENT, _EVEN_UP_TO = 0.7, 2.4
"""With many coils it is 0 (even gaps) up to this acceleration, and then rises towards the first number."""
_MEASURED_SHARE = 0.8
"""The weight of the measured spectrum against an edge's 1 / ky², which a noisy source cannot flatten."""
_SOLID_SHARE, _SOLID_PER_ROUGHNESS = 0.375, 0.45
"""The share of one coil's lines that form a solid centre, and its growth as the phase gets rougher."""
_DENSEST = 0.6
"""Beyond that centre, where both sides are acquired."""
_LONGEST_RUN = 3.5
"""One coil takes this many lines in a row on one side, so that a shifted echo leaves the symmetry usable."""

_SMOOTH_PHASE = 0.75
"""The conjugate symmetry (see `realness`) above which one side of k-space is inferred from the other."""
_UNKNOWN_REALNESS = 0.3
"""With no evidence, assume a rough phase, so that both sides of k-space are acquired."""
_AMPLY_UNFOLDED = 0.2
"""Below this helplessness, lines that alternate between the sides suit any phase."""
_STRONG_SHARES, _MOST_FOR_ECHO = (0.03, 1.5e-3), 0.6
"""A line's share of the energy in a B0-broadened echo, with many coils and one; the most lines for those."""
_WIDE_FILL = 0.65
"""A narrower object has correlated neighbouring lines, and does without some of the strong ones."""
_ECHO_REACH = 8
_PEAK_FOOT = 1.25
"""Power, over the trend, down to which a peak's flanks belong to it."""
_LEAST_PEAK = 0.2
"""Weighted power of a peak's line, over that of the plain lines which it would displace."""
_MOST_FOR_PEAKS = 0.6
"""The largest share of the free lines that goes to spectral peaks."""

_default_weights = lru_cache(maxsize=8)(high_enhance_weights)


def spread_lines(
    statistics: LineStatistics,
    weights: np.ndarray,
    count: int,
    fixed: np.ndarray,
    unfolding: Unfolding,
    frame: int = 0,
) -> np.ndarray:
    """`count` rising lines that include `fixed`."""
    power, rows, offset = statistics.power, np.arange(len(weights)), frame_offset(frame)
    mirrors = _twice_echo_row(power) - rows
    distances = np.abs(rows - mirrors) // 2
    trend = _trend(power, distances)
    taken = np.zeros(len(rows), bool)
    taken[fixed] = True

    def take(lines: np.ndarray) -> None:
        taken[lines[~taken[lines]][: count - np.count_nonzero(taken)]] = True

    acceleration, centre_first = len(rows) / count, np.argsort(np.abs(rows - mirrors), kind="stable")
    helpless = unfolding.helplessness(acceleration)
    realness = _UNKNOWN_REALNESS if statistics.realness is None else statistics.realness
    is_one_sided = realness >= _SMOOTH_PHASE or (statistics.realness is None and helpless < _AMPLY_UNFOLDED)
    take(centre_first[: round(helpless * _SOLID_SHARE * count)])
    # Where fat or B0 roughens the phase, each region has its echo on another row, and a gap leaves it dark.
    if statistics.realness is not None and not is_one_sided:
        lone = helpless * min(unfolding.fill / _WIDE_FILL, 1) ** 2
        least = _STRONG_SHARES[0] ** (1 - lone) * _STRONG_SHARES[1] ** lone * power.sum()
        strong = np.flatnonzero(~taken & (power > least))
        take(strong[np.argsort(-power[strong])][: round(_MOST_FOR_ECHO * (count - np.count_nonzero(taken)))])
    peaks = _peaks(statistics, weights, count, np.flatnonzero(taken), distances, trend)
    take(peaks)
    solid = _SOLID_SHARE + _SOLID_PER_ROUGHNESS * max(_SMOOTH_PHASE - 0.1 - realness, 0)
    take(centre_first[: round(helpless * solid * (count - len(peaks)))])

    spectrum = (trend[distances] / trend[0]) ** _MEASURED_SHARE / (distances + 0.5) ** (
        2 - 2 * _MEASURED_SHARE
    )
    unfolded = _UNFOLDED_EXPONENT * max(1 - _EVEN_UP_TO / acceleration, 0)
    lone = _LONE_EXPONENT * min(unfolding.fill / USUAL_FILL, 1) ** 1.5
    # The exponents were fitted with the default weight on fine detail, so only a departure from it counts.
    emphasis = weights / _default_weights(len(rows), 1.0)
    wish = (emphasis**2 * spectrum) ** (unfolded + (lone - unfolded) * helpless**2) + 1e-30
    if is_one_sided:
        # With a smooth phase k-space is conjugate symmetric, so each distance from the echo is acquired once.
        upper = np.flatnonzero((rows > mirrors) & (mirrors >= 0) & ~taken & ~taken.take(mirrors, mode="clip"))
        singles = min(count - int(np.count_nonzero(taken)), len(upper))
        upper = upper[spread_indexes(wish[upper], singles, offset)]
        run = 1 + (_LONGEST_RUN - 1) * helpless**1.5 * (statistics.realness is not None)
        take(np.where(_sides(singles, run, frame), mirrors[upper], upper))
    others = np.flatnonzero(~taken)
    take(others[spread_indexes(wish[others], count - int(np.count_nonzero(taken)), offset, _DENSEST)])
    return np.flatnonzero(taken)


def strongest_peaks(
    statistics: LineStatistics, weights: np.ndarray, count: int, fixed: np.ndarray
) -> np.ndarray:
    """The lines, beyond the `fixed` ones, that a plan of `count` lines gives to spectral peaks."""
    distances = np.abs(2 * np.arange(len(weights)) - _twice_echo_row(statistics.power)) // 2
    return _peaks(statistics, weights, count, fixed, distances, _trend(statistics.power, distances))


def _trend(power: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The spectrum's steady fall, by distance from the echo."""
    folded = np.bincount(distances, power) / np.bincount(distances)
    return np.minimum.accumulate(running_median(folded, min(len(power) // 6, 64) | 1))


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


def _peaks(
    statistics: LineStatistics,
    weights: np.ndarray,
    count: int,
    fixed: np.ndarray,
    distances: np.ndarray,
    trend: np.ndarray,
) -> np.ndarray:
    """The lines of peaks that chance does not explain, by their weighted power above the trend."""
    power = statistics.power
    plain = trend[distances]
    raised = power > _PEAK_FOOT * plain
    summits = power > (_PEAK_FOOT + 8 / np.sqrt(statistics.samples or len(power))) * plain
    hills = np.cumsum(~raised)
    in_peak = raised & (np.bincount(hills, summits) > 0)[hills]
    excess = (power - plain) * weights**2
    excess *= in_peak & (excess > _LEAST_PEAK * trend[min(2 * count // 3, len(trend) - 1)])
    excess[fixed] = 0
    most = min(np.count_nonzero(excess), round(_MOST_FOR_PEAKS * (count - len(fixed))))
    return np.argsort(-excess, kind="stable")[:most]
