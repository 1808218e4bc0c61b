"""Accelerated POCS. Where |N| ≤ 1, a gradient step of 1 is the projection onto the data."""

from collections.abc import Callable

import numpy as np

from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.algorithms.solvers.continuation import Pace, settle
from ksteer_gadgets.algorithms.solvers.descent import Descent, Inertia
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps

FIRST_THRESHOLD = 0.1
# The fastest settings tried on brain slices that did not raise the error on body slices.
_INERTIA, _STEP_SHARE = Inertia(0.72, 0.15), 0.87
PACE = Pace(decay=0.63, tolerance=4e-3, slowest_decay=0.88)
_MOST_ITERATIONS = 100


def project_and_shrink(
    normal: Callable[[np.ndarray], np.ndarray],
    target: np.ndarray,
    start: np.ndarray,
    prior: Prior,
    thresholds: tuple[float, float],
    iterations: int | None = None,
    deadline_s: float | None = None,
    inertia: Inertia = _INERTIA,
    pace: Pace = PACE,
) -> Outcome:
    """From the first threshold to the last at a brightness of 1, to convergence or `iterations` times."""
    descent = Descent(normal, target, start, _STEP_SHARE * inertia.longest_step, inertia)
    first, last = thresholds
    if iterations:
        # A slower fall gives a better image, so it takes up the first 60% of a fixed count.
        decay = (last / max(first, last, 1e-9)) ** (1 / (0.6 * iterations))
        pace = pace._replace(decay=max(decay, pace.decay), tolerance=0)
    steps = settle(descent, prior, first, last, pace)
    return run_steps(steps, start, iterations or _MOST_ITERATIONS, deadline_s)
