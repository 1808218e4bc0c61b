"""What all reconstruction gadgets share."""

from typing import Any, ClassVar

import numpy as np

from ksteer_gadgets.algorithms.calibration.phase_reference import PhaseReference
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.frames import Frame, FrameImage, FrameInfo, MovedVolume
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.recon.iterative import report_iterations


class Reconstruction(Gadget):
    """Turns frames into `FrameImage`s, leaving alone those that `default` gave to another method."""

    method: ClassVar[str]

    def accepts(self, message: Any) -> bool:
        return super().accepts(message) and message.info.method in (None, self.method)

    def image(self, frame: Frame | MovedVolume, coil_images: np.ndarray) -> FrameImage:
        """The root sum of squares, with its phase on the scan's reference."""
        pixels = root_sum_of_squares(coil_images) * self._phase(frame.info, coil_images)
        return FrameImage(info=frame.info, pixels=pixels, method=self.method)

    def solved_image(self, frame: Frame, pixels: np.ndarray, outcome: Outcome) -> FrameImage:
        report_iterations(frame.info, outcome, self.scan)
        if outcome.maps is not None:
            pixels = self.rephased(frame.info, pixels, outcome.maps, outcome.mixing)
        return FrameImage(info=frame.info, pixels=pixels, method=self.method)

    def rephased(
        self, info: FrameInfo, pixels: np.ndarray, maps: np.ndarray, mixing: np.ndarray | None = None
    ) -> np.ndarray:
        """An image whose phase is relative to a method's own maps, moved to the scan's reference."""
        return np.abs(pixels) * self._phase(info, resize_centred(maps, pixels.shape) * pixels, mixing)

    def _phase(
        self, info: FrameInfo, coil_images: np.ndarray, mixing: np.ndarray | None = None
    ) -> np.ndarray:
        reference = self.scan.phase_reference = self.scan.phase_reference or PhaseReference()
        if info.mixing is not None:
            mixing = info.mixing if mixing is None else mixing @ info.mixing
        name = (info.series.space, info.series.slice, info.series.plane, info.plane_axis)
        return reference.phase(coil_images, name, _position(info), mixing)


def _position(info: FrameInfo) -> np.ndarray:
    """A slice's or plane's centre in mm, and then its counters, which decide where geometry is missing."""
    head, series, axis = info.head, info.series, info.plane_axis
    direction = np.array((head.read_dir if axis else head.slice_dir)[:]) * (-1) ** ("zyx"[axis] in info.flip)
    offset_mm = (series.plane - info.plane_count // 2) * info.fov_mm[axis] / info.plane_count
    return np.nan_to_num(
        [*(head.position[:] + offset_mm * direction), series.slice / 1e3, series.plane / 1e3]
    )
