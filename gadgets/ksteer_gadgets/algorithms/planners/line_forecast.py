"""The error that a Cartesian scan has now, and would have with more lines, known without the truth.

Each new line is first predicted from the lines before it. What the prediction missed calibrates a model of
what the reconstruction misses on the lines that were never acquired:

    missed(line) = N + (P(line) - N) / (1 + (α · closeness(line))^p)

N is a line's noise energy, and P its energy, interpolated between the acquired lines. Closeness counts its
acquired neighbours, and those of its mirror image as far as the phase is smooth. α is fitted. The power p is
higher where the coils unfold: they fill a short gap almost exactly, and a long one hardly at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, SCANT_LINES
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.planners.forecast import squared_change
from ksteer_gadgets.algorithms.planners.line_selection import central_lines
from ksteer_gadgets.algorithms.planners.placement import GOLDEN_FRACTION
from ksteer_gadgets.algorithms.planners.realness import mirrored, realness
from ksteer_gadgets.algorithms.planners.unfolding import Unfolding

# By regression on the lines that pocs missed in real slices.
_OFFSETS = np.arange(-6, 7)
_NEIGHBOURS = np.exp((1 - np.abs(_OFFSETS)) / 1.7) * (_OFFSETS != 0)
_MIRRORS = 1.3 * np.exp(-np.abs(_OFFSETS))
_STEEPNESS = (2.7, 1.4)
"""p with many coils, and with one."""
_USUAL_COUPLING = (1.5, 0.55)
"""α likewise, until trials have shown it."""
_BLIND_DECAY = (1.0, 2.5)
"""The power of ky by which the spectrum is taken to fall, likewise. Many coils can afford to reach out."""
_USUAL_ACCELERATION = 4
_COUPLINGS = np.geomspace(0.05, 30, 60)
_UNFOLDED_BELOW = 0.6
"""The helplessness below which the coils, and not the prior, fill in a line's neighbours."""
_RECENCY = 4
"""A trial's weight is this power of the number of lines before it, since α grows as k-space fills."""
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
    helplessness: float = 1.0
    """See `Unfolding`."""
    realness: float = 0.0
    signal_cost: float = 0.0
    """The squared relative error of the magnitude image for each unit of missed signal energy."""
    noise_cost: float = 0.0
    settled_cost: float = 0.0
    """The squared error from noise that the reconstruction removes from the acquired lines."""

    @classmethod
    def typical(cls, rows: int, coils: int) -> "LineForecast":
        """A forecast for a typical object, before any data. Only `choose` is meaningful, not `error`."""
        helpless = Unfolding.typical(coils).helplessness(_USUAL_ACCELERATION)
        power = 1 / (1 + np.abs(np.arange(rows) - rows // 2) ** _between(_BLIND_DECAY, helpless))
        return cls(power, 0.0, _between(_USUAL_COUPLING, helpless), helpless)

    def closeness(self, taken: np.ndarray) -> np.ndarray:
        return _near(taken, _NEIGHBOURS) + self.realness**2 * _near(mirrored(taken), _MIRRORS)

    def missed_share(self, closeness: np.ndarray, coupling: np.ndarray | float) -> np.ndarray:
        return 1 / (1 + (coupling * closeness) ** _between(_STEEPNESS, self.helplessness))

    def _missed_signal(self, taken: np.ndarray) -> np.ndarray:
        shares = self.missed_share(self.closeness(taken), self.coupling)
        return ~taken * (self.power - self.noise).clip(0) * shares

    def error(self, lines: Sequence[int]) -> float:
        taken = self._mask(lines)
        noise = np.minimum(self.power, self.noise)[~taken].sum()
        squared = self.signal_cost * self._missed_signal(taken).sum() + self.noise_cost * noise
        return float(np.sqrt(squared + self.settled_cost * ~taken.all()))

    def choose(self, lines: Sequence[int], count: int, part: int) -> list[int]:
        """Probes first, then one by one the line that lowers the error most. Part -1 has no probes."""
        taken, rows, chosen = self._mask(lines), len(self.power), []
        # Coils need only a narrow centre to be calibrated, and its lines do more good further out.
        block = round(_between((SCANT_LINES, first_line_count(rows) - _BEYOND_CENTRE), self.helplessness**2))
        block = min(max(block, min(rows // 16, AMPLE_LINES)), count)
        wanted = [] if part else central_lines(rows, block).tolist()
        if part in (0, 1):
            wanted += [rows // 2 + int(reach * rows / 2) for reach in _PROBE_REACHES[2 * part : 2 * part + 2]]
        elif part > 1:
            # One line is drawn by its share of the error, to test the model away from the greedy choice.
            shares = np.cumsum(self._missed_signal(taken))
            wanted += [min(int(np.searchsorted(shares, shares[-1] * (part * GOLDEN_FRACTION % 1))), rows - 1)]
        # By row, the rows that it would come close to, and by how much. Row -1 is any off the matrix.
        helped = np.hstack([own[:, None] + _OFFSETS for own in (np.arange(rows), mirrored(np.arange(rows)))])
        helped[(helped < 0) | (helped >= rows)] = -1
        steps = np.concatenate([_NEIGHBOURS, self.realness**2 * _MIRRORS]).astype(np.float32)
        signal = np.append((self.power - self.noise).clip(0) / (self.power.max() or 1) + 1e-12, 0)
        signal, closeness = signal.astype(np.float32), np.append(self.closeness(taken), 0).astype(np.float32)
        signal[:-1][taken] = 0
        for _ in range(min(count, rows - int(taken.sum()))):
            wanted = [line for line in wanted if not taken[line]]
            missed = signal * self.missed_share(closeness, self.coupling)
            after = signal[helped] * self.missed_share(closeness[helped] + steps, self.coupling)
            gains = missed[:-1] + (missed[helped] - after).sum(axis=1)
            chosen.append(line := wanted[0] if wanted else int(np.where(taken, -1, gains).argmax()))
            taken[line], signal[line] = True, 0
            np.add.at(closeness, helped[line], steps)
        return chosen

    def _mask(self, lines: Sequence[int]) -> np.ndarray:
        taken = np.zeros(len(self.power), bool)
        taken[list(lines)] = True
        return taken


class Estimate(NamedTuple):
    kspace: np.ndarray
    """Of a reconstruction: (coil, y, x)."""
    taken: np.ndarray
    """The rows that it was made from."""

    def completing(self, kspace: np.ndarray, taken: np.ndarray) -> np.ndarray:
        return np.where(taken[:, None], kspace, self.kspace)

    def changes(self, other: "Estimate") -> np.ndarray:
        """The squared difference of the two magnitude images."""
        return np.square(
            root_sum_of_squares(to_image(self.kspace)) - root_sum_of_squares(to_image(other.kspace))
        )

    def trial(self, kspace: np.ndarray, taken: np.ndarray) -> "Trial":
        """How well it predicted the acquired rows that it did not have."""
        rows = np.flatnonzero(taken & ~self.taken)
        missed = _energies(kspace[:, rows] - self.kspace[:, rows])
        return Trial(self.taken, rows, missed / (_energies(kspace[:, rows]) + 1e-30))


class Trial(NamedTuple):
    before: np.ndarray
    rows: np.ndarray
    missed: np.ndarray
    """The share of each of those rows' energy that was missed."""


def fit_forecast(
    kspace: np.ndarray,
    taken: np.ndarray,
    noise_std: float,
    estimate: Estimate,
    trials: Sequence[Trial],
    region: np.ndarray | None = None,
    changes: np.ndarray | None = None,
) -> LineForecast:
    """For zero-filled (coil, y, x) and its newest reconstruction, judged within the mask `region` (y, x).

    `changes` (y, x) shows where the error lies: it is the squared change of the image with some of its lines.
    """
    coils, _, columns = kspace.shape
    energies, measured = _energies(kspace), estimate.completing(kspace, taken)
    helpless = (Unfolding.seen_in(measured) or Unfolding.typical(coils)).helplessness(_USUAL_ACCELERATION)
    symmetry = realness(measured, taken)
    if symmetry is None and helpless < _UNFOLDED_BELOW and estimate.taken.any():
        # No line has its mirror image, so the lines that the coils have filled in stand in for those.
        symmetry = realness(measured, _near(taken, np.ones(3)) > 0)
    model = LineForecast(
        _interpolated(energies, taken),
        noise=coils * columns * noise_std**2,
        coupling=_between(_USUAL_COUPLING, helpless),
        helplessness=helpless,
        realness=symmetry or 0.0,
    )
    # The weights of the trials' rows depend on α, so it is fitted twice.
    for _ in range(2):
        model = replace(model, coupling=_coupling(model, energies, trials))
    # The effect of noise on a magnitude depends on the coils and the air, so try it with a noise draw.
    noise = np.minimum(model.power, model.noise) * ~taken
    draws = _white_noise(measured.shape) * np.sqrt(noise / (coils * columns)).astype(np.float32)[:, None]
    inside = np.ones(kspace.shape[1:], bool) if region is None else region
    whole, restored, noisy = (
        root_sum_of_squares(to_image(each))
        for each in (estimate.completing(kspace, taken & ~estimate.taken), measured, measured + draws)
    )
    image = whole[inside].astype(float)
    settled = squared_change(image, restored[inside])
    # A magnitude image shows only the part of an error that is in phase with it; fitted on real slices.
    in_phase = 0.58 + 0.48 * model.realness**3
    share = inside.mean() if changes is None or not changes.any() else changes[inside].sum() / changes.sum()
    # The rest of it is noise and texture, which lie everywhere.
    share = (share + inside.mean()) / 2
    noise_cost = max(squared_change(image, noisy[inside]) - settled, 0) / (noise.sum() or 1)
    if region is not None:
        # The coils amplify noise most where they unfold least, which a white draw does not show.
        everywhere = (squared_change(whole, noisy) - squared_change(whole, restored)) * np.square(whole).sum()
        noise_cost = max(noise_cost, everywhere * share / (image @ image or 1) / (noise.sum() or 1))
    return replace(
        model,
        signal_cost=in_phase * share / (image @ image or 1),
        noise_cost=noise_cost,
        settled_cost=settled,
    )


def _coupling(model: LineForecast, energies: np.ndarray, trials: Sequence[Trial]) -> float:
    """The α for which the model misses as much on the trials' lines as the reconstructions did."""
    measured, modelled = 0.0, np.zeros(len(_COUPLINGS))
    for before, rows, missed in trials:
        signal, closeness = (energies[rows] - model.noise).clip(0), model.closeness(before)[rows]
        noise = energies[rows] - signal
        expected = noise + signal * model.missed_share(closeness, model.coupling) + 1e-30
        # All rows count alike, or the strongest would decide α alone.
        weights = before.mean() ** _RECENCY / expected
        measured += weights @ (missed * energies[rows] - noise)
        modelled += model.missed_share(closeness, _COUPLINGS[:, None]) @ (weights * signal)
    return float(np.interp(-measured, -modelled, _COUPLINGS)) if modelled.any() else model.coupling


def first_line_count(rows: int) -> int:
    """Enough central lines for the sensitivities and the phase, and a few beyond."""
    return max(rows // 16, AMPLE_LINES) + _BEYOND_CENTRE


def _between(ends: tuple[float, float], helplessness: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * helplessness


def _energies(kspace: np.ndarray) -> np.ndarray:
    return np.square(np.abs(kspace), dtype=float).sum(axis=(0, 2))


@lru_cache(1)
def _white_noise(shape: tuple[int, ...]) -> np.ndarray:
    return (
        np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        * 0.5**0.5
    )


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
