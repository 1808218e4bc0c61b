"""FOCUSS frame by frame, carrying coils, sensitivities and the image from one frame to the next."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.descent import FIRST_STEP, Descent, Operator
from ksteer_gadgets.algorithms.encoding import Encoding, bright_level, cartesian_maps
from ksteer_gadgets.algorithms.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.focuss import continuation
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.focuss.published import reweight_pixels
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.joint_sensitivities import joint_sensitivities, needs_joint_estimate
from ksteer_gadgets.algorithms.local_sensitivities import LocalSensitivities
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.reweighted_shrinkage import shrink_details
from ksteer_gadgets.algorithms.stopping import Outcome, run_steps
from ksteer_gadgets.errors import KsteerError

_COLD = continuation.Pace(decay=0.87, tolerance=1e-3, unseen_share=0.08)
_WARM = continuation.Pace(decay=0.75, tolerance=1.8e-3, unseen_share=0.25)
# As a share of the image's bright level.
_COLD_THRESHOLD = 0.03
# A warm start's first threshold is this many times its misfit, and it is dropped above the largest misfit.
_THRESHOLD_PER_MISFIT = 0.2
_LARGEST_WARM_MISFIT = 0.5
# Over the back-projection's: an image that the new samples barely see fits them only with a huge gain.
_LARGEST_WARM_PEAK = 20
_GRADIENT_THRESHOLD_FACTOR = 1.5
_PUBLISHED_LAMBDA_FACTOR = 0.7
_TOLERATED_LOSS = 0.02
_STEP_RECOVERY = 1.02
_PUBLISHED_ITERATIONS = 20
_CG_ITERATIONS = 100


class FocussStream:
    """Reconstructs the frames of one series in order. The trajectory may change from frame to frame."""

    def __init__(self, options: FocussOptions | None = None) -> None:
        self._options = options or FocussOptions()
        if self._options.variant == "temporal":
            raise KsteerError("the temporal variant of FOCUSS needs a whole series: use focuss_series")
        self._layout: tuple | None = None
        self._mixing, self._least_kept_share = np.ones((1, 1)), 0.0
        self._previous: np.ndarray | None = None

    def reconstruct(
        self, frame: Measurement, *, noise_std: float | None = None, deadline_s: float | None = None
    ) -> Outcome:
        """`noise_std` is that of one complex sample, and `deadline_s` a value of `time.monotonic()`."""
        scale = frame.intensity()
        if scale == 0:
            return Outcome(np.zeros(frame.shape, np.complex64))
        if self._options.variant == "fbp":
            return Outcome(_back_project(frame))
        prepared = replace(frame, known_noise_std=noise_std).scaled(1 / scale)
        self._start_series_if_new(prepared)
        prepared = on_larger_grid(prepared.mixed(self._mixing), self._grid_shape)

        if self._options.variant in ("published", "cg"):
            steps, limit = self._unweighted_steps(prepared)
        else:
            steps, limit = self._shrinkage_steps(prepared, scale), continuation.MOST_ITERATIONS
        empty = np.zeros(prepared.shape, np.complex64)
        outcome = run_steps(steps, empty, self._options.iterations or limit, deadline_s)
        self._previous = outcome.image * scale
        return replace(outcome, image=resize_centred(self._previous, frame.shape).copy())

    def _start_series_if_new(self, frame: Measurement) -> None:
        """A series also starts anew when its signal moves into coils that were compressed away."""
        if frame.layout != self._layout or _kept_share(frame, self._mixing) < self._least_kept_share:
            self._layout = frame.layout
            self._mixing = frame.principal_coils()
            self._least_kept_share = _kept_share(frame, self._mixing) - _TOLERATED_LOSS
            self._grid_shape = needed_shape(frame.mixed(self._mixing))
            self._sensitivities = LocalSensitivities()
            self._joint_maps: np.ndarray | None = None
            self._previous = None
            self._step = FIRST_STEP

    def _maps(self, frame: Measurement, encoding: Encoding) -> np.ndarray | None:
        if frame.mask is not None:
            return cartesian_maps(frame)
        if not needs_joint_estimate(frame):
            return self._sensitivities.update(encoding.coil_images)
        # This costs several frames' time, so the series keeps the result.
        if self._joint_maps is None:
            self._joint_maps = joint_sensitivities(encoding)
        return self._joint_maps

    def _shrinkage_steps(self, frame: Measurement, scale: float) -> Iterator[np.ndarray]:
        options, encoding = self._options, Encoding.of(frame)
        maps = self._maps(frame, encoding)
        normal, target = partial(encoding.normal.apply, maps=maps), encoding.combined(maps)
        level, wavelets = bright_level(target), options.variant == "wavelets"
        last_threshold = options.strength * continuation.final_threshold(
            level, frame.noise_std() * encoding.noise_gain
        )
        last_threshold *= 1 if wavelets else _GRADIENT_THRESHOLD_FACTOR

        start, first_share, pace = np.zeros_like(target), _COLD_THRESHOLD, _COLD
        if self._previous is not None:
            warm, misfit = _fit_gain(self._previous / scale, normal, target)
            is_plausible = np.abs(warm).max() < _LARGEST_WARM_PEAK * np.abs(target).max()
            if misfit < _LARGEST_WARM_MISFIT and is_plausible:
                start, first_share, pace = warm, min(first_share, _THRESHOLD_PER_MISFIT * misfit), _WARM

        descent = Descent(normal, target, start, min(_STEP_RECOVERY * self._step, FIRST_STEP))
        shrink = partial(
            shrink_details, exponent=options.exponent or continuation.EXPONENT, wavelets=wavelets
        )
        for image in continuation.settle(descent, shrink, first_share * level, last_threshold, pace):
            self._step = descent.step
            yield image

    def _unweighted_steps(self, frame: Measurement) -> tuple[Iterator[np.ndarray], int]:
        """The paper's two iterations, which weigh all samples alike."""
        options, weighted = self._options, Encoding.of(frame)
        maps = self._maps(frame, weighted)
        encoding = Encoding.of(frame, np.ones(frame.trajectory.shape[:-1], np.float32), tolerance=1e-5)
        normal, target = partial(encoding.normal.apply, maps=maps), encoding.combined(maps)
        if options.variant == "cg":
            return conjugate_gradients(normal, target), _CG_ITERATIONS
        # λ is the noise's power over the signal's, as in a Wiener filter.
        signal_power = max(float(np.mean(np.square(np.abs(weighted.combined(maps))))), 1e-30)
        regularisation = _PUBLISHED_LAMBDA_FACTOR * frame.noise_std() ** 2 / signal_power
        steps = reweight_pixels(
            normal,
            target,
            exponent=options.exponent or 0.5,
            regularisation=options.strength * regularisation,
            inner_iterations=options.inner_iterations,
        )
        return steps, _PUBLISHED_ITERATIONS


def _back_project(frame: Measurement) -> np.ndarray:
    coils = (
        grid(frame.samples, frame.trajectory, frame.shape) if frame.mask is None else to_image(frame.kspace)
    )
    return coils[0] if len(coils) == 1 else root_sum_of_squares(coils)


def _kept_share(frame: Measurement, mixing: np.ndarray) -> float:
    return float(np.linalg.norm(frame.mixed(mixing).samples) / np.linalg.norm(frame.samples))


def _fit_gain(image: np.ndarray, normal: Operator, target: np.ndarray) -> tuple[np.ndarray, float]:
    """The multiple of `image` that best explains the data, and the relative misfit that remains."""
    image = image / max(float(np.abs(image).max()), 1e-30)
    product = normal(image)
    gain = complex(np.vdot(image, target)) / max(float(np.vdot(image, product).real), 1e-30)
    return gain * image, float(
        np.linalg.norm(target - gain * product) / max(float(np.linalg.norm(target)), 1e-30)
    )
