"""Finding out whether the object extends past the field of view.

Gridding merely crops such an object. An iterative method would force its signal into the image, so it
needs a larger grid.
"""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.encoding import Encoding
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.stopping import run_steps

# The trial images are this many pixels wide and span twice the field of view.
_TRIAL_SIZE = 64
_TRIAL_BAND = 0.4
_ITERATIONS = 12
_REWEIGHTINGS = 3
_MOST_COILS = 3
# As a share of the central samples' energy.
_NEGLIGIBLE_MISFIT = 3e-4
_FACTORS = (1.25, 1.5, 2.0)
_EDGE_ALLOWANCE = 0.06
_OUTSIDE_WEIGHT = 0.3
_BRIGHT_SHARE = 0.25


def needed_shape(frame: Measurement) -> tuple[int, int]:
    """The smallest of a few grids, at the frame's pixel size, that holds the object.

    A larger grid would also absorb noise and timing errors, so a better fit is no evidence. The evidence
    is a bright spot outside the field of view in a sparse low-resolution image.
    """
    trajectory = frame.trajectory * np.array(frame.shape[::-1], np.float32) * (2 / _TRIAL_SIZE)
    central = np.hypot(trajectory[..., 0], trajectory[..., 1]) < _TRIAL_BAND
    if frame.mask is not None or central.sum() < _TRIAL_SIZE or not frame.samples[:, central].any():
        return frame.shape
    samples, weights = frame.samples[:_MOST_COILS, central], frame.weights()[central]
    trial = Measurement(samples[:, None], trajectory[central][None], (_TRIAL_SIZE, _TRIAL_SIZE))
    encoding = Encoding.of(trial, weights[None], tolerance=1e-5)

    def fit(prior: np.ndarray) -> np.ndarray:
        target = prior * encoding.coil_images
        steps = conjugate_gradients(lambda q: prior * encoding.normal.apply_each(prior * q), target)
        return prior * run_steps(steps, target, _ITERATIONS).image

    offsets = np.abs(np.arange(_TRIAL_SIZE) - _TRIAL_SIZE // 2)
    reach = np.maximum.outer(offsets, offsets) / (_TRIAL_SIZE / 4)
    explained = np.vdot(fit((reach <= 1).astype(np.float32)), encoding.coil_images).real
    if explained >= (1 - _NEGLIGIBLE_MISFIT) * (weights * np.square(np.abs(samples))).sum():
        return frame.shape
    prior = np.where(reach <= 1, 1, _OUTSIDE_WEIGHT).astype(np.float32)
    for _ in range(_REWEIGHTINGS):
        image = root_sum_of_squares(fit(prior))
        prior = np.sqrt(image / (image.max() or 1))
    inside = image[reach <= 1]
    bright = image > _BRIGHT_SHARE * max(np.quantile(inside, 0.95), inside.max() / 2)
    # Beyond the extent that the readouts resolve lie only aliases.
    bright &= reach <= max(_FACTORS[0], 1 / frame.spacing_cells())
    if not bright[reach > 1].any():
        return frame.shape
    factor = next(
        (factor for factor in _FACTORS if factor >= reach[bright].max() + _EDGE_ALLOWANCE), _FACTORS[-1]
    )
    height, width = (round(factor * size) for size in frame.shape)
    return height, width


def on_larger_grid(frame: Measurement, shape: tuple[int, int]) -> Measurement:
    """The same frame for another matrix, scaled so that the image keeps its intensity."""
    if shape == frame.shape:
        return frame
    gain = (frame.shape[0] * frame.shape[1] / (shape[0] * shape[1])) ** 0.5
    return replace(frame.scaled(gain), shape=shape)
