"""Shrinkage of undecimated Haar details: the default's edge prior.

A detail of power p, among neighbours of mean power q, keeps the share s / (s + t²) of itself, where
s = √(pq). Like the Lorentzian prior this spares strong edges; q also spares weak, extended texture.

Images are handled as flat real and imaginary planes, in which the next column is a lag of one and the
next row a lag of the width, so that every step is one contiguous array operation.
"""

import numpy as np

from ksteer_gadgets.algorithms.parallel import run_parallel, split

_THRESHOLD_PER_LEVEL = 0.35
_FEWEST_PIXELS_FOR_THREADS = 30_000


def analyse(source: np.ndarray, lag: int, low: np.ndarray, high: np.ndarray) -> None:
    """Sums and differences along the last axis. The last `lag` entries are zero."""
    np.add(source[..., :-lag], source[..., lag:], out=low[..., :-lag])
    np.subtract(source[..., :-lag], source[..., lag:], out=high[..., :-lag])
    low[..., -lag:] = high[..., -lag:] = 0


def synthesise(low: np.ndarray, high: np.ndarray, lag: int, target: np.ndarray) -> None:
    """The adjoint of `analyse`, and four times its inverse. Overwrites `low`."""
    np.add(low, high, out=target)
    low -= high
    target[..., lag:] += low[..., :-lag]


class _Strip:
    """Some rows of the image, with enough of their neighbours to be treated alone."""

    def __init__(self, rows: slice, shape: tuple[int, int], levels: int) -> None:
        self.rows, self.width, self.halo = rows, shape[1], 2**levels + 2
        self.padded_rows = np.arange(rows.start - self.halo, rows.stop + self.halo) % shape[0]
        length = len(self.padded_rows) * self.width
        self.planes = np.zeros((2, length), np.float32)
        self.halves = np.zeros((2, 2, length), np.float32)
        self.bands = np.zeros((levels, 4, 2, length), np.float32)
        self.gains = np.zeros((levels, 3, 2, length), np.float32)
        self.power = np.zeros((3, length), np.float32)

    def shrink(self, image: np.ndarray, out: np.ndarray, thresholds: tuple[float, float] | None) -> None:
        pixels = image[self.padded_rows].ravel()
        self.planes[0], self.planes[1] = pixels.real, pixels.imag
        self._shrink_level(self.planes, 0, thresholds)
        inner = self.planes.reshape(2, -1, self.width)[:, self.halo : -self.halo]
        out.real[self.rows], out.imag[self.rows] = inner

    def _shrink_level(self, planes: np.ndarray, level: int, thresholds: tuple[float, float] | None) -> None:
        lag, bands = 2**level, self.bands[level]
        analyse(planes, lag * self.width, *self.halves)
        analyse(self.halves, lag, bands[0::2], bands[1::2])
        if thresholds is not None:
            # The unnormalised bands grow fourfold with each level.
            factor = 4 * (4 * _THRESHOLD_PER_LEVEL) ** level
            for band, gain in zip(bands[1:], self.gains[level], strict=True):
                self._update_gain(band, gain, [factor * threshold for threshold in thresholds])
        bands[1:] *= self.gains[level]
        if level + 1 < len(self.bands):
            self._shrink_level(bands[0], level + 1, thresholds)
        synthesise(bands[0::2], bands[1::2], lag, self.halves)
        synthesise(self.halves[0], self.halves[1], lag * self.width, planes)
        planes *= np.float32(1 / 16)

    def _update_gain(self, band: np.ndarray, gain: np.ndarray, thresholds: list[float]) -> None:
        power, across, local = self.power
        np.square(band, out=gain)
        np.add(gain[0], gain[1], out=power)
        for source, target, lag in ((power, across, 1), (across, local, self.width)):
            np.add(source[: -2 * lag], source[2 * lag :], out=target[lag:-lag])
            target[lag:-lag] += source[lag:-lag]
        power *= local
        np.sqrt(power, out=power)
        # `local` is a sum of nine, so `power` now holds 3s.
        np.add(power, 3 * np.array(thresholds, np.float32)[:, None] ** 2, out=gain)
        np.divide(power, gain, out=gain)


class HaarShrinkage:
    """Shrinks complex64 images of one shape, reusing its buffers. Rows wrap around."""

    def __init__(self, shape: tuple[int, int], levels: int) -> None:
        large = shape[0] * shape[1] >= _FEWEST_PIXELS_FOR_THREADS
        self._strips = [
            _Strip(rows, shape, levels) for rows in (split(shape[0]) if large else [slice(0, shape[0])])
        ]

    def __call__(self, image: np.ndarray, thresholds: tuple[float, float] | None) -> np.ndarray:
        """`thresholds` are t for the real and imaginary parts; None keeps the last call's gains."""
        out = np.empty_like(image)
        run_parallel(lambda strip: strip.shrink(image, out, thresholds), self._strips)
        return out
