"""Reconstructions that also review a frame's parts for the planner, and estimate each image's error."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, Calibration
from ksteer_gadgets.algorithms.calibration.compression import mix_coils, principal_coils
from ksteer_gadgets.algorithms.calibration.measurement import Measurement
from ksteer_gadgets.algorithms.focuss import FocussStream
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.planners.forecast import Forecast
from ksteer_gadgets.algorithms.planners.line_forecast import LineTrials
from ksteer_gadgets.algorithms.planners.spoke_forecast import SpokeTrials
from ksteer_gadgets.algorithms.pocs.reconstruct import calibrate_and_solve
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame, SeriesKey
from ksteer_gadgets.gadget import ignore
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.recon.focuss import Focuss
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.recon.pocs import Pocs
from ksteer_gadgets.steering import Steering

_HELD_OUT = 7
"""To estimate the error of a frame that had no reviews, one in this many lines is held out."""
_REVIEWED_PROFILES, _FEWEST_COLUMNS = 400, 48
"""A review uses about this many coils times columns, so that it is quicker than the sequence's next part."""
_REVIEWED_COILS = 3
"""Virtual coils in a review of spokes, for the same reason."""


class _Reviewer:
    """One frame's trials, and its newest reconstruction."""

    has_estimate = False

    def forecast(self, frame: Any) -> Forecast:
        raise NotImplementedError

    def reconstruct(self, frame: Any, hold_out: bool = False) -> None:
        raise NotImplementedError

    def entries(self, frame: Any) -> list[Any]:
        raise NotImplementedError


class Reviewing(Reconstruction):
    """Answers a review first, from the last part's image, and only then reconstructs for the next one."""

    def start(self) -> None:
        super().start()
        self._steering: Steering | None = None
        self._reviewers: dict[tuple[SeriesKey, int], _Reviewer] = {}

    def accepts(self, message: Any) -> bool:
        return isinstance(message, Steering) or super().accepts(message)

    def process(self, message: Any) -> Iterator[Any]:
        if isinstance(message, Steering):
            self._steering = message
            return
        info, steering = message.info, self._steering
        if info.review and not info.review.is_needed:
            return
        key = (info.series, info.head.idx.repetition)
        reviewer = (self._reviewers.pop(key, None) or self.reviewer(message)) if steering else None
        if info.review:
            forecasts = reviewer and steering and steering.target_error
            if reviewer and forecasts and info.review.is_only:
                reviewer.reconstruct(message, hold_out=True)
            info.review.forecast = reviewer.forecast(message) if reviewer and forecasts else None
            yield info.review
            if reviewer and forecasts and not info.review.is_only:
                self._reviewers[key] = reviewer
                reviewer.reconstruct(message)
            return
        if reviewer and steering:
            self._estimate(message, reviewer, steering)
        yield from super().process(message)

    def _estimate(self, frame: Frame, reviewer: _Reviewer, steering: Steering) -> None:
        if not reviewer.has_estimate:
            reviewer.reconstruct(frame, hold_out=True)
        entries = reviewer.entries(frame)
        error, target = reviewer.forecast(frame).error(entries), steering.target_error
        if not np.isfinite(error):
            return
        frame.info.meta["EstimatedError"] = f"{error:.4f}"
        is_at_ceiling = len(entries) >= steering.ceiling
        if target and error > target * (1 if is_at_ceiling else 1.2):
            cause = f"at the ceiling of {steering.ceiling} readouts" if is_at_ceiling else "early"
            self.scan.warn(
                f"a frame ended {cause}, with an estimated error of {error:.3f} above target_error={target:g}"
            )

    def reviewer(self, frame: Frame) -> _Reviewer | None:
        raise NotImplementedError


