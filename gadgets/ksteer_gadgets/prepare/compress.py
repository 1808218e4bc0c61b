"""Streaming coil compression."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.data.compression import FEW_COILS, principal_coils, unfolding_coils
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.mixing import coil_count, mix_frame
from ksteer_gadgets.settings import setting


class CompressCoils(Gadget):
    """Keeps the strongest virtual coils. A slice's first frame fixes them for all its later frames."""

    consumes = (CartesianFrame, NonCartesianFrame)

    coils: int | None = setting(
        None,
        "Virtual coils to keep. auto leaves 12 or fewer alone, and reduces more to between 8 and 16.",
        minimum=1,
        shown_as="virtual_coils",
    )

    def start(self) -> None:
        self._matrices: dict[tuple[int, ...], np.ndarray] = {}

    def process(self, frame: Frame) -> Iterator[Frame]:
        count = coil_count(frame)
        # Methods along a trajectory choose their own coils, by the noise.
        if count <= (self.coils or FEW_COILS) or not (self.coils or isinstance(frame, CartesianFrame)):
            yield frame
            return
        series = frame.info.series
        place = (series.space, series.slice, series.plane, count)
        if place not in self._matrices:
            samples = _signal_samples(frame)
            if not samples.any():
                yield frame
                return
            self._matrices[place] = (
                unfolding_coils(samples, self.coils)
                if isinstance(frame, CartesianFrame)
                else principal_coils(samples)[0][: self.coils]
            )
            self.scan.note(f"compressed {count} coils to {len(self._matrices[place])}")
        frame.info.mixing = self._matrices[place]
        yield mix_frame(self._matrices[place], frame)


def _signal_samples(frame: Frame) -> np.ndarray:
    if isinstance(frame, CartesianFrame):
        return frame.kspace if frame.calibration is None else frame.calibration
    return frame.samples
