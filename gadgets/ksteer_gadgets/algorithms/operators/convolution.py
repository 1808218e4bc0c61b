"""The normal operator of any Fourier sampling: a convolution, on FFTs that skip the zero padding."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ksteer_gadgets.algorithms.compute.convolvers import Plane, Rows, SmallPlanes, held
from ksteer_gadgets.algorithms.compute.fused import free_pixels
from ksteer_gadgets.algorithms.compute.threads import even_parts, for_each, run_parallel, split
from ksteer_gadgets.algorithms.operators.coils import Coils


def _along_rows(coils: Coils, images: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Sᴴ C S, for a C that convolves along the last axis only."""
    turned = np.array(images, np.complex64, order="C")
    flat = turned.reshape(coils.shape)
    rows = held(Rows, coils.count * coils.shape[1], coils.shape[2], gains.shape[1])
    coil_images = rows.signals.reshape(coils.count, coils.shape[1], -1)
    coils.expand(flat, 0, coil_images)
    rows.convolve(gains)
    flat.fill(0)
    coils.accumulate(coil_images, 0, flat)
    return turned


def batched(convolutions: Sequence["Convolution"], coils: Coils) -> Callable[[np.ndarray], np.ndarray]:
    """`between` on images (frame, set, *spatial). Frames of whole lines lie side by side, as one."""
    if len(convolutions) == 1 or not all(each._has_whole_lines for each in convolutions):
        return lambda images: np.array(
            [c.between(coils, x) for c, x in zip(convolutions, images, strict=True)]
        )
    joined = Coils(np.tile(coils.maps.mT, (len(convolutions), 1)))
    gains = np.vstack([each._gains for each in convolutions] * coils.count).repeat(coils.shape[-1], axis=0)
    return lambda images: _along_rows(joined, images.transpose(1, 0, 3, 2), gains).transpose(1, 0, 3, 2)


class Convolution:
    """Multiplies the spectrum of images of `shape`, zero-padded to the size of `gains`, by those.

    `gains` is real and uncentred. It may have one entry along an axis on which it is constant.
    """

    def __init__(self, gains: np.ndarray, shape: tuple[int, ...]) -> None:
        self._shape, self._is_signal = shape, len(shape) == 1
        if self._is_signal:
            gains, shape = gains[:, None], (*shape, 1)
        # Whole lines need no transform along the readout.
        self._has_whole_lines = len(shape) == 2 and gains.shape[1] == 1
        self._padded = tuple(
            np.maximum(gains.shape, (shape[0], 1) if self._has_whole_lines else shape).tolist()
        )
        is_plain = len(shape) == 2 and self._padded == shape and not self._has_whole_lines
        self._is_small = is_plain and SmallPlanes.suit(shape)
        gains = np.broadcast_to(gains, self._padded)
        self._gains = np.array(gains if self._is_small else gains.mT, np.float32, order="C")
        self.nbytes = self._gains.nbytes

    def apply(self, images: np.ndarray) -> np.ndarray:
        """On each of (..., *shape)."""
        sources = images.reshape(-1, 1, *self._shape)
        results = np.empty(sources.shape, np.complex64)

        def apply_one(index: int) -> None:
            results[index] = self.between(self._uniform, sources[index])

        for_each(apply_one, range(len(sources)), images.size)
        return results.reshape(images.shape)

    def between(self, coils: Coils, images: np.ndarray) -> np.ndarray:
        """Sᴴ C S for this convolution C."""
        if self._is_signal:
            return self._by_strips(Coils(coils.maps[..., None]), images[..., None])[..., 0]
        return (self._by_strips if self._has_whole_lines else self._by_coils)(coils, images)

    @cached_property
    def _uniform(self) -> Coils:
        return Coils(np.ones((1, 1, *self._shape), np.complex64))

    def _by_strips(self, coils: Coils, images: np.ndarray) -> np.ndarray:
        results = np.empty(images.shape, np.complex64)

        def convolve(strip: tuple[slice, Coils]) -> None:
            columns, own = strip
            results[..., columns] = _along_rows(own, images[..., columns].mT, self._gains).mT

        for_each(convolve, coils.strips, free_pixels(coils.maps[0].size // 4))
        return results

    def _by_coils(self, coils: Coils, images: np.ndarray) -> np.ndarray:
        images, shape = np.ascontiguousarray(images, np.complex64), self._shape

        def sum_over(part: slice) -> np.ndarray:
            total = np.zeros(images.shape, np.complex64)
            if self._is_small:
                planes = held(SmallPlanes, part.stop - part.start, shape)
                coils.expand(images, part.start, planes.signals)
                planes.convolve(self._gains)
                coils.accumulate(planes.signals, part.start, total)
                return total
            if len(shape) == 2:
                plane = held(Plane, shape, self._padded, len(split(shape[0], images[0].size)))
                coil_image, convolve = plane.signals[None], partial(plane.convolve, self._gains)
            else:
                coil_image = np.empty((1, *shape), np.complex64)
                convolve = partial(self._convolve_volume, coil_image[0])
            for coil in range(part.start, part.stop):
                coils.expand(images, coil, coil_image)
                convolve()
                coils.accumulate(coil_image, coil, total)
            return total

        # A coil that is left over shares its plane among the threads, if that is large.
        threads = len(split(coils.count, coils.maps[0].size))
        spare = coils.count % threads * (len(split(shape[0], images[0].size)) > 1)
        total, *others = run_parallel(sum_over, even_parts(coils.count - spare, threads))
        others += [sum_over(slice(coils.count - spare, coils.count))] if spare else []
        for other in others:
            total += other
        return total

    def _convolve_volume(self, volume: np.ndarray) -> None:
        """In place. Transforming the leading axes leaves independent planes."""
        axes, (height, width) = range(volume.ndim - 2), volume.shape[-2:]
        spectrum = np.fft.fftn(volume, self._padded[:-2], axes, "ortho")

        def convolve(index: tuple[int, ...]) -> None:
            plane = held(Plane, (height, width), self._padded[-2:], 1)
            plane.signals[:, :width] = spectrum[index]
            plane.convolve(self._gains[index])
            spectrum[index] = plane.signals[:, :width]

        for_each(convolve, list(np.ndindex(*self._padded[:-2])), spectrum.size)
        volume[:] = np.fft.ifftn(spectrum, axes=axes, norm="ortho", out=spectrum)[*map(slice, volume.shape)]
