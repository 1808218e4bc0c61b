"""A frame's weighted normal equations, on which the iterative methods work without its samples."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ksteer_gadgets.algorithms.espirit import estimate_sensitivities
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.toeplitz import Toeplitz

# Ample beside a threshold, and three times as quick as full accuracy.
_TOLERANCE = 1e-3


class MaskedFft:
    """Fᴴ M F for a Cartesian mask ([frame,] y, x), with the interface of `Toeplitz`."""

    def __init__(self, mask: np.ndarray) -> None:
        # A convolution needs no centring, and whole lines need no transform along the readout.
        whole_lines = bool((mask == mask[..., :1]).all())
        self._axes = (-2,) if whole_lines else (-2, -1)
        shifted = np.fft.ifftshift(mask[..., :1] if whole_lines else mask, (-2, -1))
        # It scales the real and imaginary parts as one real array.
        self._mask = (shifted if whole_lines else shifted.repeat(2, axis=-1)).astype(np.float32)

    def apply(
        self, image: np.ndarray, maps: np.ndarray | None = None, *, threaded: bool = True
    ) -> np.ndarray:
        if maps is None:
            return self.apply_each(image)
        total = np.zeros_like(image)
        for sensitivity in maps:
            total += self.apply_each(sensitivity * image) * sensitivity.conj()
        return total

    def apply_each(self, images: np.ndarray) -> np.ndarray:
        spectra = fft.fftn(images, axes=self._axes)
        spectra.view(np.float32)[...] *= self._mask
        return fft.ifftn(spectra, axes=self._axes, overwrite_x=True)


@dataclass(frozen=True)
class Encoding:
    """For the transform A, sample weights W and samples y."""

    normal: Toeplitz | MaskedFft
    """Aᴴ W A."""
    coil_images: np.ndarray
    """Aᴴ W y, as (coil, y, x)."""
    noise_gain: float
    """The noise in `coil_images`, for unit noise in the samples."""

    @classmethod
    def of(
        cls, frame: Measurement, weights: np.ndarray | None = None, tolerance: float = _TOLERANCE
    ) -> "Encoding":
        if frame.mask is not None:
            images = np.ascontiguousarray(to_image(frame.kspace), np.complex64)
            return cls(MaskedFft(frame.mask), images, float(np.sqrt(frame.mask.mean())))
        weights = frame.weights() if weights is None else weights
        return cls(
            Toeplitz(frame.trajectory, weights, frame.shape, tolerance),
            Nufft(frame.trajectory, frame.shape, tolerance).adjoint(frame.samples * weights),
            float(np.sqrt(np.square(weights).sum() / (frame.shape[0] * frame.shape[1]))),
        )

    def combined(self, maps: np.ndarray | None) -> np.ndarray:
        return combine(self.coil_images, maps)


def combine(coil_images: np.ndarray, maps: np.ndarray | None) -> np.ndarray:
    """Σ Sᴴ over coils. A single coil needs no map."""
    if maps is None:
        return coil_images[0]
    total = np.zeros(coil_images.shape[1:], np.complex64)
    for image, sensitivity in zip(coil_images, maps, strict=True):
        total += image * sensitivity.conj()
    return total


def cartesian_maps(frame: Measurement) -> np.ndarray | None:
    """Sensitivities from the reference lines, or else the sampled centre. A single coil needs none."""
    if len(frame.samples) == 1:
        return None
    if frame.calibration is not None:
        return estimate_sensitivities(frame.calibration, (frame.calibration != 0).sum(axis=0) > 0)
    return estimate_sensitivities(frame.kspace, np.asarray(frame.mask))


def bright_level(image: np.ndarray) -> float:
    """The intensity that thresholds refer to: near the brightest, yet unmoved by a few hot pixels."""
    magnitudes = np.abs(image).ravel()
    return float(max(np.quantile(magnitudes[::3], 0.99), 0.05 * magnitudes.max()))
