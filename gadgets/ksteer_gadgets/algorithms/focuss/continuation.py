"""The reweighted variants' iteration: shrink with a falling threshold until the image settles."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.descent import Descent

EXPONENT = 0.75
MOST_ITERATIONS = 45
# Thresholds, as shares of the image's bright level or of its noise.
_LEAST_THRESHOLD = 0.0015
_NOISE_THRESHOLD = 0.41
_HEAVY_NOISE = 0.05


class Pace(NamedTuple):
    decay: float
    """Of the threshold, in each step."""
    tolerance: float
    """The relative change of an image that has settled."""
    unseen_share: float = 0.0
    """An image has also settled when its pixels change by less than this share of the threshold."""


def final_threshold(bright_level: float, image_noise_std: float) -> float:
    # As noise nears the size of the details, fewer of them are worth keeping, so this rises faster than it.
    heaviness = min(image_noise_std / (_HEAVY_NOISE * bright_level), 1.2) ** 2 if bright_level else 0
    return math.hypot(_LEAST_THRESHOLD * bright_level, _NOISE_THRESHOLD * (1 + heaviness) * image_noise_std)


def settle(
    descent: Descent,
    shrink: Callable[[np.ndarray, float], np.ndarray],
    first_threshold: float,
    last_threshold: float,
    pace: Pace,
) -> Iterator[np.ndarray]:
    """Successive images, until one at the last threshold has settled.

    A high threshold removes streaks in few steps; a low one then lets the fine detail back in.
    """
    threshold = max(first_threshold, last_threshold)
    while True:
        change = descent.advance(lambda image: shrink(image, threshold))  # noqa: B023 - called at once
        yield descent.estimate
        # The second bound ends the descent towards a last threshold of zero.
        if threshold <= max(last_threshold, 1e-3 * first_threshold):
            pixel_change = change * np.linalg.norm(descent.estimate) / math.sqrt(descent.estimate.size)
            if change < pace.tolerance or pixel_change < pace.unseen_share * threshold:
                return
        threshold = max(threshold * pace.decay, last_threshold)
