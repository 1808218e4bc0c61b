"""Minimising Eq. 4, and the passes that find its orders."""

import math
from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.descent import Descent
from ksteer_gadgets.algorithms.focuss import continuation
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.focuss.temporal import temporal_steps, threshold_decay
from ksteer_gadgets.algorithms.series_encoding import Series
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.order_estimates import centre_images
from ksteer_gadgets.algorithms.stcr.orders import COLUMNS, ROWS, TIME, Orders
from ksteer_gadgets.algorithms.stcr.variation import TotalVariation
from ksteer_gadgets.algorithms.stopping import Outcome, run_steps

# Weights, as shares of the images' bright level or of their noise.
_FIRST_WEIGHT = 0.15
_LEAST_WEIGHT = 0.001
_NOISE_WEIGHT = 0.2
_SPATIAL_SHARE = 0.5
_PACE = continuation.Pace(decay=0.9, tolerance=2e-3)
_DUAL_STEPS = 2
_MOST_ITERATIONS = 80
# The low-rank estimate gets as many steps as its threshold needs to fall this far.
_ESTIMATE_FALL = 2e-3


class Solver:
    """Runs passes on one series, counting their steps against one deadline."""

    def __init__(self, series: Series, options: StcrOptions, deadline_s: float | None = None) -> None:
        self._series, self._options, self._deadline_s = series, options, deadline_s
        self._total = Outcome(series.encoding.target)

    def solve(self, source: str, training: np.ndarray | None = None) -> Outcome:
        """The images with orders from `source`, any but "auto"."""
        self.minimise(*self.find_orders(source, training))
        return self._total

    def find_orders(
        self, source: str, training: np.ndarray | None = None
    ) -> tuple[Orders, np.ndarray | None]:
        """The orders, and the images they came from if those fit the data well enough to start from."""
        shape = self._series.encoding.target.shape
        if source == "none":
            return Orders.natural(shape), None
        if source == "training" and training is not None:
            axes = (TIME, ROWS, COLUMNS) if len(training) > 1 else (ROWS, COLUMNS)
            return Orders.sorting(shape, dict.fromkeys(axes, training)), None
        if source == "centre":
            # The paper's two steps: only time is reordered, by the centre lines, and then space too.
            blurred = centre_images(self._series.encoding)
            first = self.minimise(Orders.sorting(shape, {TIME: blurred}))
            return Orders.sorting(shape, {TIME: blurred, ROWS: first, COLUMNS: first}), first
        if source == "earlier-pass":
            estimate = self.minimise(Orders.natural(shape))
        else:
            steps = temporal_steps(
                self._series, FocussOptions(strength=self._options.strength), low_rank=True
            )
            estimate = self._run(steps, round(math.log(_ESTIMATE_FALL, threshold_decay(self._series))))
        return Orders.sorting(shape, dict.fromkeys((TIME, ROWS, COLUMNS), estimate)), estimate

    def minimise(self, orders: Orders, start: np.ndarray | None = None) -> np.ndarray:
        series, options, variation = self._series, self._options, TotalVariation(orders)
        encoding = series.encoding

        def shrink(images: np.ndarray, weight: float) -> np.ndarray:
            return variation.shrink(
                images, options.temporal_strength * weight, _SPATIAL_SHARE * weight, _DUAL_STEPS
            )

        weight = options.strength * math.hypot(_LEAST_WEIGHT * series.level, _NOISE_WEIGHT * series.noise_std)
        first_weight = _FIRST_WEIGHT * series.level if start is None else weight
        descent = Descent(
            encoding.normal,
            encoding.target,
            np.zeros_like(encoding.target) if start is None else start,
            inexact=True,
        )
        pace = _PACE if options.iterations is None else _PACE._replace(tolerance=0)
        return self._run(continuation.settle(descent, shrink, first_weight, weight, pace), _MOST_ITERATIONS)

    def _run(self, steps: Iterator[np.ndarray], limit: int) -> np.ndarray:
        total = self._total
        outcome = run_steps(steps, total.image, self._options.iterations or limit, self._deadline_s)
        self._total = Outcome(
            outcome.image, total.iterations + outcome.iterations, total.cut_short or outcome.cut_short
        )
        return outcome.image
