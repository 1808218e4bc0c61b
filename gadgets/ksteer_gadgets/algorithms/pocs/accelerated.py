"""The default POCS: minimises |M F S x - y|² + λ R(x), where R is the Lorentzian edge prior.

M is the mask, F the Fourier transform and S the sensitivities, which carry the object's smooth phase.
"""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.pocs.linear_start import THRESHOLD_FACTORS, linear_start, suits_linear_start
from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.algorithms.priors.edges import Edges
from ksteer_gadgets.algorithms.priors.texture import find_texture
from ksteer_gadgets.algorithms.solvers.continuation import Pace
from ksteer_gadgets.algorithms.solvers.projections import FIRST_THRESHOLD, PACE, project_and_shrink
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.algorithms.solvers.warm_start import warm_start

_LARGEST_SURPRISE = 0.05
"""No warm start from a frame whose residual exceeds this share of the bright level at any pixel."""
_AMPLE_SAMPLES, _TWO_WAY_PACE = 2, PACE._replace(slowest_decay=0.78, tolerance=7e-3)
"""With so many samples to a pixel, aliasing that is spread along both axes clears sooner."""
_UNFOLDED_PACE = Pace(decay=0.74, tolerance=1e-2, fewest_steps=4)
"""A start that the coils unfold well has only its noise left to lose. A second set of maps settles later."""
_LEAST_DECAY = 0.1
"""Undoing a deeper decay would add more noise than detail."""


def solve_accelerated(
    frame: Measurement,
    maps: np.ndarray,
    *,
    decay: np.ndarray | None = None,
    prior: Prior | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    start: np.ndarray | None = None,
    previous: np.ndarray | None = None,
    deadline_s: float | None = None,
    is_real_time: bool = False,
) -> Outcome:
    """The coil images, after converging or after `iterations` steps.

    Args:
        start: Coil images to begin from, in place of the zero-filled ones.
        previous: The coil images of an earlier frame. The threshold then begins at the size of what
            they fail to explain; if that is large, the object has changed and they are ignored.
        is_real_time: Where the coils unfold the frame well, stop within 5% of the least error.
    """
    frame = frame if decay is None else _without_decay(frame, decay)
    fourier, coils, zero_filled = frame.grid, Coils(maps), frame.coil_images
    scale = frame.brightness
    if fourier.mask.all() or not scale:
        return Outcome(zero_filled)
    noise, normal = frame.noise_std / scale, Sense(fourier, coils).normal
    target = coils.adjoint(zero_filled) * (1 / scale)

    estimate, first = target if start is None else coils.adjoint(start) / scale, FIRST_THRESHOLD
    is_easy = _has_gaps_both_ways(fourier.mask) and coils.count * fourier.mask.mean() >= _AMPLE_SAMPLES
    pace = _TWO_WAY_PACE if is_easy else PACE
    if start is None and coils.count > 1 and suits_linear_start(fourier):
        estimate, factor = linear_start(frame, coils, target)
        first = min(first, factor * Edges.last_threshold(noise))
        pace = _UNFOLDED_PACE if is_real_time and len(maps) == 1 and factor <= THRESHOLD_FACTORS[0] else pace
    is_offered = previous is not None and previous.shape == zero_filled.shape
    if is_offered and (warm := warm_start(coils.adjoint(np.asarray(previous)), normal, target)):
        surprise = float(np.abs(target - warm.product).max()) - 3 * noise
        if surprise < _LARGEST_SURPRISE:
            estimate, first = warm.image, min(first, 2 * surprise)

    if prior is None:
        # A third wavelet level helps only where the coils leave the image underdetermined.
        levels = 2 if coils.count * fourier.mask.mean() >= 1 else 3
        # Stripes need shelter only while aliasing is being removed.
        is_unfolded = pace is _UNFOLDED_PACE
        texture = None if is_unfolded else find_texture(frame.scaled(1 / scale).kspace, fourier.mask, maps[0])
        prior = Edges(len(frame.shape), levels, texture)
    thresholds = first, strength * Edges.last_threshold(noise)
    outcome = project_and_shrink(
        normal, target, estimate, prior, thresholds, iterations, deadline_s, pace=pace
    )
    return replace(outcome, image=frame.restored(coils.forward(outcome.image * scale)))


def _has_gaps_both_ways(mask: np.ndarray) -> bool:
    """As in the planes of a volume, and unlike lines with a partial echo."""
    return all(np.count_nonzero(np.diff(mask, axis=axis), axis=axis).max(initial=0) > 2 for axis in (-2, -1))


def _without_decay(frame: Measurement, decay: np.ndarray) -> Measurement:
    """Undoing the decay raises the noise, and the threshold must follow it."""
    gains = 1 / np.asarray(decay, np.float32).clip(_LEAST_DECAY).ravel()[frame.grid.lines]
    noise_std = frame.noise_std * float(np.mean(gains**2) ** 0.5)
    return replace(frame, samples=frame.samples * gains[:, None], known_noise_std=noise_std)
