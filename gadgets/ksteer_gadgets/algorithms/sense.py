"""Unregularised SENSE (Pruessmann et al., 2001): minimises |√W (F S x - y)|² by conjugate gradients."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, sampling_doubt
from ksteer_gadgets.algorithms.calibration.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.calibration.sensitivities import calibration_of, choose_estimator
from ksteer_gadgets.algorithms.compute.arrays import norm
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps
from ksteer_gadgets.errors import KsteerError, naming_nearest

# Estimated maps are no more exact than this, and further steps would only fit their error.
_TOLERANCE = 3e-4
_MOST_ITERATIONS = 50
_LEAST_GAIN = 0.02
"""Along a trajectory, stop once a step lowers the squared misfit by less than this share."""


@naming_nearest
def sense(
    samples: np.ndarray,
    sampling: np.ndarray,
    shape: tuple[int, ...] | None = None,
    *,
    calibration: np.ndarray | None = None,
    sensitivities: np.ndarray | None = None,
    iterations: int | None = None,
) -> np.ndarray:
    """The least-squares image, from k-space and a mask as for `pocs`, or with `shape`, as for `focuss`.

    Args:
        calibration: Separately acquired reference lines, zero-filled like the k-space.
        sensitivities: S, as ([set,] coil, *spatial); estimated from the data if not given.
        iterations: An exact count, in place of stopping on convergence.
    """
    if shape is None:
        frame = Measurement.on_grid(samples, sampling, calibration)
    elif calibration is None:
        frame = Measurement.along(samples, sampling, shape)
    else:
        raise KsteerError("reference lines go with Cartesian k-space; with a trajectory, give sensitivities")
    return solve_sense(
        frame.knowing(None, sensitivities), partial(warnings.warn, stacklevel=4), iterations
    ).image


def solve_sense(
    frame: Measurement,
    warn: Callable[[str], None],
    iterations: int | None = None,
    deadline_s: float | None = None,
) -> Outcome:
    scale = frame.intensity() or 1.0
    scaled, mixing = frame.scaled(1 / scale), None
    if frame.fourier.on_grid:
        line_count = calibration_of(frame).line_count if frame.sensitivities is None else AMPLE_LINES
        if doubt := sampling_doubt(frame.fourier.sampling, len(frame.samples), line_count):
            warn(doubt)
    else:
        scaled = scaled.mixed(mixing := scaled.compression())
        scaled = on_larger_grid(scaled, needed_shape(scaled))
    coils = Coils(choose_estimator(scaled)(scaled))
    target = coils.adjoint(scaled.coil_images)
    operator = Sense(scaled.fourier, coils)
    steps = conjugate_gradients(operator.normal, target, 1e-6 if iterations else _TOLERANCE)
    if not (iterations or frame.fourier.on_grid):
        steps = _while_misfit_falls(steps, operator, scaled.weighted_samples)
    outcome = run_steps(steps, target, iterations or _MOST_ITERATIONS, deadline_s)
    image = frame.finished(outcome.image * scale, coils)
    return replace(outcome, image=image, maps=coils.maps[0], mixing=mixing)


def _while_misfit_falls(
    steps: Iterator[np.ndarray], operator: Sense, samples: np.ndarray
) -> Iterator[np.ndarray]:
    """Further steps would fill the corners and gaps of k-space with amplified noise."""
    previous = np.inf
    for image in steps:
        yield image
        misfit = norm(operator.forward(image) - samples) ** 2
        if misfit > (1 - _LEAST_GAIN) * previous:
            return
        previous = misfit
