"""The `default` chain's choice of method."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.trajectories.coverage import (
    is_fully_sampled,
    lacks_partitions,
    nyquist_coverage,
)
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame, SeriesKey
from ksteer_gadgets.gadget import Gadget

_ENOUGH_COVERAGE = 0.8
_CALIBRATION_SHAPE = (32, 32)


def choose_method(frame: Frame) -> tuple[str, str]:
    """The method for a frame, and the reason."""
    if isinstance(frame, NonCartesianFrame):
        if lacks_partitions(frame.trajectory, frame.shape):
            return "focuss", "the stack lacks some partitions"
        if nyquist_coverage(frame.trajectory, frame.shape) >= _ENOUGH_COVERAGE:
            return "direct", "the trajectory covers k-space"
        return "focuss", "the trajectory undersamples k-space"
    if is_fully_sampled(frame.mask):
        return "direct", "Cartesian k-space is fully sampled"
    if "Incomplete" in frame.info.meta and not frame.mask[len(frame.mask) // 2 :].any():
        return "direct", "the stream was cut before the centre of k-space"
    return "pocs", "Cartesian k-space is undersampled or partial"


class ChooseMethod(Gadget):
    """Marks each frame with the method that suits its sampling."""

    consumes = (CartesianFrame, NonCartesianFrame)

    def start(self) -> None:
        self._undersampled: set[SeriesKey] = set()
        self._centres: dict[tuple[int, ...], np.ndarray] = {}

    def process(self, frame: Frame) -> Iterator[Frame]:
        # A non-Cartesian series near the threshold must not switch methods from frame to frame.
        if frame.info.series in self._undersampled:
            frame.info.method = "focuss"
        else:
            frame.info.method, reason = choose_method(frame)
            self.scan.note(f"default picks {frame.info.method}: {reason}")
            if frame.info.method == "focuss":
                self._undersampled.add(frame.info.series)
        if isinstance(frame, CartesianFrame) and len(frame.kspace) > 1:
            self._share_centre(frame)
        yield frame

    def _share_centre(self, frame: CartesianFrame) -> None:
        """Keep a full frame's centre: pocs never sees that frame, but may need it to calibrate."""
        place = frame.place
        if frame.info.method == "direct":
            self._centres[place] = resize_centred(frame.kspace, _CALIBRATION_SHAPE).copy()
        elif frame.calibration is None and place in self._centres:
            frame.calibration = resize_centred(self._centres[place], frame.mask.shape)
