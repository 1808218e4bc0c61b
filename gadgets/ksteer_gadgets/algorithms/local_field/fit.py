"""Fits a change within a region to its acquired samples: the fixed point of Fahmy's iteration.

The fit is ill-conditioned, so components that the noise would swamp are damped (Tikhonov).
"""

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.local_field.region import Region, line_encoding
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.solvers.stopping import run_steps

_DAMPINGS = np.logspace(-7, 1, 33)
_LEAST_ITERATIVE_DAMPING = 1e-3
_CG_STEPS, _CG_TOLERANCE = 30, 1e-2


class RegionFit:
    """A is the Fourier sampling of changes (coil, y, x) that are cut to the region, and y the samples."""

    def __init__(self, change: Measurement, region: Region) -> None:
        self._change, self._inside = change, (slice(None), region.rows, region.columns)
        power = float(np.square(np.abs(change.coil_images[self._inside])).mean())
        self.damping = max(change.noise_std**2 / (power + 1e-30), _LEAST_ITERATIVE_DAMPING)
        """Noise power over the power of a changing pixel."""

    def forward(self, images: np.ndarray) -> np.ndarray:
        return self._change.grid.forward(self.padded(images))

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        return self._change.grid.adjoint(samples)[self._inside]

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self._change.grid.normal(self.padded(images))[self._inside]

    def padded(self, images: np.ndarray) -> np.ndarray:
        whole = np.zeros_like(self._change.coil_images)
        whole[self._inside] = images
        return whole

    def unexplained(self, images: np.ndarray) -> np.ndarray:
        """Zero-filled k-space."""
        return self._change.grid.filled(self._change.samples - self.forward(images))

    def fixed_point(self, damping: float) -> np.ndarray:
        """The d that minimises |A d - y|² + damping |d|²."""
        return self._solve(self._change.coil_images[self._inside], damping)

    def resolved(self, images: np.ndarray, damping: float) -> np.ndarray:
        """What `fixed_point` would give for the samples of `images`."""
        return self._solve(self.normal(images), damping)

    def _solve(self, target: np.ndarray, damping: float) -> np.ndarray:
        steps = conjugate_gradients(lambda x: self.normal(x) + np.float32(damping) * x, target, _CG_TOLERANCE)
        return run_steps(steps, target, _CG_STEPS).image


class LineFit(RegionFit):
    """With whole lines every column is the same small problem, which one decomposition solves."""

    def __init__(self, change: Measurement, region: Region) -> None:
        super().__init__(change, region)
        encoding = line_encoding(change.grid.lines, change.shape[0])[:, region.rows]
        gains, vectors = np.linalg.eigh(encoding @ encoding.conj().T)
        self._gains = gains.clip(0)
        self._encoding = (vectors.conj().T @ encoding).astype(np.complex64)
        self._samples = (
            vectors.conj().T.astype(np.complex64) @ to_image(change.samples, (-1,))[..., region.columns]
        )

        # The likeliest damping also covers change just outside the region, which acts like noise.
        power = np.square(np.abs(self._samples), dtype=np.float64).mean(axis=(0, 2))
        pixel_power = power.sum() / self._gains.sum() + 1e-30
        expected = pixel_power * (self._gains + _DAMPINGS[:, None])
        likeliest = _DAMPINGS[np.argmin((np.log(expected) + power / expected).sum(axis=1))]
        self.damping = float(max(likeliest, min(change.noise_std**2 / pixel_power, _DAMPINGS[-1])))

    def fixed_point(self, damping: float) -> np.ndarray:
        return self._inverse(damping) @ self._samples

    def resolved(self, images: np.ndarray, damping: float) -> np.ndarray:
        return self._inverse(damping) @ (self._encoding @ images)

    def _inverse(self, damping: float) -> np.ndarray:
        return (self._encoding.conj().T / (self._gains + damping)).astype(np.complex64)


def region_fit(change: Measurement, region: Region) -> RegionFit:
    return (LineFit if change.grid.has_whole_lines else RegionFit)(change, region)
