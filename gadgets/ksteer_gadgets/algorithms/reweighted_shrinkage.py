"""FOCUSS's reweighting as a shrinkage of gradients or of undecimated Haar wavelets.

A coefficient of energy e keeps the share 1 - (t² / e)^p of itself. With p = 0.5 that is the soft threshold
of the L1 norm, and a larger p spares strong coefficients, as FOCUSS's weights |c|^p do.
"""

import numba
import numpy as np

from ksteer_gadgets.algorithms.parallel import run_parallel, split

_MARGIN = 4
_BAND_ROWS = 32
_COARSE_THRESHOLD_SHARE = 0.5
_PIXELS_WORTH_A_THREAD = 40_000

_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


def shrink_details(
    images: np.ndarray, threshold: float, exponent: float, *, wavelets: bool = True
) -> np.ndarray:
    """Shrink each of complex64 (..., y, x), with mirrored borders.

    With `wavelets` there are two levels, and e is the geometric mean of a coefficient's own energy and
    that of its 3 x 3 neighbourhood, which keeps texture. Without, e is the energy of the pixel's gradient.
    """
    stack = np.ascontiguousarray(images).reshape(-1, *images.shape[-2:])
    results = np.empty_like(stack)
    height = stack.shape[1]
    rows, columns = (np.pad(np.arange(size), _MARGIN, "symmetric") for size in stack.shape[1:])

    def shrink_part(part: slice) -> None:
        for index in range(part.start // height, -(-part.stop // height)):
            start, stop = max(part.start - index * height, 0), min(part.stop - index * height, height)
            source, target = stack[index].view(np.float32), results[index, start:stop].view(np.float32)
            padded_rows = rows[start : stop + 2 * _MARGIN]
            _shrink(source, target, padded_rows, columns, float(threshold), float(exponent), wavelets)

    count = len(stack) * height
    run_parallel(shrink_part, split(count) if stack.size >= _PIXELS_WORTH_A_THREAD else [slice(0, count)])
    return results.reshape(images.shape)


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
    plane = (min(_BAND_ROWS, len(target)) + 2 * _MARGIN) * width
    bands = np.zeros((8, 2 * plane), np.float32)
    scratch = np.zeros((3, plane), np.float32)
    pixels, fine, coarse = bands[4], bands[:4], bands[4:]
    for top in range(0, len(target), _BAND_ROWS):
        count = min(_BAND_ROWS, len(target) - top)
        for y in range(count + 2 * _MARGIN):
            row, real, imaginary = source[rows[top + y]], pixels[y * width :], pixels[plane + y * width :]
            for x in range(width):
                column = np.uint64(2 * columns[x])
                real[x], imaginary[x] = row[column], row[column + np.uint64(1)]
        _analyse(pixels, fine, np.int64(1), width)
        if wavelets:
            _analyse(fine[0], coarse, np.int64(2), width)
            for band in range(1, 4):
                _shrink_pooled(fine[band], scratch, width, threshold, exponent)
                _shrink_pooled(coarse[band], scratch, width, threshold * _COARSE_THRESHOLD_SHARE, exponent)
            _synthesise(coarse, fine[0], np.int64(2), width)
        else:
            _shrink_jointly(fine, scratch, threshold, exponent)
        _synthesise(fine, pixels, np.int64(1), width)
        for y in range(count):
            start = (y + _MARGIN) * width + _MARGIN
            row, real, imaginary = target[top + y], pixels[start:], pixels[plane + start :]
            for x in range(width - 2 * _MARGIN):
                row[2 * x], row[2 * x + 1] = real[x], imaginary[x]


@_compiled
def _analyse(source: np.ndarray, bands: np.ndarray, lag: int, width: int) -> None:
    right, below, diagonal = source[lag:], source[lag * width :], source[lag * width + lag :]
    for band in range(4):
        along_x, along_y = np.float32(1 - 2 * (band // 2)), np.float32(1 - 2 * (band % 2))
        target = bands[band]
        for i in range(len(diagonal)):
            upper, lower = source[i] + along_x * right[i], below[i] + along_x * diagonal[i]
            target[i] = np.float32(0.25) * (upper + along_y * lower)


@_compiled
def _synthesise(bands: np.ndarray, target: np.ndarray, lag: int, width: int) -> None:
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
        pooled[i] = np.sqrt(own[i] * (across[i] + middle[i] + below[i]) * np.float32(1 / 9))
    _energy_to_gain(gain, threshold, exponent)
    _scale(band, gain)


@_compiled
def _shrink_jointly(bands: np.ndarray, scratch: np.ndarray, threshold: float, exponent: float) -> None:
    gain = scratch[0]
    gain[:] = 0
    for band in range(1, 4):
        real, imaginary = bands[band, : len(gain)], bands[band, len(gain) :]
        for i in range(len(gain)):
            gain[i] += real[i] * real[i] + imaginary[i] * imaginary[i]
    _energy_to_gain(gain, threshold, exponent)
    for band in range(1, 4):
        _scale(bands[band], gain)


@_compiled
def _energy_to_gain(values: np.ndarray, threshold: float, exponent: float) -> None:
    one, limit = np.float32(1), np.float32(max(threshold**2, 1e-24))
    if exponent == 0.75:  # the default, without the cost of a power
        for i in range(len(values)):
            root = np.sqrt(limit / max(values[i], limit))
            values[i] = one - root * np.sqrt(root)
    else:
        for i in range(len(values)):
            values[i] = one - (limit / values[i]) ** np.float32(exponent) if values[i] > limit else 0


@_compiled
def _scale(band: np.ndarray, gain: np.ndarray) -> None:
    for part in (band[: len(gain)], band[len(gain) :]):
        for i in range(len(gain)):
            part[i] *= gain[i]
