"""The normal operator of any Fourier sampling: a convolution, on FFTs that skip the zero padding."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from operator import call

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import Fused, is_compiling, lanes
from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.operators.coils import Coils

# Rows a power of two apart would compete for the same cache lines.
_ROW_SLACK = 8
_PLANES_PER_THREAD = 6

_local = threading.local()


class Convolution:
    """Multiplies the spectrum of images of `shape`, zero-padded to the size of `gains`, by those.

    `gains` is real and uncentred. It may have one entry along an axis on which it is constant.
    """

    def __init__(self, gains: np.ndarray, shape: tuple[int, ...]) -> None:
        # Whole lines need one transform only, and that is twice as quick along the last axis.
        self._is_transposed = len(shape) == 2 and gains.shape[1] == 1
        gains, shape = (gains.T, shape[::-1]) if self._is_transposed else (gains, shape)
        self._shape = (1,) * (2 - len(shape)) + tuple(shape)
        least = shape if len(shape) > 2 else (1, shape[-1])
        gains = np.broadcast_to(gains, np.maximum(np.atleast_2d(gains).shape, least))
        self._padded = gains.shape
        self._gains = np.ascontiguousarray(gains if gains.shape[-2] == 1 else gains.mT, np.float32)
        self.nbytes = self._gains.nbytes

    def apply(self, images: np.ndarray) -> np.ndarray:
        """On each of (..., *shape)."""
        results = np.empty(images.shape, np.complex64)
        sources, targets = (self._turned(each).reshape(-1, *self._shape) for each in (images, results))

        def apply_part(part: slice) -> None:
            space = self._workspace()
            for source, target in zip(sources[part], targets[part], strict=True):
                space.source[..., : self._shape[-1]] = source
                target[...] = space.convolve(self._gains)[..., : self._shape[-1]]

        run_parallel(apply_part, split(len(sources), images.size))
        return results

    def between(self, coils: Coils, images: np.ndarray) -> np.ndarray:
        """Sᴴ C S for this convolution C, one coil at a time, so that the work stays in the cache."""
        coils = coils.transposed if self._is_transposed else coils
        images = np.ascontiguousarray(self._turned(images), np.complex64)

        def sum_over(part: slice) -> np.ndarray:
            space, total = self._workspace(), np.zeros(images.shape, np.complex64)
            for coil in range(part.start, part.stop):
                coils.expand(images, coil, space.source)
                coils.accumulate(space.convolve(self._gains), coil, total)
            return total

        total, *others = run_parallel(sum_over, split(coils.count, coils.count * images[0].size))
        for other in others:
            total += other
        return np.ascontiguousarray(self._turned(total))

    def _turned(self, images: np.ndarray) -> np.ndarray:
        return images.mT if self._is_transposed else images

    def _workspace(self) -> "_Plane | _Volume":
        return (
            _Volume(self._shape, self._padded) if len(self._shape) > 2 else _plane(self._shape, self._padded)
        )


class _Plane:
    """Buffers and plans. The x transforms transpose, so that the y transforms also read rows."""

    def __init__(self, shape: tuple[int, ...], padded: tuple[int, ...], threads: int, planned: bool) -> None:
        (height, _), (rows, columns) = shape, padded
        # NumPy is the quicker one for sizes with a prime factor above 13.
        planned = planned and pow(2 * 3 * 5 * 7 * 11 * 13, 32, rows * columns) == 0
        plan = partial(_plan, planned=planned, measure=rows > height)
        self._scale = np.float32(1 / (rows * columns) if planned else 1)
        self.source, self._result = (_aligned_zeros(height, columns + _ROW_SLACK) for _ in range(2))
        source, result = self.source[:, :columns], self._result[:, :columns]
        if rows == 1:
            self._spectrum, self._before, self._after = self._result, [], []
            # Out of place is quicker, but would overwrite any padding.
            self._result = self.source if columns == shape[1] else self._result
            inverse = plan(result, self._result[:, :columns], True)
            self._filters = [(slice(None), plan(source, result, False), inverse)]
            return
        halfway, self._spectrum = (_aligned_zeros(columns, rows + _ROW_SLACK) for _ in range(2))
        spectrum = self._spectrum[:, :rows]
        ys, xs = (
            [slice(n * i // threads, n * (i + 1) // threads) for i in range(threads)] for n in source.shape
        )
        self._before = [plan(source[y], halfway[:, y].T, False) for y in ys]
        self._after = [plan(spectrum[:, y].T, result[y], True) for y in ys]
        self._filters = [
            (x, plan(halfway[x, :rows], spectrum[x], False), plan(spectrum[x], spectrum[x], True)) for x in xs
        ]
        # Planning scribbles on the padding; the transforms themselves leave it alone.
        self.source[:] = halfway[:] = 0

    def convolve(self, gains: np.ndarray) -> np.ndarray:
        """Convolve the image in the first columns of `source`; the result fills the same columns."""

        def filter_band(band: tuple[slice, Callable[[], object], Callable[[], object]]) -> None:
            x, forward, inverse = band
            forward()
            _multiply(self._spectrum[x], gains[x], self._scale)
            inverse()

        run_parallel(call, self._before)
        run_parallel(filter_band, self._filters)
        run_parallel(call, self._after)
        return self._result


class _Volume:
    """Transforms the leading axes, which leaves independent planes."""

    def __init__(self, shape: tuple[int, ...], padded: tuple[int, ...]) -> None:
        self.source, self._padded = np.empty(shape, np.complex64), padded

    def convolve(self, gains: np.ndarray) -> np.ndarray:
        shape, axes = self.source.shape, range(self.source.ndim - 2)
        spectrum = np.ascontiguousarray(np.fft.fftn(self.source, self._padded[:-2], axes, "ortho"))
        planes, plane_gains = spectrum.reshape(-1, *shape[-2:]), gains.reshape(-1, *gains.shape[-2:])

        def convolve_part(part: slice) -> None:
            space = _plane(shape[-2:], self._padded[-2:])
            for plane, own_gains in zip(planes[part], plane_gains[part], strict=True):
                space.source[:, : shape[-1]] = plane
                plane[:] = space.convolve(own_gains)[:, : shape[-1]]

        run_parallel(convolve_part, split(len(planes), planes.size))
        images = np.fft.ifftn(spectrum, axes=axes, norm="ortho", out=spectrum)
        return np.ascontiguousarray(images[tuple(map(slice, shape))])


def _plane(shape: tuple[int, ...], padded: tuple[int, ...]) -> _Plane:
    if not hasattr(_local, "planes"):
        _local.planes = lru_cache(_PLANES_PER_THREAD)(_Plane)
    return _local.planes(shape, padded, len(split(min(shape), math.prod(shape))), is_compiling())


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    spare = np.zeros(rows * columns + 8, np.complex64)
    return spare[-spare.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


def _plan(
    source: np.ndarray, target: np.ndarray, inverse: bool, *, planned: bool, measure: bool
) -> Callable[[], object]:
    if not planned:
        # NumPy stays in single precision only when it is asked to normalise.
        return partial(np.fft.ifft if inverse else np.fft.fft, source, norm="ortho", out=target)
    from ksteer_gadgets.algorithms.compute.planned_fft import plan_fft

    return plan_fft(source, target, inverse, measure)


@Fused
def _multiply(spectrum: np.ndarray, gains: np.ndarray, scale: np.float32) -> None:
    """`gains` may have one row for all."""
    for y in lanes(len(spectrum)):
        for x in lanes(gains.shape[1]):
            spectrum[y, x] *= scale * (gains[0, x] if len(gains) == 1 else gains[y, x])
