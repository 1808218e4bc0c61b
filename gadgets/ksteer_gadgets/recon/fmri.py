"""fMRI from partial k-space: the signed difference between two states, updated with each frame."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.algorithms.activation import StateDifference, active_states
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, FrameImage, SeriesKey
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.recon.iterative import cut_note
from ksteer_gadgets.settings import setting

_USUAL_BLOCK_FRAMES = 10
_COUNTERS = ("set", "contrast", "phase")


@dataclass
class _Series:
    analysis: StateDifference
    frame_count: int = 0


class FmriDifference(Reconstruction):
    """Gives three images for each frame: the difference so far, the correlation, and the activation."""

    method = "fmri"
    consumes = (CartesianFrame,)

    block_frames: int | None = setting(
        None,
        "Frames in each block, rest first. auto takes the state from the set counter if the header "
        "declares two sets, and is otherwise 10.",
        minimum=1,
    )
    state_counter: str | None = setting(
        None, "Take the state from this counter instead: 0 is rest.", choices=_COUNTERS
    )
    time_course: str | None = setting(
        None,
        "Or the expected response, as one number per frame joined by commas; it repeats. "
        "The upper half of its range is the active state.",
    )
    delay_frames: int = setting(
        0, "Frames by which the response lags the blocks or the time course.", minimum=0
    )
    skip_frames: int = setting(0, "Leading frames to leave out, while the signal settles.", minimum=0)
    significance: float = setting(
        0.01, "Accepted chance of any false active pixel in one image.", minimum=1e-12, maximum=0.5
    )
    strength: float = setting(
        1.0, "Multiplies the shrinkage threshold, which follows the noise.", minimum=0.01, maximum=100
    )

    def start(self) -> None:
        designs = [
            item for item in (self.block_frames, self.state_counter, self.time_course) if item is not None
        ]
        if len(designs) > 1:
            raise KsteerError("set only one of block_frames, state_counter and time_course")
        sets = self.scan.header.encodings[0].limits.get("set")
        self._counter = "set" if not designs and sets and sets.maximum == 1 else self.state_counter
        self._responses = self._parse_design()
        self._states = active_states(self._responses)
        if not designs:
            guess = (
                "the set counter" if self._counter else f"blocks of {_USUAL_BLOCK_FRAMES} frames, rest first"
            )
            self.scan.note(
                f"fmri takes the state from {guess}; see block_frames, state_counter and time_course"
            )
        self._series: dict[SeriesKey, _Series] = {}

    def _parse_design(self) -> np.ndarray:
        if self.time_course is None:
            return np.array([0.0, 1.0])
        try:
            return np.array([float(value) for value in self.time_course.split(",")])
        except ValueError:
            raise KsteerError(
                f"time_course must be numbers joined by commas, not {self.time_course[:60]!r}"
            ) from None

    def _design_index(self, frame: CartesianFrame, frame_number: int) -> int:
        if self._counter:
            return min(getattr(frame.info.head.idx, self._counter), 1)
        if frame_number < self.delay_frames:
            return int(np.argmin(self._responses))
        step_frames = 1 if self.time_course else self.block_frames or _USUAL_BLOCK_FRAMES
        return (frame_number - self.delay_frames) // step_frames % len(self._responses)

    def process(self, frame: CartesianFrame) -> Iterator[FrameImage]:
        key = frame.info.series
        if self._counter in key._fields:
            key = key._replace(**{str(self._counter): 0})
        if key not in self._series:
            self._series[key] = _Series(StateDifference(frame.kspace, frame.mask, frame.calibration))
        series, info = self._series[key], replace(frame.info, series=key)
        if series.frame_count >= self.skip_frames:
            index = self._design_index(frame, series.frame_count)
            series.analysis.add(frame.kspace, frame.mask, self._responses[index], self._states[index])
        series.frame_count += 1

        outcome = series.analysis.difference(self.strength, info.deadline_s)
        correlation, active, p_value = series.analysis.statistics(self.significance)
        info.meta = info.meta | {"ActivePixels": str(np.count_nonzero(active)), "PValue": f"{p_value:.3g}"}
        if outcome.cut_short:
            info.meta["IterationsCut"] = cut_note(outcome.iterations)
        for kind, pixels in (
            ("", outcome.image),
            ("correlation", correlation),
            ("activation", outcome.image * active),
        ):
            yield FrameImage(info=replace(info), pixels=pixels, method=self.method, signed=True, kind=kind)

    def finish(self) -> tuple[()]:
        if not all(series.analysis.has_both_states for series in self._series.values()):
            self.scan.warn(
                "no line was acquired in both states, so the difference is empty; check the design"
            )
        return ()
