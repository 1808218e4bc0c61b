"""Fits a change within a region to its acquired samples: the fixed point of Fahmy's iteration.

The fit is ill-conditioned, so components that the noise would swamp are damped (Tikhonov).
"""

from abc import ABC, abstractmethod

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.local_field.region import Region, acquired_lines, line_encoding

_DAMPINGS = np.logspace(-7, 1, 33)
_LEAST_ITERATIVE_DAMPING = 1e-3
_CG_STEPS = 30


class RegionFit(ABC):
    """Works on changes (coil, y, x) that are cut to the region."""

    def __init__(self, change: np.ndarray, mask: np.ndarray, region: Region) -> None:
        self._change, self._mask, self._region = change, mask, region
        self.damping = 1.0
        """Noise power over the power of a changing pixel."""

    @abstractmethod
    def project(self, images: np.ndarray, damping: float) -> np.ndarray:
        """Minimise ‖Ad - y‖² + damping ‖d - images‖² over d."""

    def fixed_point(self, damping: float) -> np.ndarray:
        return self.project(np.zeros_like(self._change[:, self._region.rows, self._region.columns]), damping)

    def forward(self, images: np.ndarray) -> np.ndarray:
        """A: the acquired samples of a change, zero-filled."""
        return to_kspace(self.padded(images)) * self._mask

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return to_image(kspace * self._mask)[:, self._region.rows, self._region.columns]

    def padded(self, images: np.ndarray) -> np.ndarray:
        whole = np.zeros_like(self._change)
        whole[:, self._region.rows, self._region.columns] = images
        return whole

    def unexplained(self, images: np.ndarray) -> np.ndarray:
        return self._change - self.forward(images)


class LineFit(RegionFit):
    """With whole lines every column is the same small problem, which one decomposition solves."""

    def __init__(
        self, change: np.ndarray, mask: np.ndarray, region: Region, lines: np.ndarray, noise_std: float
    ) -> None:
        super().__init__(change, mask, region)
        encoding = line_encoding(lines, len(mask))[:, region.rows]
        gains, vectors = np.linalg.eigh(encoding @ encoding.conj().T)
        self._gains = gains.clip(0)
        self._encoding = (vectors.conj().T @ encoding).astype(np.complex64)
        profiles = to_image(change[:, lines], (-1,))[:, :, region.columns]
        self._samples = vectors.conj().T.astype(np.complex64) @ profiles

        # The likeliest damping also covers change just outside the region, which acts like noise.
        power = np.square(np.abs(self._samples), dtype=np.float64).mean(axis=(0, 2))
        pixel_power = power.sum() / self._gains.sum() + 1e-30
        expected = pixel_power * (self._gains + _DAMPINGS[:, None])
        likeliest = _DAMPINGS[np.argmin((np.log(expected) + power / expected).sum(axis=1))]
        self.damping = float(max(likeliest, min(noise_std**2 / pixel_power, _DAMPINGS[-1])))

    def project(self, images: np.ndarray, damping: float) -> np.ndarray:
        inverse = (self._encoding.conj().T / (self._gains + damping)).astype(np.complex64)
        return images + inverse @ (self._samples - self._encoding @ images)


class IterativeFit(RegionFit):
    """For any other mask: conjugate gradients."""

    def __init__(self, change: np.ndarray, mask: np.ndarray, region: Region, noise_std: float) -> None:
        super().__init__(change, mask, region)
        power = float(np.square(np.abs(self.adjoint(change))).mean())
        self.damping = max(noise_std**2 / (power + 1e-30), _LEAST_ITERATIVE_DAMPING)

    def project(self, images: np.ndarray, damping: float) -> np.ndarray:
        residual = self.adjoint(self.unexplained(images))
        direction, energy = residual, np.vdot(residual, residual).real
        goal = 1e-4 * energy
        for _ in range(_CG_STEPS):
            if energy <= goal:
                break
            applied = self.adjoint(self.forward(direction)) + np.float32(damping) * direction
            step = energy / np.vdot(direction, applied).real
            images, residual = images + step * direction, residual - step * applied
            earlier, energy = energy, np.vdot(residual, residual).real
            direction = residual + energy / earlier * direction
        return images


def region_fit(change: np.ndarray, mask: np.ndarray, region: Region, noise_std: float) -> RegionFit:
    lines = acquired_lines(mask)
    if lines is None:
        return IterativeFit(change, mask, region, noise_std)
    return LineFit(change, mask, region, lines, noise_std)
