"""The covariance between nearby lines, gathered readout by readout so that a plan need not wait for it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ksteer_gadgets.algorithms.calibration.line_covariance import lag_taper, line_frequencies
from ksteer_gadgets.algorithms.planners.realness import realness
from ksteer_gadgets.algorithms.planners.unfolding import Unfolding

_TREND_LINES = 15


@dataclass
class LineStatistics:
    """A band of R in Boiman's Eq. 7, summed rather than averaged over the samples of a line."""

    band: np.ndarray
    """complex128 (lag, y): the sum of k[y] conj(k[y + lag])."""
    samples: int = 0
    """How many samples of each line went into the sums."""
    realness: float | None = None
    """How far one side of k-space predicts the other, from 0 to 1, where that has been seen."""
    unfolding: Unfolding | None = None

    @classmethod
    def empty(cls, rows: int, reach: int) -> "LineStatistics":
        return cls(np.zeros((min(reach, rows - 1) + 1, rows), np.complex128))

    @classmethod
    def from_kspace(cls, kspace: np.ndarray, reach: int) -> "LineStatistics":
        """From k-space (..., y, x)."""
        statistics = cls.empty(kspace.shape[-2], reach)
        statistics.add_columns(np.swapaxes(kspace, -1, -2).reshape(-1, kspace.shape[-2]))
        statistics.look_at(kspace.reshape(-1, *kspace.shape[-2:]))
        return statistics

    @classmethod
    def typical(cls, rows: int, reach: int) -> "LineStatistics":
        """For an object of which nothing is known: sharp edges make power fall as 1 / ky²."""
        statistics = cls.empty(rows, reach)
        statistics.band[0] = 1 / (1 + (line_frequencies(rows) * rows) ** 2)
        return statistics

    @property
    def power(self) -> np.ndarray:
        return self.band[0].real

    def look_at(self, strip: np.ndarray) -> None:
        """Learn the phase and the coils from zero-filled (coil, y, x), of which a few columns suffice."""
        self.realness, self.unfolding = realness(strip), Unfolding.seen_in(strip)

    def add_columns(self, columns: np.ndarray) -> None:
        """Add readouts along ky, as (any, y)."""
        lags, rows = self.band.shape
        padded = np.zeros((rows + lags - 1, len(columns)), np.complex128)
        np.conjugate(columns.T, out=padded[:rows])
        # What sliding_window_view gives, in a fraction of its time.
        strides = (padded.strides[0], *padded.strides)
        neighbours = np.ndarray((rows, lags, len(columns)), padded.dtype, padded, 0, strides)
        self.band += (neighbours @ padded[:rows, :, None].conj())[..., 0].T
        self.samples += len(columns)

    def add_line(self, row: int, lines: dict[int, np.ndarray]) -> None:
        """Add the readout `lines[row]`, given those of the same size that came before it."""
        for other in range(row - len(self.band) + 1, row + len(self.band)):
            if other in lines:
                first, second = sorted((row, other))
                self.band[second - first, first] = np.vdot(lines[second], lines[first])
        self.samples = lines[row].size

    def with_power(self, power: np.ndarray) -> "LineStatistics":
        """The same correlation coefficients, between lines of another power."""
        gain = np.sqrt(np.divide(power, self.power, out=np.zeros_like(power), where=self.power > 0))
        gains = sliding_window_view(np.concatenate([gain, np.zeros(len(self.band) - 1)]), len(gain))
        band = self.band * gains * gain
        band[0] = power
        return replace(self, band=band)

    def completed(self) -> "LineStatistics":
        """With a power for the lines that showed none: interpolated, and falling as 1 / ky² outside."""
        seen = self.power > 0
        seen_count = np.count_nonzero(seen)
        if not seen_count or not math.isfinite(self.power.sum()):
            return self.typical(len(seen), len(self.band) - 1)
        if seen_count == len(seen):
            return self
        typical = self.typical(len(seen), 0).power
        excess = np.log(self.power[seen] / typical[seen])
        rows = np.arange(len(seen))
        # The outermost few lines together set the level beyond them: one alone may be a peak or a null.
        guess = np.interp(rows, rows[seen], excess, np.median(excess[:5]), np.median(excess[-5:]))
        return self.with_power(typical * np.exp(guess))

    def updated(self, rows: np.ndarray, power: np.ndarray) -> "LineStatistics":
        """After a frame showed `power` on its rising `rows`; its scale and contrast may be new."""
        rows, power = rows[power > 0], power[power > 0]
        if not len(rows) or not np.isfinite(power).all():
            return self
        ratios = np.log(power / self.power[rows])
        # Pad with the median, or a change on the outermost line would be taken for a change of scale.
        margin = np.full(_TREND_LINES // 2, np.median(ratios))
        drift = running_median(np.concatenate([margin, ratios, margin]), _TREND_LINES)[
            len(margin) : -len(margin)
        ]
        expected = self.power * np.exp(np.interp(np.arange(len(self.power)), rows, drift))
        # A line whose power has grown raises its neighbours' too, so that the next frame acquires them.
        surprise = np.zeros(len(expected))
        surprise[rows] = np.maximum(power - expected[rows], 0)
        expected += np.convolve(surprise, [0.25, 0.5, 0, 0.5, 0.25])[2:-2]
        expected[rows] = power
        return self.with_power(expected)

    def tapered_band(self) -> np.ndarray:
        return self.band * lag_taper(np.arange(len(self.band)), len(self.band) - 1)[:, None]

    def matrix(self) -> np.ndarray:
        """R as (y, y), tapered like `line_covariance` with the same reach."""
        rows = self.band.shape[1]
        covariance = np.zeros((rows, rows), np.complex128)
        for lag, values in enumerate(self.tapered_band()):
            first = np.arange(rows - lag)
            covariance[first + lag, first] = values[: rows - lag].conj()
            covariance[first, first + lag] = values[: rows - lag]
        return covariance


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    """Over an odd `width`. The ends are repeated, so a steady rise or fall passes unchanged."""
    windows = values.take(np.arange(len(values))[:, None] + (np.arange(width) - width // 2), mode="clip")
    windows.sort()
    return windows[:, width // 2]
