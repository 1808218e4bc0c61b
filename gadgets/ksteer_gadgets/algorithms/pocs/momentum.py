"""Alternates a projection with edge-sparing shrinkage, with momentum and a falling threshold."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.pocs.shrinkage import HaarShrinkage
from ksteer_gadgets.algorithms.pocs.texture import Texture

# Thresholds are in units of the object's brightness.
FIRST_THRESHOLD = 0.05
_LOWEST_THRESHOLD = 0.001
_THRESHOLD_PER_NOISE_STD = 0.5
_FASTEST_FALL = 0.7
_SLOWEST_FALL = 0.94
_THRESHOLD_PER_CHANGE = 5.0

# Stable while (_RELAXATION - 1) * (1 + 2 * _MOMENTUM) < 1.
_RELAXATION = 1.3
_MOMENTUM = 0.8
_GAIN_INTERVAL = 3
_TOLERANCE = 2e-3
_MOST_ITERATIONS = 100
_MOST_REALNESS = 10.0


class Iterated(NamedTuple):
    estimate: np.ndarray
    iterations: int = 0
    cut_short: bool = False
    """The deadline ended the iteration."""


def noise_threshold(noise_std: float) -> float:
    return float(np.hypot(_LOWEST_THRESHOLD, _THRESHOLD_PER_NOISE_STD * noise_std))


def iterate(
    project: Callable[[np.ndarray], np.ndarray],
    estimate: np.ndarray,
    last_threshold: float,
    *,
    first_threshold: float = FIRST_THRESHOLD,
    levels: int = 3,
    texture: Texture | None = None,
    iterations: int | None = None,
    deadline_s: float | None = None,
) -> Iterated:
    """Iterate on a complex64 image of brightness near 1 until it settles, or `iterations` times.

    `project` returns a new array. What `texture` picks out of an image passes by the shrinkage.
    """
    shrink = HaarShrinkage(estimate.shape, levels)
    ahead, threshold = estimate, max(first_threshold, last_threshold)
    for count in range(1, (iterations or _MOST_ITERATIONS) + 1):
        projected = project(ahead)
        projected -= ahead
        projected *= np.float32(_RELAXATION)
        projected += ahead
        thresholds = None
        if (count - 1) % _GAIN_INTERVAL == 0:
            thresholds = (threshold, threshold * _realness(projected) ** 0.5)
            may_stop = threshold <= last_threshold and iterations is None
        pattern = None if texture is None else texture(projected)
        if pattern is not None:
            projected.real[: len(pattern)] -= pattern
        previous, estimate = estimate, shrink(projected, thresholds)
        if pattern is not None:
            estimate.real[: len(pattern)] += pattern

        ahead = estimate - previous
        change = _rms(ahead)
        if count == iterations or (may_stop and count > 2 and change <= _TOLERANCE * _rms(estimate)):
            break
        if deadline_s is not None and time.monotonic() >= deadline_s:
            return Iterated(estimate, count, cut_short=True)
        ahead *= np.float32(_MOMENTUM)
        ahead += estimate
        # Aliasing is removed only by a threshold above it, so the threshold waits while much still moves.
        wanted = min(
            max(_THRESHOLD_PER_CHANGE * change, _FASTEST_FALL * threshold), _SLOWEST_FALL * threshold
        )
        threshold = max(last_threshold, wanted)
    return Iterated(estimate, count)


def _rms(image: np.ndarray) -> float:
    return float(np.vdot(image, image).real / image.size) ** 0.5


def _realness(estimate: np.ndarray) -> float:
    """How much more edge energy the real part holds than the imaginary part.

    Shrinking the imaginary part this much harder is the real-signal projection, applied only as far
    as the scan bears it out. It is what fills the missing side of partial Fourier data.
    """
    edges = np.concatenate([(estimate[1::4] - estimate[:-1:4]).ravel(), np.diff(estimate[::4]).ravel()])
    real, imaginary = float(np.square(edges.real).sum()), float(np.square(edges.imag).sum())
    return float(np.clip(real / (imaginary + 1e-30), 1, _MOST_REALNESS))
