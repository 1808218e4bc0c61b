"""The two constraints that every iteration applies: the acquired samples, and the coil sensitivities."""

from collections.abc import Callable

import numpy as np

from ksteer_gadgets.algorithms.parallel import run_parallel, split

_FEWEST_SAMPLES_FOR_THREADS = 60_000
_SMOOTHING = np.full(15, 1 / 15)


class CoilData:
    """Acquired k-space with its maps (set, coil, y, x), as constraints on an estimate.

    An estimate is complex64 (row, x): the image, followed by those rows of the second set's image
    where that set is not zero.
    """

    def __init__(self, coil_images: np.ndarray, mask: np.ndarray, maps: np.ndarray) -> None:
        """`coil_images` are the zero-filled images (coil, y, x)."""
        self._height = mask.shape[0]
        self._overlap_rows = np.flatnonzero(maps[1:].any(axis=(0, 1, 3)))
        self._maps = np.concatenate([maps[0], maps[-1][:, self._overlap_rows]], axis=1)
        self._conjugate_maps = self._maps.conj()
        self.shape: tuple[int, int] = self._maps.shape[1:]

        # Along an axis on which the mask is constant, the transform and its inverse cancel.
        self._axes = [axis for axis in (-1, -2) if np.diff(mask, axis=axis).any()] or [-2]
        sampled = np.fft.ifftshift(mask)
        whole_lines = self._axes == [-2]
        self._sampled = np.flatnonzero(sampled[:, 0] if whole_lines else sampled)
        self._sample_layout = mask.shape if whole_lines else (mask.size,)
        spectra = np.fft.fftn(coil_images, axes=self._axes, norm="ortho")
        self._samples = spectra.reshape(-1, *self._sample_layout)[:, self._sampled]

        large = coil_images.size >= _FEWEST_SAMPLES_FOR_THREADS
        parts = split(len(coil_images)) if large else [slice(0, len(coil_images))]
        self._parts = [(range(part.start, part.stop), np.empty(self.shape, np.complex64)) for part in parts]

    def combine(self, coil_images: np.ndarray) -> np.ndarray:
        """The estimate nearest to some coil images; the adjoint of `expand`."""
        stacked = np.concatenate([coil_images, coil_images[:, self._overlap_rows]], axis=1)
        return (self._conjugate_maps * stacked).sum(axis=0)

    def expand(self, estimate: np.ndarray) -> np.ndarray:
        stacked = self._maps * estimate
        stacked[:, self._overlap_rows] += stacked[:, self._height :]
        return stacked[:, : self._height]

    def project(self, estimate: np.ndarray) -> np.ndarray:
        """Put the acquired samples into each coil's image, and combine the coils again."""

        def sum_over(part: tuple[range, np.ndarray]) -> np.ndarray:
            coils, buffer = part
            total = np.empty(self.shape, np.complex64)
            image = buffer[: self._height]
            for coil in coils:
                np.multiply(self._maps[coil], estimate, out=buffer)
                image[self._overlap_rows] += buffer[self._height :]
                self._transform(np.fft.fft, image)
                image.reshape(self._sample_layout)[self._sampled] = self._samples[coil]
                self._transform(np.fft.ifft, image)
                buffer[self._height :] = image[self._overlap_rows]
                if coil == coils.start:
                    np.multiply(buffer, self._conjugate_maps[coil], out=total)
                else:
                    buffer *= self._conjugate_maps[coil]
                    total += buffer
            return total

        total, *others = run_parallel(sum_over, self._parts)
        for other in others:
            total += other
        return total

    def coil_images(self, estimate: np.ndarray, noise_std: float) -> np.ndarray:
        """The estimate as each coil sees it, plus the part of the data that it leaves unexplained.

        All of that is added where it stands above the noise. Elsewhere a share is, which grows with
        the sampled fraction, so that a nearly complete scan looks like a complete one.
        """
        images = np.ascontiguousarray(self.expand(estimate))
        self._transform(np.fft.fft, images)
        spectra = images.reshape(-1, *self._sample_layout)
        unexplained = self._samples - spectra[:, self._sampled]
        power = np.square(np.abs(unexplained)).mean(axis=0)
        smoothed = np.convolve(power.ravel(), _SMOOTHING)[len(_SMOOTHING) // 2 :][: power.size]
        least = (len(self._sampled) / self._sample_layout[0]) ** 0.5
        share = np.maximum(least, 1 - noise_std**2 / (smoothed + 1e-30)).astype(np.float32)
        spectra[:, self._sampled] += unexplained * share.reshape(power.shape)
        self._transform(np.fft.ifft, images)
        return images

    def _transform(self, fft: Callable[..., np.ndarray], images: np.ndarray) -> None:
        # NumPy stays in single precision, at FFTW's speed, only when it is asked to normalise.
        for axis in self._axes:
            fft(images, axis=axis, norm="ortho", out=images)
