"""Buffers and FFT plans that convolve rows, or a plane, in place.

Every FFT runs along contiguous rows of a block that fits the cache, which is twice as quick as along columns.
"""

import threading
from collections.abc import Callable
from functools import cache, lru_cache, partial
from operator import call
from typing import Any, TypeVar

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import Fused, is_compiling, lanes
from ksteer_gadgets.algorithms.compute.threads import cache_blocks, even_parts, run_parallel

# Rows a power of two apart would compete for the same cache lines.
_ROW_SLACK = 8
_HELD_PER_THREAD = 8
_MOST_SMALL_PIXELS = 50_000
"""Such a plane fits a core's cache whole."""

_local = threading.local()


class Rows:
    """For `count` signals of `length`, which fill the first columns of `signals` and are zero-padded."""

    def __init__(self, count: int, length: int, padded: int, threads: int = 1) -> None:
        self.signals, self.spectra = (_aligned_zeros(count, padded + _ROW_SLACK) for _ in range(2))
        self.padding = self.signals[:, length:padded]
        planned = _suits_fftw(padded)
        self.scale = np.float32(1 / padded if planned else 1)
        """What a transform and its inverse must be multiplied by."""
        pairs = [(self.signals[y, :padded], self.spectra[y, :padded]) for y in even_parts(count, threads)]
        plan = partial(_plan, planned=planned, measure=padded > length)
        self.forward = [plan(signals, spectra, False) for signals, spectra in pairs]
        self.inverse = [plan(spectra, signals, True) for signals, spectra in pairs]

    def convolve(self, gains: np.ndarray) -> None:
        """`gains` has one row for each signal, or one for all."""
        self.padding.fill(0)
        self.forward[0]()
        _multiply(self.spectra, gains, self.scale)
        self.inverse[0]()


class Plane:
    """For an image of `shape`, which fills the first columns of `signals` and is zero-padded."""

    def __init__(self, shape: tuple[int, ...], padded: tuple[int, ...], threads: int = 1) -> None:
        height, self._rows = shape[0], Rows(shape[0], shape[1], padded[1], threads)
        self.signals, self._multiply = self._rows.signals, _multiply.chosen
        # Viewing each complex value as one 64-bit number makes the transposing copy quicker.
        spectra, blocks = self._rows.spectra.view(np.int64), cache_blocks(padded[1], padded[0] * padded[1])

        def steps(columns: slice, block: Rows) -> tuple:
            source, signals = spectra[:, columns].T, block.signals.view(np.int64)
            gather = partial(_gather.chosen, source, signals, padded[0])
            scatter = partial(_gather.chosen, signals[:, :height], source, 0)
            return (
                columns,
                gather,
                *block.forward,
                block.spectra,
                block.scale * self._rows.scale,
                *block.inverse,
                scatter,
            )

        # The steps are bound in advance, since time in Python also holds up the other threads.
        self._steps = []
        for part in even_parts(len(blocks), threads):
            buffers = cache(lambda count: Rows(count, height, padded[0]))
            self._steps.append([steps(x, buffers(x.stop - x.start)) for x in blocks[part]])

    def convolve(self, gains: np.ndarray) -> None:
        """`gains` is (x, y)."""

        def along_columns(steps: list[tuple]) -> None:
            for columns, gather, forward, spectra, scale, inverse, scatter in steps:
                gather()
                forward()
                self._multiply(spectra, gains[columns], scale)
                inverse()
                scatter()

        self._rows.padding.fill(0)
        run_parallel(call, self._rows.forward)
        run_parallel(along_columns, self._steps)
        run_parallel(call, self._rows.inverse)


class SmallPlanes:
    """For `count` images of `shape` without padding, which fill the first columns of `signals`.

    It takes three calls, where a `Plane` for each takes dozens. Between calls, threads wait for the GIL.
    """

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        from ksteer_gadgets.algorithms.compute.planned_fft import plan_fft

        self.signals = _aligned_zeros(count * shape[0], shape[1] + _ROW_SLACK).reshape(count, shape[0], -1)
        planes = self.signals[..., : shape[1]]
        self._forward, self._inverse = (
            plan_fft(planes, planes, back, False, (1, 2)) for back in (False, True)
        )

    @staticmethod
    def suit(shape: tuple[int, ...]) -> bool:
        return shape[0] * shape[1] <= _MOST_SMALL_PIXELS and all(map(_suits_fftw, shape))

    def convolve(self, gains: np.ndarray) -> None:
        """`gains` is (y, x)."""
        self._forward()
        _multiply(self.signals.reshape(-1, self.signals.shape[2]), gains, np.float32(1 / gains.size))
        self._inverse()


Convolver = TypeVar("Convolver", Rows, Plane, SmallPlanes)


def held(kind: type[Convolver], *sizes: Any) -> Convolver:
    """This thread's convolver, cached for the next call."""
    if not hasattr(_local, "make"):
        _local.make = lru_cache(_HELD_PER_THREAD)(lambda kind, sizes, _: kind(*sizes))
    return _local.make(kind, sizes, is_compiling())


def _suits_fftw(size: int) -> bool:
    """NumPy is the quicker one for sizes with a prime factor above 13."""
    return pow(2 * 3 * 5 * 7 * 11 * 13, 32, size) == 0


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    spare = np.zeros(rows * columns + 8, np.complex64)
    return spare[-spare.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


def _plan(
    source: np.ndarray, target: np.ndarray, inverse: bool, *, planned: bool, measure: bool
) -> Callable[[], Any]:
    if not planned:
        # NumPy stays in single precision only when it is asked to normalise.
        return partial(np.fft.ifft if inverse else np.fft.fft, source, norm="ortho", out=target)
    from ksteer_gadgets.algorithms.compute.planned_fft import plan_fft

    return plan_fft(source, target, inverse, measure)


@Fused
def _gather(source: np.ndarray, target: np.ndarray, padded: int) -> None:
    for y in lanes(source.shape[0]):
        for x in lanes(source.shape[1]):
            target[y, x] = source[y, x]
        for x in lanes(np.uint64(source.shape[1]), np.uint64(padded)):
            target[y, x] = 0


@Fused
def _multiply(spectra: np.ndarray, gains: np.ndarray, scale: np.float32) -> None:
    """The rows of `gains` repeat, if there are more spectra."""
    if len(gains) == 1:
        for y in lanes(len(spectra)):
            for x in lanes(gains.shape[1]):
                spectra[y, x] *= scale * gains[0, x]
        return
    for top in range(0, len(spectra), len(gains)):
        block = spectra[top : top + len(gains)]
        for y in lanes(len(block)):
            for x in lanes(gains.shape[1]):
                block[y, x] *= scale * gains[y, x]
