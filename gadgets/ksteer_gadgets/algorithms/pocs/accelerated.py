"""The default POCS: data and coil projections, with edge-sparing shrinkage and momentum."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.pocs.coil_data import CoilData
from ksteer_gadgets.algorithms.pocs.problem import Problem, Solution
from ksteer_gadgets.algorithms.pocs.shrinkage import HaarShrinkage

# Thresholds are in units of the object's brightness.
_FIRST_THRESHOLD = 0.05
_LOWEST_THRESHOLD = 0.001
_THRESHOLD_PER_NOISE_STD = 0.5
_FASTEST_FALL = 0.7
_SLOWEST_FALL = 0.94
_THRESHOLD_PER_CHANGE = 6.0

# Stable while (_RELAXATION - 1) * (1 + 2 * _MOMENTUM) < 1.
_RELAXATION = 1.25
_MOMENTUM = 0.8
_GAIN_INTERVAL = 3
_TOLERANCE = 1.5e-3
_MOST_ITERATIONS = 100
_MOST_REALNESS = 10.0
_LEAST_DECAY = 0.1
"""Undoing a deeper decay would add more noise than detail."""


def solve_accelerated(
    problem: Problem,
    *,
    strength: float = 1.0,
    iterations: int | None = None,
    start: np.ndarray | None = None,
    previous: np.ndarray | None = None,
    deadline_s: float | None = None,
) -> Solution:
    """Iterate until the image settles, or `iterations` times.

    Args:
        start: Coil images to begin from, in place of the zero-filled ones.
        previous: The coil images of an earlier frame. The threshold then begins at the size of what
            they fail to explain; if that is large, the object has changed and they are ignored.
    """
    scale, noise = np.float32(problem.scale), problem.noise_std / problem.scale
    zero_filled = problem.zero_filled / scale
    if problem.decay is not None:
        zero_filled = to_image(problem.kspace / (scale * problem.decay.clip(_LEAST_DECAY)[:, None]))
    data = CoilData(zero_filled, problem.mask, problem.maps)

    last_threshold = strength * float(np.hypot(_LOWEST_THRESHOLD, _THRESHOLD_PER_NOISE_STD * noise))
    estimate, threshold = data.combine(zero_filled if start is None else start / scale), _FIRST_THRESHOLD
    if previous is not None and previous.shape == zero_filled.shape and np.abs(previous).max() < 1e3 * scale:
        offered = data.combine(previous / scale)
        surprise = float(np.abs(data.project(offered) - offered).max()) - 3 * noise
        if surprise < _FIRST_THRESHOLD:
            estimate, threshold = offered, surprise

    count, cut_short = 0, False
    if not problem.mask.all() and zero_filled.any():
        steps = _iterate(data, estimate, max(threshold, last_threshold), last_threshold)
        while count < (iterations or _MOST_ITERATIONS) and not cut_short:
            estimate, settled = next(steps)
            count += 1
            if count == iterations or (settled and iterations is None):
                break
            cut_short = deadline_s is not None and time.monotonic() >= deadline_s
    return Solution(data.coil_images(estimate, noise) * scale, count, cut_short)


def _iterate(
    data: CoilData, estimate: np.ndarray, threshold: float, last_threshold: float
) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each estimate, and whether it has settled."""
    shrink = HaarShrinkage(data.shape)
    ahead = estimate
    for count in itertools.count():
        projected = data.project(ahead)
        projected -= ahead
        projected *= np.float32(_RELAXATION)
        projected += ahead
        thresholds = None
        if count % _GAIN_INTERVAL == 0:
            thresholds = (threshold, threshold * _realness(projected) ** 0.5)
            at_last_threshold = threshold <= last_threshold
        previous, estimate = estimate, shrink(projected, thresholds)

        ahead = estimate - previous
        change = _rms(ahead)
        ahead *= np.float32(_MOMENTUM)
        ahead += estimate
        yield estimate, at_last_threshold and count > 0 and change <= _TOLERANCE * _rms(estimate)
        # Aliasing is removed only by a threshold above it, so the threshold waits while much still moves.
        wanted = np.clip(_THRESHOLD_PER_CHANGE * change, _FASTEST_FALL * threshold, _SLOWEST_FALL * threshold)
        threshold = max(last_threshold, float(wanted))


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
