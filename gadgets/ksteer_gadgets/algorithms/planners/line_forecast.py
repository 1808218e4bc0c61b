"""The error that a Cartesian scan has now, and would have with more lines, known without the truth.

Each new line is first predicted from the lines before it. What the prediction missed calibrates a model of
what the reconstruction misses on the lines that were never acquired:

    missed(line) = N + (P(line) - N) · exp(-α(line) · closeness(line))

N is a line's noise energy, and P its energy, interpolated between the acquired lines. Closeness counts its
acquired neighbours, and those of its mirror image as far as the phase is smooth. α falls with the
distance from the centre, and its level is fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.planners.forecast import squared_change
from ksteer_gadgets.algorithms.planners.line_selection import central_lines
from ksteer_gadgets.algorithms.planners.placement import GOLDEN_FRACTION
from ksteer_gadgets.algorithms.planners.realness import mirrored, realness

# By regression on the lines that pocs missed in real slices, from 4 rows below to 4 above.
_NEIGHBOURS = np.array([0.08, 0.18, 0.26, 0.4, 0, 0.4, 0.26, 0.18, 0.08])
_MIRRORS = np.array([0, 0.05, 0.25, 0.35, 0.7, 0.35, 0.25, 0.05, 0])
_COUPLINGS = np.geomspace(0.1, 30, 60)
_FALLOFF = 1.2
"""Outer lines hold less that is structured, so α falls as this power of their distance."""
_MEMORY = 0.6
"""The factor by which an older trial's weight falls with each part, since α grows as k-space fills."""
_EARLY_CAUTION = 0.5
"""With several coils the first trials underestimate the error by this share, so it is added back."""
_HIGHEST_COUPLING = 8
_BEYOND_CENTRE = 6
"""Lines of the first part, after its central block."""
_PROBE_REACHES = (0.3, -0.9, -0.5, 0.7)
"""Lines of the first two parts that probe the spectrum's decay, as shares of the half matrix."""


