"""Descent with a falling threshold: a high one removes aliasing, a low one then lets detail back in."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.algorithms.solvers.descent import Descent

# Remaining aliasing is about this many times a step's relative change; the threshold must stay above it.
_THRESHOLD_PER_CHANGE = 2.3


class Pace(NamedTuple):
    decay: float
    """Of the threshold, in each step."""
    tolerance: float
    """Stop at the last threshold when the image's relative change is below this,"""
    unseen_share: float = 0.0
    """or when its pixels change by less than this share of the threshold."""
    slowest_decay: float = 0.0
    """The slowest decay of the threshold, used while the image (of brightness 1) is still changing."""
    fewest_steps: int = 3


def settle(descent: Descent, prior: Prior, first: float, last: float, pace: Pace) -> Iterator[np.ndarray]:
    """Successive images as the threshold falls from `first` to `last`, until they have converged."""
    threshold = max(first, last)
    while True:
        change = descent.advance(prior, threshold)
        yield descent.estimate
        # The second bound ends the descent towards a last threshold of zero.
        if threshold <= max(last, 1e-3 * first) and descent.count >= pace.fewest_steps:
            pixel_change = change * math.sqrt(descent.energy / descent.estimate.size)
            if change < pace.tolerance or pixel_change < pace.unseen_share * threshold:
                return
        waiting = min(_THRESHOLD_PER_CHANGE * change, pace.slowest_decay * threshold)
        threshold = max(last, pace.decay * threshold, waiting)