class _LineReviewer(_Reviewer):
    def __init__(self, gadget: Pocs) -> None:
        self._gadget, self._trials = gadget, LineTrials()
        self._maps: np.ndarray | None = None
        self._previous: np.ndarray | None = None
        self._frame: CartesianFrame | None = None

    def entries(self, frame: CartesianFrame) -> list[Any]:
        return np.flatnonzero(frame.mask.any(axis=1)).tolist()

    def forecast(self, frame: CartesianFrame) -> Forecast:
        return self._trials.forecast(self._sample(frame), frame.mask.max(axis=1), self._noise_std)

    def _sample(self, frame: CartesianFrame) -> np.ndarray:
        """The k-space of evenly spaced image columns, which are enough to judge the lines by."""
        if frame is not self._frame:
            (coils, rows, columns), acquired = frame.kspace.shape, self.entries(frame)
            step = max(min(coils * columns // _REVIEWED_PROFILES, columns // _FEWEST_COLUMNS), 1)
            profiles = to_image(frame.kspace[:, acquired], (-1,))[..., columns // 2 % step :: step]
            self._kspace = np.zeros((coils, rows, profiles.shape[-1]), np.complex64)
            self._kspace[:, acquired] = to_kspace(profiles, (-1,))
            self._frame, self._noise_std = frame, measurement_of(frame).noise_std
        return self._kspace

    def reconstruct(self, frame: CartesianFrame, hold_out: bool = False) -> None:
        kspace = self._sample(frame)
        mask = np.repeat(frame.mask.max(axis=1, keepdims=True), kspace.shape[2], axis=1)
        if hold_out:
            outer = [row for row in self.entries(frame) if abs(row - len(mask) // 2) > AMPLE_LINES // 2]
            mask[outer[1::_HELD_OUT]] = False
        measured = Measurement.on_grid(kspace, mask).knowing(self._noise_std)
        calibration = Calibration(measured.kspace, mask)
        try:
            if self._maps is None and calibration.line_count >= AMPLE_LINES:
                self._maps = calibration.maps(mask.shape)
            solved = calibrate_and_solve(
                lambda data, maps: self._gadget.solve(data, maps, None, None, self._previous, None),
                measured,
                calibration,
                ignore,
                self._maps,
            )
        except KsteerError:
            # Too few lines so far. If that stays so, the final reconstruction reports it.
            return
        self._previous, self.has_estimate = solved.image, True
        self._trials.remember(to_kspace(solved.image), mask.max(axis=1))


class _SpokeReviewer(_Reviewer):
    def __init__(self, stream: FocussStream) -> None:
        self._stream, self._trials = stream, SpokeTrials()
        self._mixing: np.ndarray | None = None

    def entries(self, frame: NonCartesianFrame) -> list[Any]:
        return list(range(len(frame.trajectory)))

    def forecast(self, frame: NonCartesianFrame) -> Forecast:
        return self._trials.forecast(is_final=frame.info.review is None)

    def reconstruct(self, frame: NonCartesianFrame, hold_out: bool = False) -> None:
        count = len(frame.trajectory)
        if self._mixing is None:
            self._mixing = principal_coils(frame.samples)[0][:_REVIEWED_COILS]
        samples = mix_coils(self._mixing, frame.samples)
        # A trial takes two images, so the first part is also reconstructed without every third spoke.
        for used in (np.arange(count) % 3 != 1, np.ones(count, bool))[self.has_estimate :]:
            some = replace(frame, samples=samples[:, used], trajectory=frame.trajectory[used])
            image = np.abs(self._stream.reconstruct(measurement_of(some)).image)
            self._trials.remember(image, int(used.sum()))
        self.has_estimate = True


class SteeredPocs(Reviewing, Pocs):
    """Parallel imaging, compressed sensing and partial Fourier in one iteration."""

    def reviewer(self, frame: Frame) -> _Reviewer | None:
        return _LineReviewer(self) if frame.info.plane_count == 1 else None


class SteeredFocuss(Reviewing, Focuss):
    """Reconstructs undersampled frames of any trajectory by iterative reweighting."""

    def reviewer(self, frame: Frame) -> _Reviewer | None:
        is_slice = (
            isinstance(frame, NonCartesianFrame) and len(frame.shape) == 2 and frame.info.plane_count == 1
        )
        options = self._options() if self.variant not in ("temporal", "fbp") else None
        return _SpokeReviewer(FocussStream(options)) if is_slice else None
