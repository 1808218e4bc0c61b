"""One call from line statistics to a plan, by any of the methods."""

import time
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, SCANT_LINES
from ksteer_gadgets.algorithms.calibration.line_covariance import (
    high_enhance_weights,
    line_frequencies,
    pattern_power,
)
from ksteer_gadgets.algorithms.planners import line_selection as selection
from ksteer_gadgets.algorithms.planners.line_annealing import anneal_lines
from ksteer_gadgets.algorithms.planners.line_spread import spread_lines, strongest_peaks
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.algorithms.planners.placement import frame_offset, spread_indexes
from ksteer_gadgets.algorithms.planners.unfolding import Unfolding
from ksteer_gadgets.errors import KsteerError

LINE_METHODS = ("spread", "eq12", "anneal", "central", "random")
_MOST_ANNEALED_ROWS = 1024
_EXPLORING_SHARE = 8
"""After frame 0, one in this many of the free lines steps through the whole matrix, to find new features."""

_weights = lru_cache(maxsize=8)(high_enhance_weights)


class Pattern(NamedTuple):
    """Stripes known beforehand; see `pattern_power`."""

    period_px: float
    orientation_deg: float = 90.0
    bandwidth: float = 0.02


@dataclass(frozen=True, kw_only=True)
class LineRequest:
    count: int
    calibration: int
    method: str = "spread"
    high_enhance: float = 1.0
    pattern: Pattern | None = None
    decay_per_line: float = 0.0
    """Echo spacing over T2*, by which eq12 and anneal order the lines. Other methods keep a rising order."""
    anneal_steps: int = 500
    anneal_limit_s: float = np.inf
    seed: int = 0

    @classmethod
    def within(
        cls, rows: int, count: int | None = None, calibration: int | None = None, **others: Any
    ) -> "LineRequest":
        """A request that `rows` can meet. Counts left out follow from the matrix."""
        if count is None:
            count = min(rows, max(rows // 4, calibration or 1))
        if calibration is None and others.get("method", "spread") == "spread":
            # Only what the sensitivities need: this method widens the centre where the coils help little.
            calibration = min(max(count // 5, SCANT_LINES), AMPLE_LINES, (count + 1) // 2)
        elif calibration is None:
            calibration = (3 * count + 7) // 8
        selection.check_budget(rows, count, calibration)
        if others.get("method") == "anneal" and rows > _MOST_ANNEALED_ROWS:
            raise KsteerError(f"annealing takes at most {_MOST_ANNEALED_ROWS} rows, not {rows}; use eq12")
        return cls(count=count, calibration=calibration, **others)

    @property
    def decay(self) -> np.ndarray:
        """P: the share of its signal that the n-th line acquired keeps."""
        return np.exp(-np.minimum(self.decay_per_line * np.arange(self.count), 30))

    def anticipate(self, rows: int, frame: int) -> None:
        """Do now the part of a frame's plan that needs no data."""
        _fixed_lines(rows, self.count, self.calibration, frame)

    def rehearsal(self) -> "LineRequest":
        """A cheap request that runs the same code, for warming up."""
        return replace(self, anneal_steps=1)


def plan_lines(
    statistics: LineStatistics,
    request: LineRequest,
    *,
    coils: int = 1,
    noise: float | None = None,
    frame: int = 0,
) -> np.ndarray:
    """Exactly `request.count` different rows with the calibration lines among them, in the order to acquire.

    Args:
        noise: The part of each line's power that is noise; otherwise judged from the weakest lines.
        frame: Successive frames get different lines wherever the choice is free.
    """
    deadline_s = time.monotonic() + request.anneal_limit_s
    statistics = statistics.completed()
    rows, count, calibration = len(statistics.power), request.count, request.calibration
    selection.check_budget(rows, count, calibration)
    if request.pattern:
        statistics = _with_pattern(statistics, request.pattern)
    weights = _weights(rows, request.high_enhance)
    if request.method == "central":
        return selection.central_lines(rows, count)
    if request.method == "random":
        return selection.random_lines(rows, count, calibration, request.seed + frame)
    if request.method not in LINE_METHODS:
        raise KsteerError(f"the line method must be one of {', '.join(LINE_METHODS)}, not {request.method!r}")

    fixed = _fixed_lines(rows, count, calibration, frame)
    if request.method == "spread":
        return spread_lines(statistics, weights, count, fixed, _unfolding(statistics, coils), frame)
    power = statistics.power
    noise = max(noise or power.min() / 2, 1e-12 * power.max())

    def ordered(lines: np.ndarray) -> np.ndarray:
        if not request.decay_per_line:
            lines.sort()
            return lines
        return selection.order_under_decay(lines, statistics, weights, noise, request.decay)

    scores = selection.line_scores(statistics, weights, noise)
    scores[fixed] = np.inf
    lines = ordered(selection.best_lines(scores, count, calibration))
    if request.method == "eq12":
        return lines
    lines, _ = anneal_lines(
        statistics.matrix(),
        weights,
        lines,
        noise / request.decay**2,
        fixed=fixed,
        steps=request.anneal_steps,
        seed=request.seed,
        deadline_s=deadline_s,
    )
    return ordered(lines)


def peak_lines(statistics: LineStatistics, request: LineRequest) -> np.ndarray:
    """The lines of spectral peaks alone, strongest first."""
    statistics = (
        _with_pattern(statistics.completed(), request.pattern) if request.pattern else statistics.completed()
    )
    rows = len(statistics.power)
    return strongest_peaks(
        statistics, _weights(rows, request.high_enhance), rows // 4, selection.central_lines(rows, rows // 16)
    )


def _unfolding(statistics: LineStatistics, coils: int) -> Unfolding:
    """A source with one channel, such as a magnitude image, shows the object's outline but not the coils."""
    seen, typical = statistics.unfolding, Unfolding.typical(coils)
    if seen is None:
        return typical
    return seen if coils > 1 and seen.coils > 1 else typical._replace(fill=seen.fill)


def _with_pattern(statistics: LineStatistics, pattern: Pattern) -> LineStatistics:
    """Add stripes as strong as all of the object's detail together, since they are what is looked for."""
    rows = len(statistics.power)
    detail = statistics.power[np.abs(line_frequencies(rows)) > 0.03].sum()
    band = statistics.band.copy()
    band[0] += detail * pattern_power(rows, *pattern)
    return replace(statistics, band=band)


@lru_cache(maxsize=8)
def _fixed_lines(rows: int, count: int, calibration: int, frame: int) -> np.ndarray:
    """The calibration lines, and after frame 0 a few others in turn, so that change anywhere is noticed."""
    centre = selection.central_lines(rows, calibration)
    if not frame:
        return centre
    others = np.delete(np.arange(rows), centre)
    exploring = spread_indexes(
        np.ones(len(others)), (count - calibration) // _EXPLORING_SHARE, frame_offset(frame)
    )
    return np.concatenate([centre, others[exploring]])
