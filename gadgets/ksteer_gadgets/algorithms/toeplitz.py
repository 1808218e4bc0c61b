"""The normal operator of a NUFFT, as a convolution on planned FFTs that skip the zero padding."""

import threading
from collections import OrderedDict
from collections.abc import Callable

import numba
import numpy as np
from scipy import fft

from ksteer_gadgets.algorithms.array_cache import ArrayCache
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.parallel import run_parallel, split
from ksteer_gadgets.algorithms.planned_fft import aligned_zeros, plan_fft

# Rows a power of two apart would compete for the same cache lines.
_ROW_SLACK = 8
# Below this many pixels, waking a thread costs more than it saves.
_PIXELS_WORTH_A_THREAD = 40_000
_CONVOLVERS_PER_THREAD = 4

_kernels = ArrayCache(48 << 20)
_local = threading.local()


class Toeplitz:
    """Aᴴ W A, where A is `Nufft(trajectory, shape)` and W holds one real weight per sample."""

    def __init__(
        self, trajectory: np.ndarray, weights: np.ndarray, shape: tuple[int, int], tolerance: float = 1e-5
    ) -> None:
        self.shape = shape
        source = np.concatenate([trajectory.ravel(), weights.ravel()])
        self._kernel = _kernels.get(
            source, (shape, tolerance), lambda: _kernel(trajectory, weights, shape, tolerance)
        )

    def apply(
        self, image: np.ndarray, maps: np.ndarray | None = None, *, threaded: bool = True
    ) -> np.ndarray:
        """The operator on one complex64 image; with sensitivities S (coil, y, x), Σ Sᴴ Aᴴ W A S."""
        threaded = threaded and image.size * (1 if maps is None else len(maps)) >= _PIXELS_WORTH_A_THREAD
        if maps is None:
            convolver = _convolver(self.shape, threaded)
            convolver.source[:, : self.shape[1]] = image
            return convolver.convolve(self._kernel)[:, : self.shape[1]].copy()

        def sum_coils(coils: slice) -> np.ndarray:
            convolver, total = _convolver(self.shape, False), np.zeros_like(image)
            for sensitivity in maps[coils]:
                _expand(image, sensitivity, convolver.source)
                _combine(convolver.convolve(self._kernel), sensitivity, total)
            return total

        total, *others = run_parallel(sum_coils, split(len(maps)) if threaded else [slice(None)])
        for other in others:
            total += other
        return total

    def apply_each(self, images: np.ndarray) -> np.ndarray:
        """The operator on each of (image, y, x)."""
        results = np.empty(images.shape, np.complex64)

        def apply_part(part: slice) -> None:
            for image, result in zip(images[part], results[part], strict=True):
                result[:] = self.apply(image, threaded=False)

        run_parallel(
            apply_part, split(len(images)) if images.size >= _PIXELS_WORTH_A_THREAD else [slice(None)]
        )
        return results


def _padded(shape: tuple[int, int]) -> tuple[int, int]:
    rows, columns = (8 * fft.next_fast_len(-(-size // 4), real=True) for size in shape)
    return rows, columns


def _kernel(
    trajectory: np.ndarray, weights: np.ndarray, shape: tuple[int, int], tolerance: float
) -> np.ndarray:
    """The point spread function's spectrum as (x, y), with the FFTs' normalisation folded in."""
    padded = _padded(shape)
    spread = Nufft(trajectory, padded, tolerance).adjoint(weights)
    scale = 1 / (np.sqrt(spread.size) * shape[0] * shape[1])
    spectrum = fft.fft2(fft.ifftshift(spread), overwrite_x=True).real
    return np.ascontiguousarray(spectrum.T * np.float32(scale))


class _Convolver:
    """Buffers and plans for one matrix. The x transforms transpose, so that the y transforms read rows."""

    def __init__(self, shape: tuple[int, int], threaded: bool) -> None:
        height = shape[0]
        rows, columns = _padded(shape)
        self.source, self._result = (aligned_zeros((height, columns + _ROW_SLACK)) for _ in range(2))
        halfway, self._spectrum = (aligned_zeros((columns, rows + _ROW_SLACK)) for _ in range(2))
        spectrum = self._spectrum

        def plan(source: np.ndarray, target: np.ndarray, inverse: bool) -> Callable[[], None]:
            return plan_fft(source, target, (1,), inverse=inverse).execute

        bands = split(height) if threaded else [slice(0, height)]
        self._forward_x = [plan(self.source[y, :columns], halfway[:, y].T, False) for y in bands]
        self._inverse_x = [plan(spectrum[:, y].T, self._result[y, :columns], True) for y in bands]
        self._along_y = [
            (
                x,
                plan(halfway[x, :rows], spectrum[x, :rows], False),
                plan(spectrum[x, :rows], spectrum[x, :rows], True),
            )
            for x in (split(columns) if threaded else [slice(0, columns)])
        ]
        # Planning scribbles on the padding; the transforms themselves leave it alone.
        self.source[:] = halfway[:] = 0

    def convolve(self, kernel: np.ndarray) -> np.ndarray:
        """Convolve the image in the first columns of `source`; the result fills the same columns."""

        def filter_band(band: tuple[slice, Callable[[], None], Callable[[], None]]) -> None:
            x, forward, inverse = band
            forward()
            _multiply(self._spectrum[x].view(np.float32), kernel[x])
            inverse()

        if len(self._along_y) == 1:
            self._forward_x[0]()
            filter_band(self._along_y[0])
            self._inverse_x[0]()
        else:
            run_parallel(lambda transform: transform(), self._forward_x)
            run_parallel(filter_band, self._along_y)
            run_parallel(lambda transform: transform(), self._inverse_x)
        return self._result


def _convolver(shape: tuple[int, int], threaded: bool) -> _Convolver:
    held: OrderedDict = _local.__dict__.setdefault("convolvers", OrderedDict())
    held[shape, threaded] = held.pop((shape, threaded), None) or _Convolver(shape, threaded)
    if len(held) > _CONVOLVERS_PER_THREAD:
        held.popitem(last=False)
    return held[shape, threaded]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _multiply(spectrum: np.ndarray, kernel: np.ndarray) -> None:
    for row in range(kernel.shape[0]):
        values, gains = spectrum[row], kernel[row]
        for column in range(kernel.shape[1]):
            values[2 * column] *= gains[column]
            values[2 * column + 1] *= gains[column]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _expand(image: np.ndarray, sensitivity: np.ndarray, target: np.ndarray) -> None:
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            target[y, x] = image[y, x] * sensitivity[y, x]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _combine(coil_image: np.ndarray, sensitivity: np.ndarray, total: np.ndarray) -> None:
    for y in range(total.shape[0]):
        for x in range(total.shape[1]):
            total[y, x] += coil_image[y, x] * sensitivity[y, x].conjugate()
