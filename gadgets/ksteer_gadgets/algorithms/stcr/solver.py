"""Minimising Eq. 4, and the passes that find its orders."""

import math
from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries
from ksteer_gadgets.algorithms.priors.orders import TIME, Orders
from ksteer_gadgets.algorithms.priors.temporal import TemporalComponents
from ksteer_gadgets.algorithms.priors.variation import TotalVariation
from ksteer_gadgets.algorithms.priors.wavelets import Wavelets
from ksteer_gadgets.algorithms.solvers.continuation import Pace, settle
from ksteer_gadgets.algorithms.solvers.descent import Descent
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.order_estimates import centre_images

# Weights, as shares of the images' bright level or of their noise, fitted on cine and diffusion series.
_FIRST_WEIGHT, _LEAST_WEIGHT = 0.15, 0.001
_NOISE_WEIGHTS = (0.2, 0.9)
"""For weak and for strong noise, with the mean of both where the noise is `_MIDWAY_NOISE` of the level."""
_MIDWAY_NOISE = 0.035
_SPATIAL_SHARE = 0.5
_PACE = Pace(decay=0.9, tolerance=2e-3)
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 80
# The low-rank estimate gets as many steps as its threshold needs to fall this far.
_ESTIMATE_FALL = 2e-3


def _last_weight(level: float, noise_std: float) -> float:
    """As noise nears the size of the details, the best weight rises faster than the noise does."""
    heaviness = noise_std / ((noise_std + _MIDWAY_NOISE * level) or 1)
    return math.hypot(_LEAST_WEIGHT * level, float(np.interp(heaviness, (0, 1), _NOISE_WEIGHTS)) * noise_std)


class Solver:
    """Runs passes on one series, counting their steps against one deadline."""

    def __init__(
        self, prepared: PreparedSeries, options: StcrOptions, deadline_s: float | None = None
    ) -> None:
        self._prepared, self._options, self._deadline_s = prepared, options, deadline_s
        self._normal, self._target = prepared.series.operator.normal, prepared.series.target
        self._total = Outcome(self._target)

    def solve(self, source: str, training: np.ndarray | None = None) -> Outcome:
        """The images with orders from `source`, any but "auto"."""
        self.minimise(*self.find_orders(source, training))
        return self._total

    def find_orders(
        self, source: str, training: np.ndarray | None = None
    ) -> tuple[Orders, np.ndarray | None]:
        """The orders, and the images they came from if those fit the data well enough to start from."""
        shape, space = self._target.shape, range(2 - self._target.ndim, 0)
        if source == "none":
            return Orders.sorting(shape, {}), None
        if source == "training" and training is not None:
            return Orders.sorting(
                shape, dict.fromkeys((TIME, *space) if len(training) > 1 else space, training)
            ), None
        if source == "centre":
            # The paper's two steps: only time is reordered, by the centre lines, and then space too.
            in_time = {TIME: centre_images(self._prepared.series)}
            first = self.minimise(Orders.sorting(shape, in_time))
            return Orders.sorting(shape, in_time | dict.fromkeys(space, first)), first
        estimate = self.minimise(Orders.sorting(shape, {})) if source == "earlier-pass" else self._low_rank()
        return Orders.sorting(shape, dict.fromkeys((TIME, *space), estimate)), estimate

    def minimise(self, orders: Orders, start: np.ndarray | None = None) -> np.ndarray:
        prepared, options, target = self._prepared, self._options, self._target
        prior = TotalVariation(orders, (options.temporal_strength, _SPATIAL_SHARE))
        weight = options.strength * _last_weight(prepared.level, prepared.noise_std)
        first_weight = _FIRST_WEIGHT * prepared.level if start is None else weight
        descent = Descent(
            self._normal, target, np.zeros_like(target) if start is None else start, inexact=True
        )
        pace = _PACE if options.iterations is None else _PACE._replace(tolerance=0)
        return self._run(settle(descent, prior, first_weight, weight, pace), _MOST_ITERATIONS)

    def _low_rank(self) -> np.ndarray:
        prepared, target, decay = self._prepared, self._target, self._prepared.component_decay()
        prior = TemporalComponents(Wavelets(target.ndim - 2), len(target), low_rank=True)
        descent, thresholds = (
            Descent(self._normal, target, 0 * target),
            prepared.component_thresholds(self._options.strength),
        )
        steps = settle(descent, prior, *thresholds, _PACE._replace(decay=decay))
        return self._run(steps, round(math.log(_ESTIMATE_FALL, decay)))

    def _run(self, steps: Iterator[np.ndarray], limit: int) -> np.ndarray:
        total = self._total
        last = run_steps(
            steps, total.image, self._options.iterations or limit, self._deadline_s, _FEWEST_ITERATIONS
        )
        self._total = Outcome(
            last.image, total.iterations + last.iterations, total.cut_short or last.cut_short
        )
        return last.image
