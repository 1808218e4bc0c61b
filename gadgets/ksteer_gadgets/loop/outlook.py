"""The error that a still frame has from its missing readouts, and would have with more."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, Calibration
from ksteer_gadgets.algorithms.calibration.compression import mix_coils, principal_coils
from ksteer_gadgets.algorithms.calibration.measurement import Measurement
from ksteer_gadgets.algorithms.focuss import FocussStream
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.planners.forecast import Forecast
from ksteer_gadgets.algorithms.planners.line_forecast import LineTrials
from ksteer_gadgets.algorithms.planners.spoke_forecast import SpokeTrials
from ksteer_gadgets.algorithms.pocs.reconstruct import calibrate_and_solve
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import ignore

_HELD_OUT = 7
"""To estimate the error of a frame that had no reviews, one in this many lines is held out."""
_REVIEWED_PROFILES, _FEWEST_COLUMNS = 400, 48
"""A review uses about this many coils times columns, so that it is quicker than the sequence's next part."""
_LINE_COILS, _SPOKE_COILS = 12, 3
"""Virtual coils in a review, for the same reason."""


@dataclass(frozen=True)
class Outlook:
    forecast: Forecast
    error: float
    """Of the readouts so far."""
    snr: float
    """The mean signal in the region over the standard deviation of the noise's real part."""
    noise_error: float
    """The relative error that noise alone leaves in the image, which only averaging would lower."""
    _rehearse: Callable[[], tuple[Any, np.ndarray]]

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
    kind = _Lines if frame.fourier.on_grid else _Spokes
    state = deepcopy(previous.rehearsal[0]) if previous else kind(frame)
    if is_final and not previous:
        state.reconstruct(frame, methods, hold_out=True)
    forecast, entries = state.forecast(frame, is_final)
    return Outlook(
        forecast, forecast.error(entries), np.nan, 0.0, lambda: (state, state.reconstruct(frame, methods))
    )


class _Lines:
    def __init__(self, frame: Measurement) -> None:
        self._trials, self._mixing = LineTrials(), principal_coils(frame.samples)[0][:_LINE_COILS]
        self._maps: np.ndarray | None = None
        self._previous: np.ndarray | None = None

    def forecast(self, frame: Measurement, is_final: bool) -> tuple[Forecast, list[Any]]:
        taken = frame.grid.mask.max(axis=1)
        return self._trials.forecast(self._sample(frame), taken, frame.noise_std), frame.grid.lines.tolist()

    def _sample(self, frame: Measurement) -> np.ndarray:
        """The k-space of evenly spaced image columns, which are enough to judge the lines by."""
        coils, (rows, columns) = len(self._mixing), frame.shape
        step = max(min(coils * columns // _REVIEWED_PROFILES, columns // _FEWEST_COLUMNS), 1)
        profiles = to_image(mix_coils(self._mixing, frame.samples), (-1,))[..., columns // 2 % step :: step]
        kspace = np.zeros((coils, rows, profiles.shape[-1]), np.complex64)
        kspace[:, frame.grid.lines] = to_kspace(profiles, (-1,))
        return kspace

    def reconstruct(
        self, frame: Measurement, methods: Mapping[str, Any], hold_out: bool = False
    ) -> np.ndarray:
        kspace = self._sample(frame)
        mask = np.repeat(frame.grid.mask.max(axis=1, keepdims=True), kspace.shape[2], axis=1)
        if hold_out:
            outer = [row for row in frame.grid.lines if abs(row - len(mask) // 2) > AMPLE_LINES // 2]
            mask[outer[1::_HELD_OUT]] = False
        measured = Measurement.on_grid(kspace, mask).knowing(frame.noise_std)
        calibration = Calibration(measured.kspace, mask)
        try:
            if self._maps is None and calibration.line_count >= AMPLE_LINES:
                self._maps = calibration.maps(mask.shape)
            self._previous = calibrate_and_solve(
                lambda data, maps: methods["pocs"](data, maps, previous=self._previous),
                measured,
                calibration,
                ignore,
                self._maps,
            ).image
        except KsteerError:
            # Too few lines so far. If that stays so, the final reconstruction reports it.
            return root_sum_of_squares(measured.coil_images)
        self._trials.remember(to_kspace(self._previous), mask.max(axis=1))
        return root_sum_of_squares(self._previous)


class _Spokes:
    def __init__(self, frame: Measurement) -> None:
        self._trials, self._mixing = SpokeTrials(), principal_coils(frame.samples)[0][:_SPOKE_COILS]
        self._streams: list[FocussStream] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Spokes":
        other = _Spokes.__new__(_Spokes)
        vars(other).update(vars(self), _trials=deepcopy(self._trials))
        return other

    def forecast(self, frame: Measurement, is_final: bool) -> tuple[Forecast, list[Any]]:
        return self._trials.forecast(is_final), list(range(frame.samples.shape[1]))

    def reconstruct(
        self, frame: Measurement, methods: Mapping[str, Any], hold_out: bool = False
    ) -> np.ndarray:
        samples, count = mix_coils(self._mixing, frame.samples), frame.samples.shape[1]
        # A trial takes two images, so the first part is also reconstructed without every third spoke.
        subsets = (np.arange(count) % 3 != 1, np.ones(count, bool))[len(self._streams) :]
        self._streams = self._streams or [FocussStream(methods["focuss"])]
        for used in subsets:
            some = Measurement.along(samples[:, used], frame.sampling[used], frame.shape)
            image = np.abs(self._streams[0].reconstruct(some.knowing(frame.known_noise_std)).image)
            self._trials.remember(image, int(used.sum()))
        return image
