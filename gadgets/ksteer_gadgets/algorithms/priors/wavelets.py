"""Shrinkage of undecimated Haar wavelets.

A detail of energy e, among 3 x 3 neighbours of mean energy q, has the strength s = √(eq), which spares weak
but extended texture. At the threshold t it keeps a share of itself that is either
- 1 - (t² / s)^p: the soft threshold for p = 0.5, while a larger p spares strong details, as FOCUSS does;
- s / (s + t²), which goes with a Lorentzian penalty.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import Fused, free_pixels, lanes, summed
from ksteer_gadgets.algorithms.compute.threads import run_parallel, split

# A band's planes then fit a core's cache.
_BAND_ROWS = 32
_BITS_OF_ONE = np.float32(127 << 23)

_Rule = tuple[float, float, bool]


@dataclass(frozen=True)
class Wavelets:
    """A prior on the last `axes` axes. A volume takes the mean over planes of each orientation."""

    axes: int = 2
    exponent: float | None = 0.75
    """p; None for the Lorentzian rule."""
    levels: int = 2
    threshold_per_level: float = 0.55
    border: str = "symmetric"
    """A mode of `np.pad`."""
    as_gradient: bool = False
    """Take s from a pixel's three details together, without neighbours: total variation at p = 0.5."""
    imaginary_factor: float = 1.0
    """Multiplies t² for the imaginary part, under the Lorentzian rule."""

    def shrink(self, images: np.ndarray, threshold: float) -> np.ndarray:
        if self.axes < 3:
            return self._shrink_planes(images if self.axes == 2 else images[..., None, :], threshold).reshape(
                images.shape
            )
        first, *others = (
            np.moveaxis(self._shrink_planes(np.moveaxis(images, pair, (-2, -1)), threshold), (-2, -1), pair)
            for pair in itertools.combinations(range(-self.axes, 0), 2)
        )
        total = np.ascontiguousarray(others.pop())
        for other in (first, *others):
            total += other
        return np.multiply(total, np.float32(1 / (2 + len(others))), out=total)

    def _shrink_planes(self, images: np.ndarray, threshold: float) -> np.ndarray:
        planes = np.ascontiguousarray(images, np.complex64).reshape(-1, *images.shape[-2:])
        results = np.empty_like(planes)
        places = _padded_places(planes.shape[1:], 2**self.levels, self.border)
        thresholds = np.array(
            [threshold * self.threshold_per_level**level for level in range(self.levels)], float
        )
        rule = (float(self.exponent or 0), float(self.imaginary_factor), self.as_gradient)
        count = len(split(planes.size, free_pixels(2 * planes.size)))
        run_parallel(lambda i: _shrink(planes, results, places, thresholds, rule, i, count), range(count))
        return results.reshape(images.shape)


def noise_threshold(bright_level: float, noise_std: float) -> float:
    """The last threshold of the power rule, fitted to the least error on brain slices and phantoms."""
    # As noise nears the size of the details, 5% of the bright level, the best threshold rises faster than it.
    heaviness = min(noise_std / (0.05 * bright_level), 1.2) ** 2 if bright_level else 0
    return math.hypot(0.0015 * bright_level, 0.48 * (1 + heaviness) * noise_std)


@lru_cache(maxsize=16)
def _padded_places(shape: tuple[int, int], margin: int, border: str) -> np.ndarray:
    """For each pixel of a plane with margins, its flat index in the plane."""
    places = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return np.pad(places, margin, border)  # type: ignore[call-overload]


