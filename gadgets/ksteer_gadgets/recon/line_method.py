"""What the reconstructions of planned lines share: a reference scan and signal decay."""

from typing import ClassVar

import numpy as np

from ksteer_gadgets.frames import CartesianFrame, SeriesKey
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.settings import setting


class LineMethod(Reconstruction):
    """Adds the reference scan and the decay P of Boiman's model."""

    consumes: ClassVar[tuple[type, ...]] = (CartesianFrame,)

    t2star_ms: float | None = setting(
        None, "T2* with which the signal decays over a frame's lines; auto: no decay.", minimum=0.01
    )
    echo_spacing_ms: float = setting(1.0, "Time between the lines of an echo train.", minimum=0.001)

    def start(self) -> None:
        self._first_frames: dict[SeriesKey, np.ndarray | None] = {}

    def reference(self, frame: CartesianFrame) -> np.ndarray | None:
        """The series' first frame if that was complete or of low resolution, or else the planner's."""
        series = frame.info.series
        first = self._first_frames.get(series)
        if series not in self._first_frames:
            lines = np.flatnonzero(frame.mask.any(axis=1))
            is_block = lines[0] <= len(frame.mask) // 2 <= lines[-1] == lines[0] + len(lines) - 1
            self._first_frames[series] = frame.kspace if is_block else None
        for kspace in (first, frame.info.reference_kspace):
            if kspace is not None and kspace.shape[1:] == frame.mask.shape:
                return kspace
        return None

    def decay(self, frame: CartesianFrame) -> np.ndarray | None:
        """(y,): the part of the signal left at each line, in the order in which they arrived."""
        if self.t2star_ms is None:
            return None
        if frame.line_order is None:
            self.scan.warn("t2star_ms is ignored: the order of a volume's lines is not known")
            return None
        decay = np.ones(len(frame.mask), np.float32)
        elapsed_ms = self.echo_spacing_ms * np.arange(len(frame.line_order))
        decay[frame.line_order] = np.exp(-np.minimum(elapsed_ms / self.t2star_ms, 15))
        return decay
