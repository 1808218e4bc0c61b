"""What is assumed about the image, as proximal maps."""

from typing import Protocol

import numpy as np


class Prior(Protocol):
    def shrink(self, images: np.ndarray, threshold: float, /) -> np.ndarray:
        """The proximal map of threshold x penalty on complex64 ([frame,] set, *spatial).

        It may overwrite the images. Their intensities are of the order of 1, and in the threshold's units.
        """
        ...