@Fused
def _shrink(
    planes: np.ndarray,
    results: np.ndarray,
    places: np.ndarray,
    thresholds: np.ndarray,
    rule: _Rule,
    thread: int,
    thread_count: int,
) -> None:
    """Works on bands of rows, each a flat real plane followed by its imaginary plane.

    There the next column is a lag of one and the next row a lag of the width, so every loop vectorises.
    What runs over the end of a row or plane lands in the margins.
    """
    levels, width, margin = len(thresholds), places.shape[1], 2 ** len(thresholds)
    band_count = -(-planes.shape[1] // _BAND_ROWS)
    band_rows = -(-planes.shape[1] // band_count)
    size = (band_rows + 2 * margin) * width
    bands, energy = np.zeros((levels + 1, 4, 2 * size), np.float32), np.zeros(size, np.float32)
    pixels = bands[0, 0]
    for job in range(thread, len(planes) * band_count, thread_count):
        source, top = planes[job // band_count], job % band_count * band_rows
        target = results[job // band_count, top : top + band_rows]
        # A second set of maps leaves most of its image empty.
        if _is_empty(source[top : top + band_rows].reshape(-1).view(np.float32)):
            target[:] = 0
            continue
        flat, chosen = source.reshape(-1), places[top : top + band_rows + 2 * margin].reshape(-1)
        imaginary = pixels[size:]
        for i in lanes(len(chosen)):
            value = flat[chosen[i]]
            pixels[i], imaginary[i] = value.real, value.imag
        for level in range(levels):
            _analyse(bands[level, 0], bands[level + 1], 2**level, width)
            _shrink_details(bands[level + 1], energy, width, thresholds[level], rule)
        for level in range(levels - 1, -1, -1):
            _synthesise(bands[level + 1], bands[level, 0], 2**level, width)
        inner = pixels[margin * width + margin :]
        real_rows = inner[: len(target) * width].reshape(-1, width)
        imaginary_rows = inner[size : size + len(target) * width].reshape(-1, width)
        for y in lanes(len(target)):
            for x in lanes(target.shape[1]):
                target[y, x] = real_rows[y, x] + np.complex64(1j) * imaginary_rows[y, x]


@Fused
def _is_empty(values: np.ndarray) -> bool:
    total = np.float32(0)
    for i in lanes(len(values)):
        total += summed(np.abs(values[i]))
    return bool(total == 0)


@Fused
def _analyse(source: np.ndarray, bands: np.ndarray, lag: int, width: int) -> None:
    right, below, diagonal = source[lag:], source[lag * width :], source[lag * width + lag :]
    for half in range(2):
        sign, low, high = np.float32(1 - 2 * half), bands[2 * half], bands[2 * half + 1]
        for i in lanes(len(diagonal)):
            upper, lower = source[i] + sign * right[i], below[i] + sign * diagonal[i]
            low[i], high[i] = np.float32(0.25) * (upper + lower), np.float32(0.25) * (upper - lower)


@Fused
def _synthesise(bands: np.ndarray, target: np.ndarray, lag: int, width: int) -> None:
    """The adjoint of `_analyse`, which is also its inverse."""
    result = target[lag * width + lag :]
    for half in range(2):
        sign, kept = np.float32(1 - 2 * half), np.float32(half)
        # Low and high band from the row above (a, b) and this row (c, d); from the left (0) and here (1).
        a0, b0 = bands[2 * half], bands[2 * half + 1]
        c0, d0 = a0[lag * width :], b0[lag * width :]
        a1, b1, c1, d1 = a0[lag:], b0[lag:], c0[lag:], d0[lag:]
        for i in lanes(len(result)):
            left, here = a0[i] - b0[i] + c0[i] + d0[i], a1[i] - b1[i] + c1[i] + d1[i]
            result[i] = kept * result[i] + np.float32(0.25) * (here + sign * left)


@Fused
def _shrink_details(bands: np.ndarray, energy: np.ndarray, width: int, threshold: float, rule: _Rule) -> None:
    exponent, imaginary_factor, as_gradient = rule
    size, (dx, dy) = len(energy), (0, 0) if as_gradient else (1, width)
    a, b, c = energy, energy[dx:], energy[2 * dx :]
    d, own, e, f, g, h = a[dy:], b[dy:], c[dy:], a[2 * dy :], b[2 * dy :], c[2 * dy :]
    # The limits go with the sum of nine energies, where the rules have their mean.
    limit = np.float32(3 * threshold**2 + 1e-18)
    imaginary_limit, power = np.float32(limit * imaginary_factor), np.float32(exponent / 2)
    limit_bits = np.float32(np.float32(limit * limit).view(np.int32))
    for band in range(1, 4):
        for other in range(1, 4):
            if (band == 1) if as_gradient else (other == band):
                real, imaginary, kept = bands[other], bands[other, size:], np.float32(other > band)
                for i in lanes(size):
                    energy[i] = kept * energy[i] + real[i] * real[i] + imaginary[i] * imaginary[i]
        real, imaginary = bands[band, dy + dx :], bands[band, size + dy + dx :]
        for i in lanes(len(h)):
            squared = own[i] * (a[i] + b[i] + c[i] + d[i] + own[i] + e[i] + f[i] + g[i] + h[i])
            if exponent:
                # A float's bits are its logarithm to within 6%: plenty here, and far quicker than a power.
                logarithm = limit_bits - np.float32(np.float32(squared).view(np.int32))
                bits = np.int32(power * np.minimum(logarithm, np.float32(0)) + _BITS_OF_ONE)
                gain = imaginary_gain = np.float32(1) - bits.view(np.float32)
            else:
                strength = np.sqrt(squared)
                gain, imaginary_gain = strength / (strength + limit), strength / (strength + imaginary_limit)
            real[i] *= gain
            imaginary[i] *= imaginary_gain
