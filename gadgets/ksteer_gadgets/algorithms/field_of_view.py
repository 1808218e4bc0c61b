"""Finding out whether the object extends past the field of view.

Gridding merely crops such an object. An iterative method would force its signal into the image, so it
needs a larger grid.
"""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.encoding import Encoding
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.stopping import run_steps

# The trial images are this many pixels wide and span twice the field of view.
_TRIAL_SIZE = 64
_TRIAL_BAND = 0.4
_FACTORS = (1.25, 1.5, 2.0)
_ITERATIONS = 15
_NEGLIGIBLE_MISFIT = 3e-4
_REQUIRED_SHARE = 0.4


def needed_shape(frame: Measurement) -> tuple[int, int]:
    """The smallest of a few grids, at the frame's pixel size, on which the central samples can be fitted."""
    trajectory = frame.trajectory * np.array(frame.shape[::-1], np.float32) * (2 / _TRIAL_SIZE)
    central = np.hypot(trajectory[..., 0], trajectory[..., 1]) < _TRIAL_BAND
    if frame.mask is not None or central.sum() < _TRIAL_SIZE:
        return frame.shape
    samples, weights = frame.samples[:2, central], frame.weights()[central]
    trial = Measurement(samples[:, None], trajectory[central][None], (_TRIAL_SIZE, _TRIAL_SIZE))
    encoding = Encoding.of(trial, weights[None], tolerance=1e-5)
    energy = float((weights * np.square(np.abs(samples))).sum())
    offsets = np.abs(np.arange(_TRIAL_SIZE) - _TRIAL_SIZE // 2)

    def misfit(factor: float) -> float:
        support = (np.maximum.outer(offsets, offsets) <= factor * _TRIAL_SIZE / 4).astype(np.float32)
        target = support * encoding.coil_images
        solutions = conjugate_gradients(lambda images: support * encoding.normal.apply_each(images), target)
        solution = run_steps(solutions, target, _ITERATIONS).image
        return max(1 - float(np.vdot(solution, target).real) / energy, 0) if energy else 0

    inside = misfit(1)
    if inside < _NEGLIGIBLE_MISFIT or (least := misfit(_FACTORS[-1])) > _REQUIRED_SHARE * inside:
        return frame.shape
    enough = max(1.5 * least, _NEGLIGIBLE_MISFIT / 2)
    factor = next((factor for factor in _FACTORS[:-1] if misfit(factor) <= enough), _FACTORS[-1])
    height, width = (round(factor * size) for size in frame.shape)
    return height, width


def on_larger_grid(frame: Measurement, shape: tuple[int, int]) -> Measurement:
    """The same frame for another matrix, scaled so that the image keeps its intensity."""
    if shape == frame.shape:
        return frame
    gain = (frame.shape[0] * frame.shape[1] / (shape[0] * shape[1])) ** 0.5
    return replace(frame, samples=frame.samples * gain, shape=shape)
