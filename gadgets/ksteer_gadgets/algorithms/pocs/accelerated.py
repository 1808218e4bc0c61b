"""The default POCS: data and coil projections, with edge-sparing shrinkage and momentum."""

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.pocs.coil_data import CoilData
from ksteer_gadgets.algorithms.pocs.momentum import FIRST_THRESHOLD, Iterated, iterate, noise_threshold
from ksteer_gadgets.algorithms.pocs.problem import Problem, Solution
from ksteer_gadgets.algorithms.pocs.texture import find_texture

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
        decay = problem.decay.clip(_LEAST_DECAY)
        zero_filled = to_image(problem.kspace / (scale * decay[:, None]))
        # Undoing the decay raises the noise, and the threshold must follow it.
        noise *= float(np.mean(decay[problem.mask.any(axis=1)] ** -2) ** 0.5)
    data = CoilData(zero_filled, problem.mask, problem.maps)

    estimate, threshold = data.combine(zero_filled if start is None else start / scale), FIRST_THRESHOLD
    if previous is not None and previous.shape == zero_filled.shape and np.abs(previous).max() < 1e3 * scale:
        offered = data.combine(previous / scale)
        surprise = float(np.abs(data.project(offered) - offered).max()) - 3 * noise
        if surprise < FIRST_THRESHOLD:
            estimate, threshold = offered, surprise

    result = Iterated(estimate)
    if not problem.mask.all() and zero_filled.any():
        # A third level helps only where the coils leave the image underdetermined.
        is_determined = len(zero_filled) * problem.mask.mean() >= 1
        result = iterate(
            data.project,
            estimate,
            strength * noise_threshold(noise),
            first_threshold=threshold,
            levels=2 if is_determined else 3,
            texture=find_texture(problem.kspace / scale, problem.mask, problem.maps[0]),
            iterations=iterations,
            deadline_s=deadline_s,
        )
    return Solution(data.coil_images(result.estimate, noise) * scale, result.iterations, result.cut_short)
