"""Finding out whether the object extends past the field of view.

Gridding merely crops such an object. An iterative method would force its signal into the image, so it
needs a larger grid.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.solvers.stopping import run_steps
from ksteer_gadgets.algorithms.trajectories.density import iteration_weights, spacing_cells
from ksteer_gadgets.algorithms.trajectories.spokes import is_stack

# By their number of axes, the trial images are this many pixels wide. They span twice the field of view.
_TRIAL_SIZES = {2: 64, 3: 32}
_TRIAL_BAND = 0.4
"""The trial images use samples within this radius, in cycles per trial pixel."""
_ITERATIONS = 12
_REWEIGHTINGS = 3
_MOST_COILS = 3
# As a share of the central samples' energy.
_NEGLIGIBLE_MISFIT = 3e-4
_FACTORS = (1.25, 1.5, 2.0)
_EDGE_ALLOWANCE = 0.06
_OUTSIDE_WEIGHT = 0.3
"""The prior weight of pixels outside the field of view, so that signal goes there only if it must."""
_BRIGHT_SHARE = 0.25


def needed_shape(frame: Measurement) -> tuple[int, ...]:
    """The smallest of a few grids, at the frame's pixel size, that holds the object.

    A larger grid would also absorb noise and timing errors, so a better fit is no evidence. The evidence
    is a bright spot outside the field of view in a sparse low-resolution image.
    """
    fourier = frame.fourier
    if fourier.on_grid or frame.sensitivities is not None:
        return frame.shape
    # A stack is periodic along z, so only its central partition counts.
    axes = 2 if is_stack(fourier.sampling) else len(frame.shape)
    size, cells = _TRIAL_SIZES[axes], fourier.sampling * np.array(frame.shape[::-1], np.float32)
    trajectory = cells[..., :axes] * np.float32(2 / size)
    central = (np.linalg.norm(trajectory, axis=-1) < _TRIAL_BAND) & (np.abs(cells[..., axes:]) < 0.5).all(
        axis=-1
    )
    samples = frame.weighted_samples[:_MOST_COILS, central]
    if central.sum() < size or not samples.any():
        return frame.shape
    trial = Nufft(trajectory[central], (size,) * axes, weights=fourier.weights[central])
    coil_images = trial.adjoint(samples)

    def fit(prior: np.ndarray) -> np.ndarray:
        steps = conjugate_gradients(lambda q: prior * trial.normal(prior * q), prior * coil_images)
        return prior * run_steps(steps, prior * coil_images, _ITERATIONS).image

    reach = reduce(np.maximum.outer, [np.abs(np.arange(size) - size // 2) / (size / 4)] * axes)
    explained = np.vdot(fit((reach <= 1).astype(np.float32)), coil_images).real
    if explained >= (1 - _NEGLIGIBLE_MISFIT) * np.square(np.abs(samples)).sum():
        return frame.shape
    prior = np.where(reach <= 1, 1, _OUTSIDE_WEIGHT).astype(np.float32)
    for _ in range(_REWEIGHTINGS):
        image = root_sum_of_squares(fit(prior))
        prior = np.sqrt(image / (image.max() or 1))
    inside = image[reach <= 1]
    bright = image > _BRIGHT_SHARE * max(np.quantile(inside, 0.95), inside.max() / 2)
    # Beyond the extent that the readouts resolve lie only aliases.
    bright &= reach <= max(_FACTORS[0], 1 / spacing_cells(fourier.sampling, frame.shape))
    if not bright[reach > 1].any():
        return frame.shape
    factor = next((f for f in _FACTORS if f >= reach[bright].max() + _EDGE_ALLOWANCE), _FACTORS[-1])
    return (*frame.shape[:-axes], *(round(factor * length) for length in frame.shape[-axes:]))


def on_larger_grid(frame: Measurement, shape: tuple[int, ...]) -> Measurement:
    """The same frame for another matrix, scaled so that the image keeps its intensity."""
    if shape == frame.shape or frame.fourier.on_grid:
        return frame
    trajectory = frame.fourier.sampling
    fourier = Nufft(trajectory, shape, COARSE_TOLERANCE, iteration_weights(trajectory, shape))
    return replace(frame.scaled(math.sqrt(math.prod(frame.shape) / math.prod(shape))), fourier=fourier)
