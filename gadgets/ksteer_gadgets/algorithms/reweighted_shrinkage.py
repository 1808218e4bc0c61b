"""FOCUSS's reweighting as a shrinkage of gradients or of undecimated Haar wavelets.

A coefficient of energy e keeps the share 1 - (t² / e)^p of itself. With p = 0.5 that is the soft threshold
of the L1 norm, and a larger p spares strong coefficients, as FOCUSS's weights |c|^p do.
"""

from functools import lru_cache

import numba
import numpy as np

from ksteer_gadgets.algorithms.parallel import run_parallel, split

_MARGIN = 4
_BAND_ROWS = 40
_BITS_OF_ONE = np.float32(127 << 23)
_LEAST_LOGARITHM = -_BITS_OF_ONE / np.float32(2)
_COARSE_THRESHOLD_SHARE = 0.5
_PIXELS_WORTH_A_THREAD = 16_000

_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


def shrink_details(
    images: np.ndarray, threshold: float, exponent: float, *, wavelets: bool = True
) -> np.ndarray:
    """Shrink each of complex64 (..., y, x), with mirrored borders and intensities of the order of 1.

    With `wavelets` there are two levels, and e is the geometric mean of a coefficient's own energy and
    that of its 3 x 3 neighbourhood, which keeps texture. Without, e is the energy of the pixel's gradient.
    """
    stack = np.ascontiguousarray(images, np.complex64).reshape(-1, *images.shape[-2:])
    results = np.empty_like(stack)
    height = stack.shape[1]
    rows, columns = map(_mirrored_indexes, stack.shape[1:])

    def shrink_part(part: slice) -> None:
        for index in range(part.start // height, -(-part.stop // height)):
            start, stop = max(part.start - index * height, 0), min(part.stop - index * height, height)
            source, target = stack[index].view(np.float32), results[index, start:stop].view(np.float32)
            padded_rows = rows[start : stop + 2 * _MARGIN]
            _shrink(source, target, padded_rows, columns, float(threshold), float(exponent), wavelets)

    count = len(stack) * height
    run_parallel(shrink_part, split(count) if stack.size >= _PIXELS_WORTH_A_THREAD else [slice(0, count)])
    return results.reshape(images.shape)


@lru_cache(maxsize=16)
def _mirrored_indexes(size: int) -> np.ndarray:
    return np.pad(np.arange(size), _MARGIN, "symmetric")


@_compiled
def _shrink(
    source: np.ndarray,
    target: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    threshold: float,
    exponent: float,
    wavelets: bool,
) -> None:
    """Works on bands that fit the cache, each a flat real plane followed by its imaginary plane.

    There the next column is a lag of one and the next row a lag of the width, so every loop vectorises.
    What runs over the end of a row or plane lands in the margins.
    """
    width = len(columns)
    # As literals, each lag would have its own copy of the transforms compiled.
    fine_lag, coarse_lag = np.int64(1), np.int64(2)
    band_rows = -(-len(target) // -(-len(target) // _BAND_ROWS))
    plane = (band_rows + 2 * _MARGIN) * width
    bands = np.zeros((8, 2 * plane), np.float32)
    scratch = np.zeros((3, plane), np.float32)
    pixels, fine, coarse = bands[4], bands[:4], bands[4:]
    for top in range(0, len(target), band_rows):
        count = min(band_rows, len(target) - top)
        for y in range(count + 2 * _MARGIN):
            row, real, imaginary = source[rows[top + y]], pixels[y * width :], pixels[plane + y * width :]
            for x in range(width):
                column = np.uint64(2 * columns[x])
                real[x], imaginary[x] = row[column], row[column + np.uint64(1)]
        _analyse(pixels, fine, fine_lag, width)
        if wavelets:
            _analyse(fine[0], coarse, coarse_lag, width)
            for band in range(1, 4):
                _shrink_pooled(fine[band], scratch, width, threshold, exponent)
                _shrink_pooled(coarse[band], scratch, width, threshold * _COARSE_THRESHOLD_SHARE, exponent)
            _synthesise(coarse, fine[0], coarse_lag, width)
        else:
            _shrink_jointly(fine, scratch, threshold, exponent)
        _synthesise(fine, pixels, fine_lag, width)
        for y in range(count):
            start = (y + _MARGIN) * width + _MARGIN
            row, real, imaginary = target[top + y], pixels[start:], pixels[plane + start :]
            for x in range(width - 2 * _MARGIN):
                row[2 * x], row[2 * x + 1] = real[x], imaginary[x]


@_compiled
def _analyse(source: np.ndarray, bands: np.ndarray, lag: np.int64, width: int) -> None:
    right, below, diagonal = source[lag:], source[lag * width :], source[lag * width + lag :]
    for band in range(4):
        along_x, along_y = np.float32(1 - 2 * (band // 2)), np.float32(1 - 2 * (band % 2))
        target = bands[band]
        for i in range(len(diagonal)):
            upper, lower = source[i] + along_x * right[i], below[i] + along_x * diagonal[i]
            target[i] = np.float32(0.25) * (upper + along_y * lower)


@_compiled
def _synthesise(bands: np.ndarray, target: np.ndarray, lag: np.int64, width: int) -> None:
    """The adjoint of `_analyse`, which is also its inverse. `target` is none of the bands."""
    reach = lag * width + lag
    result = target[reach:]
    for band in range(4):
        along_x, along_y = np.float32(1 - 2 * (band // 2)), np.float32(1 - 2 * (band % 2))
        kept = np.float32(band > 0)
        diagonal = bands[band]
        own, left, above = diagonal[reach:], diagonal[reach - lag :], diagonal[lag:]
        for i in range(len(result)):
            lower, upper = own[i] + along_x * left[i], above[i] + along_x * diagonal[i]
            result[i] = kept * result[i] + np.float32(0.25) * (lower + along_y * upper)


@_compiled
def _shrink_pooled(
    band: np.ndarray, scratch: np.ndarray, width: int, threshold: float, exponent: float
) -> None:
    energy, across, gain = scratch[0], scratch[1], scratch[2]
    real, imaginary = band[: len(energy)], band[len(energy) :]
    for i in range(len(energy)):
        energy[i] = real[i] * real[i] + imaginary[i] * imaginary[i]
    middle, right = energy[1:], energy[2:]
    for i in range(len(right)):
        across[i] = energy[i] + middle[i] + right[i]
    middle, below, own, pooled = across[width:], across[2 * width :], energy[width + 1 :], gain[width + 1 :]
    for i in range(len(below)):
        pooled[i] = own[i] * (across[i] + middle[i] + below[i])
    _energy_to_gain(gain, 9 * threshold**4, exponent / 2)
    _scale(band, gain)


@_compiled
def _shrink_jointly(bands: np.ndarray, scratch: np.ndarray, threshold: float, exponent: float) -> None:
    gain = scratch[0]
    gain[:] = 0
    for band in range(1, 4):
        real, imaginary = bands[band, : len(gain)], bands[band, len(gain) :]
        for i in range(len(gain)):
            gain[i] += real[i] * real[i] + imaginary[i] * imaginary[i]
    _energy_to_gain(gain, threshold**2, exponent)
    for band in range(1, 4):
        _scale(bands[band], gain)


@_compiled
def _energy_to_gain(values: np.ndarray, limit: float, exponent: float) -> None:
    """In place, 1 - (limit / value)^exponent, or 0 below the limit.

    A float's bits are its logarithm to within 6%, which is plenty for a threshold and far quicker than a
    power.
    """
    bits = values.view(np.int32)
    limit_bits, factor = np.float32(np.float32(limit).view(np.int32)), np.float32(exponent)
    for i in range(len(values)):
        logarithm = factor * min(max(limit_bits - np.float32(bits[i]), _LEAST_LOGARITHM), np.float32(0))
        bits[i] = np.int32(logarithm + _BITS_OF_ONE)
    for i in range(len(values)):
        values[i] = np.float32(1) - values[i]


@_compiled
def _scale(band: np.ndarray, gain: np.ndarray) -> None:
    for part in (band[: len(gain)], band[len(gain) :]):
        for i in range(len(gain)):
            part[i] *= gain[i]