@dataclass(frozen=True)
class LineForecast:
    power: np.ndarray
    """P, by row."""
    noise: float = 0.0
    coupling: float = 1.0
    """α."""
    realness: float = 0.0
    signal_cost: float = 0.0
    """The squared relative error of the magnitude image for each unit of missed signal energy."""
    noise_cost: float = 0.0
    settled_cost: float = 0.0
    """The squared error from noise that the reconstruction removes from the acquired lines."""

    @classmethod
    def typical(cls, rows: int, coils: int) -> "LineForecast":
        """A forecast for a typical object, before any data. Only `choose` is meaningful, not `error`."""
        return cls(1 / (1 + np.abs(np.arange(rows) - rows // 2) ** 2.5), coupling=_usual_coupling(coils))

    def closeness(self, taken: np.ndarray) -> np.ndarray:
        return _near(taken, _NEIGHBOURS) + self.realness * _near(mirrored(taken), _MIRRORS)

    def _missed_signal(self, taken: np.ndarray, couplings: np.ndarray | float) -> np.ndarray:
        return ~taken * (self.power - self.noise).clip(0) * np.exp(-couplings * self.closeness(taken))

    def error(self, lines: Sequence[int]) -> float:
        taken = self._mask(lines)
        noise = np.minimum(self.power, self.noise)[~taken].sum()
        squared = (
            self.signal_cost * self._missed_signal(taken, self.coupling * _falloff(len(taken))).sum()
            + self.noise_cost * noise
        )
        return float(np.sqrt(squared + self.settled_cost * ~taken.all()))

    def choose(self, lines: Sequence[int], count: int, part: int) -> list[int]:
        """Probes first, then one by one the line that lowers the error most. Part -1 has no probes."""
        taken, rows, chosen = self._mask(lines), len(self.power), []
        # The next lines will lie at the edge of the acquired band, so use α at that distance.
        coupling = (
            min(self.coupling * _falloff(rows)[(rows + len(lines)) // 2 % rows], _HIGHEST_COUPLING)
            if self.signal_cost
            else self.coupling
        )
        wanted = (
            [] if part else central_lines(rows, min(count, first_line_count(rows) - _BEYOND_CENTRE)).tolist()
        )
        if part in (0, 1):
            wanted += [rows // 2 + int(reach * rows / 2) for reach in _PROBE_REACHES[2 * part : 2 * part + 2]]
        elif part > 1:
            # One line is drawn by its share of the error, to test the model away from the greedy choice.
            shares = np.cumsum(self._missed_signal(taken, coupling))
            wanted += [min(int(np.searchsorted(shares, shares[-1] * (part * GOLDEN_FRACTION % 1))), rows - 1)]
        helps = [1 - np.exp(-coupling * weights) for weights in (_NEIGHBOURS, self.realness * _MIRRORS)]
        for _ in range(min(count, rows - int(taken.sum()))):
            wanted = [line for line in wanted if not taken[line]]
            missed = self._missed_signal(taken, coupling)
            gains = missed + _near(missed, helps[0]) + _near(mirrored(missed), helps[1]) + 1e-9 * self.power
            chosen.append(wanted[0] if wanted else int(np.where(taken, -1, gains).argmax()))
            taken[chosen[-1]] = True
        return chosen

    def _mask(self, lines: Sequence[int]) -> np.ndarray:
        taken = np.zeros(len(self.power), bool)
        taken[list(lines)] = True
        return taken


@dataclass
class LineTrials:
    """One frame's record of how well its reconstructions predicted the lines that came next."""

    _trials: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    """For each part: the rows taken before it, its own rows, and the energy missed on each."""
    _estimate: tuple[np.ndarray, np.ndarray] | None = None
    """The newest reconstruction's k-space, and the rows that it was made from."""

    def remember(self, estimate: np.ndarray, taken: np.ndarray) -> None:
        self._estimate = estimate, taken

    def forecast(self, kspace: np.ndarray, taken: np.ndarray, noise_std: float) -> LineForecast:
        """For zero-filled (coil, y, x), whose rows beyond the newest reconstruction's are its trial."""
        coils, _, columns = kspace.shape
        scale = float(np.abs(kspace).max()) or 1.0
        energies = np.square(np.abs(kspace / scale), dtype=float).sum(axis=(0, 2))
        measured = full = kspace / np.float32(scale)
        if self._estimate is not None:
            estimate, before = self._estimate[0] / np.float32(scale), self._estimate[1]
            if len(rows := np.flatnonzero(taken & ~before)):
                missed = np.square(np.abs(full[:, rows] - estimate[:, rows]), dtype=float).sum(axis=(0, 2))
                self._trials.append((before, rows, missed * scale**2))
            full, measured = (np.where(own[:, None], full, estimate) for own in (taken & ~before, taken))
        model = LineForecast(
            _interpolated(energies, taken),
            noise=coils * columns * (noise_std / scale) ** 2,
            coupling=_usual_coupling(coils),
            realness=realness(measured, taken) or 0.0,
        )
        # The effect of noise on a magnitude depends on the coils and the air, so try it with a noise draw.
        noise = np.minimum(model.power, model.noise) * ~taken
        draws = _white_noise(measured.shape) * np.sqrt(noise / (coils * columns), dtype=np.float32)[:, None]
        image, restored, noisy = (
            root_sum_of_squares(to_image(each)) for each in (full, measured, measured + draws)
        )
        settled = squared_change(image, restored)
        # A magnitude image shows only the part of an error that is in phase with it; fitted on real slices.
        in_phase = 0.58 + 0.48 * model.realness**3
        earliness = np.interp(taken.mean(), (0.13, 0.39), (1, 0))
        caution = 1 + _EARLY_CAUTION * float(earliness) * (coils > 1)
        return replace(
            model,
            coupling=self._coupling(model, energies, scale),
            signal_cost=caution**2 * in_phase / (float(np.square(image, dtype=float).sum()) or 1),
            noise_cost=max(squared_change(image, noisy) - settled, 0) / (noise.sum() or 1),
            settled_cost=settled,
        )

    def _coupling(self, model: LineForecast, energies: np.ndarray, scale: float) -> float:
        """The α for which the model misses as much on the trials' lines as the reconstructions did."""
        if not self._trials:
            return model.coupling
        measured, modelled = 0.0, np.zeros(len(_COUPLINGS))
        for before, rows, missed in self._trials:
            signal = (energies[rows] - model.noise).clip(0)
            closeness = (model.closeness(before) * _falloff(len(before)))[rows]
            unexplained, weight = (
                missed / scale**2 - (energies[rows] - signal),
                1 / np.mean(missed / scale**2 + 1e-30),
            )
            measured = _MEMORY * measured + weight * unexplained.sum()
            modelled = _MEMORY * modelled + weight * np.exp(-np.outer(_COUPLINGS, closeness)) @ signal
        return float(np.interp(-measured, -modelled, _COUPLINGS))


def first_line_count(rows: int) -> int:
    """Enough central lines for the sensitivities and the phase, and a few beyond."""
    return max(rows // 16, 12) + _BEYOND_CENTRE


def _falloff(rows: int) -> np.ndarray:
    return ((np.abs(np.arange(rows) - rows // 2) + 4) / (rows / 8)) ** -_FALLOFF


@lru_cache(1)
def _white_noise(shape: tuple[int, ...]) -> np.ndarray:
    return (
        np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        * 0.5**0.5
    )


def _usual_coupling(coils: int) -> float:
    return 1.0 if coils == 1 else 2.0


def _near(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.convolve(values, weights)[len(weights) // 2 :][: len(values)]


def _interpolated(energies: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Every row's energy, by logarithmic interpolation: the mean of a one-sided and a symmetric estimate."""
    known = np.flatnonzero(taken & (energies > 0))
    if not len(known):
        return np.zeros(len(energies))
    offsets = np.arange(len(energies)) - energies.argmax()
    places, levels = np.arcsinh(offsets), np.log(energies[known])
    order = np.argsort(np.abs(places[known]))
    smoothed = np.convolve(np.pad(levels[order], 1, "edge"), (0.25, 0.5, 0.25), "valid")
    smoothed[-1] = levels[order][-1]
    both_sides = np.interp(np.abs(places), np.abs(places[known])[order], smoothed)
    return np.exp(both_sides + 0.5 * np.interp(places, places[known], levels - both_sides[known]))
