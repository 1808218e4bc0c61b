"""Simulated annealing on Boiman's Eq. 9: the lines from which the Wiener filter extrapolates best."""

import time

import numpy as np

_REFRESH_STEPS = 50
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.2, 0.002
"""In units of the remaining error per acquired line."""


class _Selection:
    """Eq. 9 as f = Tr(A⁻¹ M[S, S]), with A = R[S, S] + noise and M = R W² R, for the lines S.

    Swapping one line changes A⁻¹ by two terms of rank one, which prices every candidate at once.
    """

    def __init__(
        self, covariance: np.ndarray, weights: np.ndarray, lines: np.ndarray, noise: np.ndarray
    ) -> None:
        # Correlation coefficients keep A well conditioned, though power spans many decades.
        self._power = covariance.diagonal().real
        deviation = np.sqrt(self._power)
        self._correlation = covariance / np.outer(deviation, deviation)
        self._gains = (self._correlation * (weights**2 * self._power)) @ self._correlation
        self._noise = noise
        self.lines = lines.copy()
        self.total = float(weights**2 @ self._power)
        self.refresh()

    def refresh(self) -> None:
        """Start from an exact inverse, so that rounding does not build up."""
        among = np.ix_(self.lines, self.lines)
        noise = np.diag(self._noise / self._power[self.lines])
        self._inverse = np.linalg.inv(self._correlation[among] + noise)
        self.value = float(np.vdot(self._gains[among], self._inverse).real)

    def vacate(self, slot: int) -> np.ndarray:
        """Drop the line in `slot`, and return what each line would add in its place."""
        gains_among = self._gains[np.ix_(self.lines, self.lines)]
        column = self._inverse[:, slot].copy()
        self.value -= (column.conj() @ gains_among @ column).real / column[slot].real
        self._inverse -= np.outer(column, column.conj()) / column[slot].real
        rows = self._correlation[self.lines]
        self._predictors = self._inverse @ rows
        explained = np.vecdot(rows.T, self._predictors.T).real
        self._innovation = np.maximum(1 - explained, 1e-12) + self._noise[slot] / self._power
        mixed = gains_among @ self._predictors - 2 * self._gains[self.lines]
        added = self._gains.diagonal().real + np.vecdot(self._predictors.T, mixed.T).real
        added /= self._innovation
        added[np.delete(self.lines, slot)] = -np.inf
        return added

    def occupy(self, slot: int, line: int, added: float) -> None:
        direction = self._predictors[:, line].copy()
        direction[slot] = -1
        self._inverse += np.outer(direction, direction.conj()) / self._innovation[line]
        self.lines[slot] = line
        self.value += added


def extrapolation_error(
    covariance: np.ndarray, weights: np.ndarray, lines: np.ndarray, noise: np.ndarray | float
) -> float:
    """Eq. 8, as a share of the weighted energy. `noise` is the variance of each acquired line."""
    selection = _Selection(covariance, weights, np.asarray(lines), np.broadcast_to(noise, len(lines)))
    return 1 - selection.value / selection.total


def anneal_lines(
    covariance: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    noise: np.ndarray | float,
    *,
    fixed: np.ndarray,
    steps: int,
    seed: int = 0,
    deadline_s: float = np.inf,
) -> tuple[np.ndarray, int]:
    """The best lines seen, each in the place of the one it replaced, and the number of steps taken.

    Args:
        noise: Variance at each place in the order of acquisition; decay P acts as noise σ² / P².
        fixed: Lines of `start` that stay.
        deadline_s: The `time.monotonic()` at which to stop early. Otherwise a seed repeats its plan.
    """
    selection = _Selection(covariance, weights, start, np.broadcast_to(noise, len(start)))
    free = np.flatnonzero(~np.isin(start, fixed))
    best_lines, best_value = start.copy(), selection.value
    if not len(free) or len(start) == len(covariance):
        return best_lines, steps
    rng = np.random.default_rng(seed)
    unit = max(selection.total - selection.value, 0) / len(start)
    for step, temperature in enumerate(np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, steps) * unit):
        if time.monotonic() >= deadline_s:
            return best_lines, step
        slot = int(rng.choice(free))
        added = selection.vacate(slot)
        # The largest after Gumbel noise is a draw from the Boltzmann distribution over all lines.
        line = int(np.argmax(added + temperature * rng.gumbel(size=len(added))))
        selection.occupy(slot, line, added[line])
        if step % _REFRESH_STEPS == _REFRESH_STEPS - 1:
            selection.refresh()
        if selection.value > best_value:
            best_lines, best_value = selection.lines.copy(), selection.value
    return best_lines, steps
