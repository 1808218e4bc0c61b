"""The `default` chain's choice of method."""

from collections.abc import Iterator

from ksteer_gadgets.algorithms.coverage import is_fully_sampled, nyquist_coverage
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame, SeriesKey
from ksteer_gadgets.gadget import Gadget

_ENOUGH_COVERAGE = 0.8


def choose_method(frame: Frame) -> tuple[str, str]:
    """The method for a frame, and the reason."""
    if isinstance(frame, NonCartesianFrame):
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

    def process(self, frame: Frame) -> Iterator[Frame]:
        # A non-Cartesian series near the threshold must not switch methods from frame to frame.
        if frame.info.series in self._undersampled:
            frame.info.method = "focuss"
        else:
            frame.info.method, reason = choose_method(frame)
            self.scan.note(f"default picks {frame.info.method}: {reason}")
            if frame.info.method == "focuss":
                self._undersampled.add(frame.info.series)
        yield frame
