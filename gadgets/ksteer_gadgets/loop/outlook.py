"""The error that a still frame has from its missing readouts, and would have with more."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, SCANT_LINES, Calibration
from ksteer_gadgets.algorithms.calibration.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.calibration.sensitivities import choose_estimator
from ksteer_gadgets.algorithms.data.compression import FEW_COILS, mix_coils, principal_coils, unfolding_coils
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss import FocussStream
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.operators.nufft import Nufft
from ksteer_gadgets.algorithms.planners.forecast import Forecast, squared_change
from ksteer_gadgets.algorithms.planners.line_forecast import Estimate, Trial, fit_forecast
from ksteer_gadgets.algorithms.planners.signal_to_noise import (
    noise_beside_lines,
    noise_beside_spokes,
    signal_to_noise,
)
from ksteer_gadgets.algorithms.planners.spoke_forecast import SpokeTrials, full_spoke_count
from ksteer_gadgets.algorithms.pocs.reconstruct import calibrate_and_solve
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import ignore

_REVIEWED_PROFILES, _FEWEST_COLUMNS, _FEWEST_IN_REGION = 400, 48, 8
"""A review uses about this many coils times columns, so that it is quicker than the sequence's next part."""
_SPOKE_COILS, _SPOKE_STEPS = 3, 12
"""Virtual coils in a review of spokes, and its most steps, for the same reason. Later ones need fewer."""
_HELD_OUT, _FOLDS = 6, (0, 2, 4)
"""For the last figure one line in six is held out, three times over."""
_CALIBRATING_ROWS = 8
"""Lines this near the centre are never held out, since the sensitivities and the phase come from them."""
_SURROGATE_SHORTFALL = 1.4
"""An image lacks the detail that its spokes missed, so a scan of it errs this much less (real slices)."""
_SECOND_SCAN_POWER = 6
"""The noise of a second scan counts by this power of the share acquired, so only when nearly all is."""


@dataclass(frozen=True)
class Outlook:
    forecast: Forecast
    _missing_error: float
    _acquired_share: float
    _measure_noise: Callable[[], tuple[float, float]]
    _rehearse: Callable[[], tuple[Any, np.ndarray]]

    @property
    def error(self) -> float:
        """Of the readouts so far. As the scan nears a full one, it rises to `noise_error`."""
        return max(self._missing_error, self._acquired_share**_SECOND_SCAN_POWER * self.noise_error)

    @property
    def snr(self) -> float:
        """The mean signal in the region over the deviation of the noise's real part, in a full scan."""
        return self._noise[0]

    @property
    def noise_error(self) -> float:
        """The relative distance between two full scans that differ only by noise. Averaging lowers it."""
        return self._noise[1]

    @cached_property
    def _noise(self) -> tuple[float, float]:
        """Only on demand, since a plan does not need it."""
        return self._measure_noise()

    @cached_property
    def rehearsal(self) -> tuple[Any, np.ndarray]:
        """What the next outlook builds on, and a rough magnitude image of the whole field of view.

        It takes a reconstruction, so it is asked for only once the plan has left.
        """
        return self._rehearse()


def outlook(
    frame: Measurement,
    previous: Outlook | None,
    methods: Mapping[str, Any],
    region: np.ndarray | None = None,
    *,
    is_final: bool = False,
) -> Outlook:
    """`methods` is `Scan.methods`, and `region` a bool mask (y, x). A final outlook labels the image."""
    region = region if region is not None and region.any() else None
    kind = _Lines if frame.fourier.on_grid else _Spokes
    state = copy(previous.rehearsal[0]) if previous else kind(frame, region)
    judge = state.examined(frame, methods) if is_final else state
    forecast, entries, share = judge.forecast(frame)
    return Outlook(
        forecast,
        forecast.error(entries),
        min(share, 1),
        lambda: judge.signal_to_noise(frame),
        lambda: (state, state.reconstruct(frame, methods)),
    )


