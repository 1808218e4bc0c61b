"""The centred, orthonormal Fourier transform from an image to the acquired lines of a grid."""

from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.fourier import in_place, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.operators.convolution import Convolution

_SMOOTHING = np.full(15, 1 / 15)


class Cartesian:
    """Samples are (..., readout, sample): the lines that hold any of `mask`, zero-filled within."""

    on_grid = True

    def __init__(self, mask: np.ndarray) -> None:
        self.mask, self.sampling, self.shape = mask, mask, mask.shape
        self._rows = mask.reshape(-1, mask.shape[-1])
        self.lines = np.flatnonzero(self._rows.any(axis=1))
        self.weights = self._rows[self.lines]
        self.has_whole_lines = bool(self.weights.all())
        self._phase_axes = range(-mask.ndim, -1)

    def forward(self, images: np.ndarray) -> np.ndarray:
        return to_kspace(self._lines_of(to_kspace(images, self._phase_axes)), (-1,)) * self.weights

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        return to_image(self.filled(to_image(samples * self.weights, (-1,))), self._phase_axes)

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.convolution.apply(images)

    def acquired(self, kspace: np.ndarray) -> np.ndarray:
        """The samples of centred k-space (..., *shape)."""
        lines = self._lines_of(kspace)
        return lines if self.has_whole_lines else np.where(self.weights, lines, 0)

    def filled(self, samples: np.ndarray) -> np.ndarray:
        """Zero-filled k-space (..., *shape)."""
        kspace = np.zeros((*samples.shape[:-2], *self._rows.shape), np.complex64)
        kspace[..., self.lines, :] = samples
        return kspace.reshape(*samples.shape[:-2], *self.shape)

    def restored(
        self, images: np.ndarray, zero_filled: np.ndarray, noise_std: float, least_share: float
    ) -> np.ndarray:
        """Coil images plus the part of the data, given as `zero_filled`, that they leave unexplained.

        All of that is added where it stands above the noise, and `least_share` of it elsewhere.
        """
        axes = [axis - self.mask.ndim for axis, size in enumerate(self._pattern.shape) if size > 1] or [-1]
        sampled, spectra = np.broadcast_to(self._pattern, self.shape), zero_filled - images
        in_place(np.fft.fftn, spectra, axes)
        power = np.square(root_sum_of_squares(spectra)[sampled], dtype=float) / len(spectra)
        smoothed = np.convolve(power, _SMOOTHING)[len(_SMOOTHING) // 2 :][: power.size]
        shares = np.zeros(self.shape, np.complex64)
        shares[sampled] = np.maximum(least_share, 1 - noise_std**2 / (smoothed + 1e-100))
        spectra *= shares
        return np.add(in_place(np.fft.ifftn, spectra, axes), images, out=spectra)

    @cached_property
    def convolution(self) -> Convolution:
        return Convolution(self._pattern, self.shape)

    @cached_property
    def _pattern(self) -> np.ndarray:
        """The uncentred mask, with one entry along each axis on which it is constant."""
        varies = (np.diff(self.mask, axis=axis).any() for axis in range(self.mask.ndim))
        return np.fft.ifftshift(self.mask[tuple(slice(None if kept else 1) for kept in varies)])

    def _lines_of(self, kspace: np.ndarray) -> np.ndarray:
        return kspace.reshape(*kspace.shape[: -self.mask.ndim], *self._rows.shape).take(self.lines, axis=-2)
