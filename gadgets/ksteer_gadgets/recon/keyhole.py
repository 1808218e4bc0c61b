"""Keyhole imaging: the first repetition supplies the lines that later ones lack."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, FrameImage, SeriesKey
from ksteer_gadgets.recon.base import Reconstruction

_LEAST_REFERENCE_SHARE = 0.5


class Keyhole(Reconstruction):
    """Returns each series' first frame as it is, and completes the later ones from it."""

    method = "keyhole"
    consumes = (CartesianFrame,)

    def start(self) -> None:
        self._references: dict[SeriesKey, CartesianFrame] = {}

    def process(self, frame: CartesianFrame) -> Iterator[FrameImage]:
        reference = self._references.get(frame.info.series)
        if reference is None:
            self._check_reference(frame.mask)
            self._references[frame.info.series] = reference = frame
        elif frame.kspace.shape != reference.kspace.shape:
            raise KsteerError(
                f"a frame's (coil, y, x) is {frame.kspace.shape}, its reference's {reference.kspace.shape}"
            )
        if (reference.mask & ~frame.mask).any():
            yield self.image(frame, self.complete(frame, reference))
        else:
            yield self.image(frame, to_image(frame.kspace))

    def complete(self, frame: CartesianFrame, reference: CartesianFrame) -> np.ndarray:
        """The coil images of a frame that lacks some of the reference's samples."""
        return to_image(np.where(frame.mask, frame.kspace, reference.kspace))

    def _check_reference(self, mask: np.ndarray) -> None:
        """Partial Fourier or a lower phase resolution will do; gaps between lines will not."""
        lines = np.flatnonzero(mask.any(axis=1))
        if lines[-1] - lines[0] + 1 != len(lines) or len(lines) <= _LEAST_REFERENCE_SHARE * len(mask):
            raise KsteerError(
                f"{self.method} needs a fully sampled first repetition as its reference, "
                f"and this one has {len(lines)} of {len(mask)} lines; try pocs or stcr"
            )
        if len(lines) < 0.95 * len(mask):
            self.scan.warn(f"the reference has {len(lines)} of {len(mask)} lines; the rest are zero-filled")
