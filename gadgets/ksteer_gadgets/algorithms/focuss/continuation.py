"""The reweighted variants' iteration: shrink with a falling threshold until the image settles."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ksteer_gadgets.algorithms.descent import Descent

EXPONENT = 0.75
MOST_ITERATIONS = 60
# Thresholds, as shares of the image's bright level or of its noise.
COLD_THRESHOLD = 0.03
_LEAST_THRESHOLD = 0.0015
_NOISE_THRESHOLD = 0.37


def final_threshold(bright_level: float, image_noise_std: float) -> float:
    return math.hypot(_LEAST_THRESHOLD * bright_level, _NOISE_THRESHOLD * image_noise_std)


def settle(
    descent: Descent,
    shrink: Callable[[np.ndarray, float], np.ndarray],
    first_threshold: float,
    last_threshold: float,
    tolerance: float,
    decay: float,
) -> Iterator[np.ndarray]:
    """Successive images, until one at the last threshold changes by less than `tolerance`.

    A high threshold removes streaks in few steps; a low one then lets the fine detail back in.
    """
    threshold = max(first_threshold, last_threshold)
    while True:
        change = descent.advance(lambda image: shrink(image, threshold))  # noqa: B023 - called at once
        yield descent.estimate
        if threshold <= max(last_threshold, 1e-3 * first_threshold) and change < tolerance:
            return
        threshold = max(threshold * decay, last_threshold)
