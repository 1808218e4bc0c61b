"""FOCUSS frame by frame, carrying coils, sensitivities and the image from one frame to the next."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.calibration.sensitivities import choose_estimator
from ksteer_gadgets.algorithms.compute.arrays import bright_level
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss.options import FEWEST_ITERATIONS, MOST_ITERATIONS, FocussOptions
from ksteer_gadgets.algorithms.focuss.published import baseline_steps
from ksteer_gadgets.algorithms.focuss.still import SolvedFrame
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.priors.wavelets import noise_threshold
from ksteer_gadgets.algorithms.solvers.continuation import Pace, settle
from ksteer_gadgets.algorithms.solvers.descent import Descent, Inertia
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps
from ksteer_gadgets.algorithms.solvers.warm_start import following_motion, warm_start
from ksteer_gadgets.algorithms.trajectories.gridding import grid
from ksteer_gadgets.errors import KsteerError

# The fastest settings tried whose error matched that of far slower ones, on phantoms and brain slices.
_COLD = Pace(decay=0.8, tolerance=1.3e-3, unseen_share=0.18)
_COLD_GRADIENTS = Pace(decay=0.85, tolerance=1e-3, unseen_share=0.08)
# Each with its first threshold as a multiple of the start's misfit.
_WARM = Pace(decay=0.8, tolerance=6e-3, unseen_share=0.45), 0.15
_MOVED = Pace(decay=0.6, tolerance=4e-2, unseen_share=3, fewest_steps=2), 0.3
_FOLLOWED_MISFIT = 0.025
"""Breathing and sway leave a moved start less than this. A beating heart leaves twice as much, and would blur
at the quick pace."""
_STEP, _INERTIA = 2.1, Inertia(0.77, 0.15)
# A longer step takes a higher threshold: this many times that for a step of 1.
_THRESHOLD_FACTORS = {"wavelets": 1.6, "gradients": 2.2}
# As a share of the image's bright level.
_COLD_THRESHOLD = 0.1
# A small local change barely moves the whole image, so these frames cannot stop on convergence.
_STILL_ITERATIONS = 10
_TOLERATED_LOSS = 0.02
"""The series starts anew once its coil compression loses this much more of the signal than at first."""
_STEP_RECOVERY = 1.02
"""A step that had to be shortened grows back by this factor in each frame."""


class FocussStream:
    """Reconstructs the frames of one series in order. The trajectory may change from frame to frame."""

    def __init__(self, options: FocussOptions | None = None) -> None:
        self._options = options or FocussOptions()
        if self._options.variant == "temporal":
            raise KsteerError("the temporal variant of FOCUSS needs a whole series: use focuss_series")
        self._layout: tuple | None = None
        self._mixing, self._least_kept_share = np.ones((1, 1)), 0.0
        self._solved: SolvedFrame | None = None
        self._was_moving = False

    def reconstruct(self, frame: Measurement, *, deadline_s: float | None = None) -> Outcome:
        """`deadline_s` is a value of `time.monotonic()`."""
        scale, options = frame.intensity(), self._options
        if scale == 0:
            return Outcome(np.zeros(frame.shape, np.complex64))
        if options.variant == "fbp":
            return Outcome(frame.unshaded(_back_project(frame)))
        prepared = self._prepare(frame.scaled(1 / scale))
        solved, limit = self._solved, MOST_ITERATIONS
        if solved and solved.resembles(prepared, scale):
            target, step = solved.target(prepared, scale), solved.descent.step
            descent = Descent(solved.sense.normal, target, self._previous, step, _INERTIA)
            coils, scale = solved.sense.coils, solved.scale
            steps = settle(descent, options.spatial_prior(frame), 0, solved.threshold, Pace(1, 0))
            limit = _STILL_ITERATIONS
        elif options.variant in ("published", "cg"):
            coils = Coils(self._estimate_maps(prepared))
            steps, limit = baseline_steps(prepared, coils, options)
        else:
            coils = Coils(self._estimate_maps(prepared))
            steps = self._shrinkage_steps(prepared, coils, scale)
        empty = np.zeros(coils.shape, np.complex64)
        outcome = run_steps(steps, empty, options.iterations or limit, deadline_s, FEWEST_ITERATIONS)
        self._previous: np.ndarray = outcome.image
        image = frame.finished(outcome.image * scale, coils, self._mixing)
        return replace(outcome, image=image, maps=coils.maps[0], mixing=self._mixing)

    def _prepare(self, frame: Measurement) -> Measurement:
        """In the series' coils and grid. A series starts anew when its signal moves into discarded coils."""
        if (
            frame.layout == self._layout
            and _kept_share(frame, mixed := frame.mixed(self._mixing)) >= self._least_kept_share
        ):
            return on_larger_grid(mixed, self._grid_shape)
        self._layout, self._mixing = frame.layout, frame.compression()
        mixed = frame.mixed(self._mixing)
        self._least_kept_share = _kept_share(frame, mixed) - _TOLERATED_LOSS
        self._grid_shape: tuple[int, ...] = needed_shape(mixed)
        prepared = on_larger_grid(mixed, self._grid_shape)
        self._estimate_maps, self._step = choose_estimator(prepared), _STEP
        self._previous, self._solved = np.zeros(0), None
        return prepared

    def _shrinkage_steps(self, frame: Measurement, coils: Coils, scale: float) -> Iterator[np.ndarray]:
        options, sense, target = self._options, Sense(frame.fourier, coils), coils.adjoint(frame.coil_images)
        level = bright_level(target[0])
        last = (
            options.strength
            * _THRESHOLD_FACTORS[options.variant]
            * noise_threshold(level, frame.image_noise_std)
        )
        start, product, first_share = target, None, _COLD_THRESHOLD
        pace = _COLD_GRADIENTS if options.variant == "gradients" else _COLD
        if warm := warm_start(self._previous, sense.normal, target):
            # With a fixed trajectory, no later frame would mend the errors of a moved start.
            before = (self._solved.frame if self._solved else frame).sampling
            is_turning = not np.array_equal(before, frame.sampling[: len(before)])
            moved = following_motion(warm, sense.normal, target, self._was_moving) if is_turning else None
            self._was_moving = moved is not None
            start, product, misfit = moved or warm
            pace, per_misfit = _MOVED if moved and misfit < _FOLLOWED_MISFIT else _WARM
            first_share = min(first_share, per_misfit * misfit)

        step = min(_STEP_RECOVERY * self._step, _STEP)
        descent = Descent(sense.normal, target, start, step, _INERTIA, start_product=product)
        self._solved = None
        for image in settle(descent, options.spatial_prior(frame), first_share * level, last, pace):
            self._step = descent.step
            yield image
        # A frame that was stopped early never gets here, so the next one goes on refining it.
        self._solved = SolvedFrame(frame, scale, sense, descent, descent.threshold)


def _back_project(frame: Measurement) -> np.ndarray:
    coils = frame.coil_images if frame.fourier.on_grid else grid(frame.samples, frame.sampling, frame.shape)
    return coils[0] if len(coils) == 1 else root_sum_of_squares(coils)


def _kept_share(frame: Measurement, mixed: Measurement) -> float:
    return float(np.linalg.norm(mixed.samples) / np.linalg.norm(frame.samples))