class _Lines:
    """Judges lines on evenly spaced image columns, each of which is a problem of its own."""

    def __init__(self, frame: Measurement, region: np.ndarray | None, step: int | None = None) -> None:
        self._mixing, self._scale = _virtual_coils(frame), frame.intensity() or 1.0
        columns = frame.shape[1]
        wanted = np.arange(columns) if region is None else np.flatnonzero(region.any(axis=0))
        widest = min(columns // _FEWEST_COLUMNS, len(wanted) // _FEWEST_IN_REGION)
        step = step or max(min(len(self._mixing) * columns // _REVIEWED_PROFILES, widest), 1)
        self._columns, self._region = slice(wanted[len(wanted) // 2] % step, None, step), region
        sampled = None if region is None else region[:, self._columns]
        self._inside = None if sampled is None else sampled[:, sampled.any(axis=0)]
        self._trials: tuple[Trial, ...] = ()
        self._estimate: Estimate | None = None
        self._images: np.ndarray | None = None
        self._maps: np.ndarray | None = None
        self._mapped_lines = 0
        self._changes: np.ndarray | None = None

    def examined(self, frame: Measurement, methods: Mapping[str, Any]) -> "_Lines":
        """Anew, on all columns and with lines held out, since no sequence waits for the last figure."""
        state, taken = _Lines(frame, self._region, step=1), frame.grid.mask.max(axis=1)
        state._trials = self._with_trial(self._judged(self._sample(frame)), taken)
        kspace, outer = state._judged(state._sample(frame)), frame.grid.lines
        outer = outer[np.abs(outer - len(taken) // 2) > min(_CALIBRATING_ROWS, len(taken) // 8)]
        folds = [copy(state) for _ in _FOLDS[: 0 if taken.all() else (len(outer) + 1) // 2]]
        for fold, first in zip(folds, _FOLDS, strict=False):
            fold.reconstruct(frame, methods, outer[first::_HELD_OUT].tolist())
        state.reconstruct(frame, methods)
        if state._estimate and (estimates := [fold._estimate for fold in folds if fold._estimate]):
            state._trials += tuple(estimate.trial(kspace, taken) for estimate in estimates)
            if self._region is not None:
                state._changes = np.sum([state._estimate.changes(each) for each in estimates], axis=0)
        return state

    def forecast(self, frame: Measurement) -> tuple[Forecast, Sequence[Any], float]:
        """With the frame's entries, and their share of a full scan."""
        kspace, taken = self._judged(self._sample(frame)), frame.grid.mask.max(axis=1)
        estimate = self._estimate or Estimate(kspace, np.zeros_like(taken))
        self._trials = self._with_trial(kspace, taken)
        self._completed = estimate.completing(kspace, taken)
        noise_std = frame.noise_std / self._scale
        forecast = fit_forecast(kspace, taken, noise_std, estimate, self._trials, self._inside, self._changes)
        return forecast, frame.grid.lines.tolist(), float(taken.mean())

    def signal_to_noise(self, frame: Measurement) -> tuple[float, float]:
        noise_std, share = frame.noise_std, float(frame.grid.mask.mean())
        if frame.known_noise_std is None:
            distances = np.abs(frame.grid.lines - frame.shape[0] // 2)
            noise_std = noise_beside_lines(frame.samples, distances, noise_std)
        image = root_sum_of_squares(to_image(self._completed))
        return signal_to_noise(image, noise_std / self._scale, len(self._mixing), self._inside, share)

    def _with_trial(self, kspace: np.ndarray, taken: np.ndarray) -> tuple[Trial, ...]:
        return (*self._trials, self._estimate.trial(kspace, taken)) if self._estimate else self._trials

    def _sample(self, frame: Measurement) -> np.ndarray:
        samples = mix_coils(self._mixing, frame.samples) / np.float32(self._scale)
        profiles = to_image(samples, (-1,))[..., self._columns]
        kspace = np.zeros((len(profiles), frame.shape[0], profiles.shape[-1]), np.complex64)
        kspace[:, frame.grid.lines] = to_kspace(profiles, (-1,))
        return kspace

    def _judged(self, kspace: np.ndarray) -> np.ndarray:
        """Columns do not alias into each other, so those beside the region have no say in its lines."""
        if self._region is None:
            return kspace
        return to_kspace(to_image(kspace, (-1,))[..., self._region[:, self._columns].any(axis=0)], (-1,))

    def reconstruct(
        self, frame: Measurement, methods: Mapping[str, Any], held_out: Sequence[int] = ()
    ) -> np.ndarray:
        kspace = self._sample(frame)
        mask = np.repeat(frame.grid.mask.max(axis=1, keepdims=True), kspace.shape[2], axis=1)
        mask[list(held_out)] = False
        measured = Measurement.on_grid(kspace, mask).knowing(frame.noise_std / self._scale)
        calibration = Calibration(measured.kspace, mask)
        try:
            # Maps are made once the centre is wide enough for any, and again once it is ample.
            width = max(lines * (calibration.line_count >= lines) for lines in (SCANT_LINES, AMPLE_LINES))
            if width > self._mapped_lines:
                self._maps, self._mapped_lines = calibration.maps(mask.shape), width
            self._images = calibrate_and_solve(
                lambda data, maps: methods["pocs"](data, maps, previous=self._images),
                measured,
                calibration,
                ignore,
                self._maps,
            ).image
        except KsteerError:
            # Too few lines so far. If that stays so, the final reconstruction reports it.
            return root_sum_of_squares(measured.coil_images) * self._scale
        before = self._estimate
        self._estimate = Estimate(self._judged(to_kspace(self._images)), mask.max(axis=1))
        if before and self._region is not None:
            self._changes = self._estimate.changes(before)
        return root_sum_of_squares(self._images) * self._scale


def _virtual_coils(frame: Measurement) -> np.ndarray:
    """Those that the chain keeps by default, since each coil adds to the noise in the air."""
    if len(frame.samples) <= FEW_COILS or not frame.samples.any():
        return np.eye(len(frame.samples), dtype=np.complex64)
    return unfolding_coils(frame.kspace)


class _Spokes:
    """Judges spokes by how the image changes with each part, and at the end by a surrogate scan."""

    def __init__(self, frame: Measurement, region: np.ndarray | None) -> None:
        self._trials, self._region = SpokeTrials(full_spoke_count(max(frame.shape))), region
        self._mixing = principal_coils(frame.samples)[0][:_SPOKE_COILS]
        self._streams: list[FocussStream] = []
        self._image: np.ndarray | None = None
        self._error: float | None = None

    def examined(self, frame: Measurement, methods: Mapping[str, Any]) -> "_Spokes":
        """Scan the frame's own image with spokes between the acquired ones, and see what that misses."""
        state = copy(self)
        own = frame.scaled(1 / (scale := frame.intensity() or 1))
        own = own.mixed(own.compression())
        own = on_larger_grid(own, needed_shape(own))
        state._error = np.inf
        if not own.samples.any():
            return state
        maps = choose_estimator(own)(own)
        image = FocussStream(methods["focuss"]).reconstruct(own.knowing(own.noise_std, maps)).image
        turn = np.exp(0.5j * np.pi / frame.samples.shape[1])
        turned = own.sampling @ np.array([[turn.real, turn.imag], [-turn.imag, turn.real]], np.float32)
        surrogate = Measurement.along(Nufft(turned, own.shape).forward(maps[0] * image), turned, own.shape)
        again = FocussStream(methods["focuss"]).reconstruct(surrogate.knowing(own.noise_std)).image
        state._image, again = (scale * np.abs(resize_centred(each, frame.shape)) for each in (image, again))
        missed = squared_change(self._judged(state._image), self._judged(again))
        state._error = _SURROGATE_SHORTFALL * missed**0.5
        return state

    def forecast(self, frame: Measurement) -> tuple[Forecast, Sequence[Any], float]:
        forecast, count = self._trials.forecast(), frame.samples.shape[1]
        forecast = forecast if self._error is None else forecast.through(count, self._error)
        return forecast, range(count), count / self._trials.full_count

    def signal_to_noise(self, frame: Measurement) -> tuple[float, float]:
        if self._image is None:
            return np.nan, 0.0
        # Gridding a full scan weights each sample by the area around it, in cells of k-space.
        spoke, full_count, cells = frame.sampling[0], self._trials.full_count, np.prod(frame.shape)
        areas = np.pi / full_count * np.hypot(*spoke.T) * np.hypot(*np.gradient(spoke, axis=0).T) * cells
        noise_std = frame.noise_std
        if frame.known_noise_std is None:
            noise_std = noise_beside_spokes(frame.samples, np.hypot(*spoke.T), max(frame.shape), noise_std)
        noise_std *= float(full_count * (areas @ areas) / cells) ** 0.5
        # The image has one combined coil, and its prior has taken out most of the noise.
        return signal_to_noise(self._image, noise_std, 1, self._region, kept_share=0)

    def _judged(self, image: np.ndarray) -> np.ndarray:
        return image if self._region is None else image[self._region]

    def reconstruct(self, frame: Measurement, methods: Mapping[str, Any]) -> np.ndarray:
        samples, count = mix_coils(self._mixing, frame.samples), frame.samples.shape[1]
        # A trial takes two images, so the first part is also reconstructed without every third spoke.
        subsets = (np.arange(count) % 3 != 1, np.ones(count, bool))[len(self._streams) :]
        quick = replace(methods["focuss"], iterations=methods["focuss"].iterations or _SPOKE_STEPS)
        self._streams = self._streams or [FocussStream(quick)]
        self._trials = deepcopy(self._trials)
        for used in subsets:
            some = Measurement.along(samples[:, used], frame.sampling[used], frame.shape)
            image = np.abs(self._streams[0].reconstruct(some.knowing(frame.known_noise_std)).image)
            self._trials.remember(self._judged(image), int(used.sum()))
        self._image = image
        return image
