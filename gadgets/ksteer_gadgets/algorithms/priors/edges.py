"""The prior of the Cartesian methods: few edges, a nearly real image, and stripes left as they are."""

import math
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.priors.texture import Texture
from ksteer_gadgets.algorithms.priors.wavelets import Wavelets

# A larger weight gained nothing on partial Fourier data.
_LARGEST_PHASE_WEIGHT = 10.0
_STEPS_PER_PHASE_WEIGHT = 3


class Edges:
    """For images (set, *spatial) whose smooth phase is in the maps. With a `support` they are real, on it."""

    def __init__(
        self,
        axes: int = 2,
        levels: int = 3,
        texture: Texture | None = None,
        support: np.ndarray | None = None,
    ) -> None:
        self._wavelets = Wavelets(axes, None, levels, threshold_per_level=0.35, border="wrap")
        self._texture, self._support, self._count = texture, support, 0

    @staticmethod
    def last_threshold(noise_std: float) -> float:
        """For an image of brightness 1, as fitted to the least error on brain slices."""
        # As noise nears the size of the details, 7% of the brightness, the best threshold rises faster.
        return math.hypot(0.0013, (0.65 + 0.65 * min(noise_std / 0.07, 1) ** 2) * noise_std)

    def shrink(self, images: np.ndarray, threshold: float) -> np.ndarray:
        if self._support is not None:
            images = (images.real * self._support).astype(np.complex64)
        elif self._count % _STEPS_PER_PHASE_WEIGHT == 0:
            self._wavelets = replace(self._wavelets, imaginary_factor=_phase_weight(images[0]))
        self._count += 1
        if self._texture is None:
            return self._wavelets.shrink(images, threshold)
        pattern = self._texture(images[0])
        images[0].real -= pattern
        images = self._wavelets.shrink(images, threshold)
        images[0].real += pattern
        return images


def _phase_weight(image: np.ndarray) -> float:
    """The ratio of edge energy in the real part to that in the imaginary part.

    The imaginary part is shrunk this much harder: a real-signal constraint, as strong as the data supports.
    It fills the missing side of partial Fourier data.
    """
    edges = np.concatenate([(image[1::4] - image[:-1:4]).ravel(), np.diff(image[::4]).ravel()])
    real, imaginary = float(np.square(edges.real).sum()), float(np.square(edges.imag).sum())
    return float(np.clip(real / (imaginary + 1e-30), 1, _LARGEST_PHASE_WEIGHT))
