"""Gradient delays of a radial scan, from the scan itself.

Two spokes must measure the same value where they cross (Rosenzweig et al., RING, MRM 81:1898). The
delay is the one that makes them agree, which needs neither opposed spokes nor a peak at the centre.
"""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.trajectories.spokes import find_spokes, is_stack

_LARGEST_DELAY_SAMPLES = 4
_SMALLEST_DELAY_SAMPLES = 0.02
_FEWEST_SPOKES = 6
_MOST_SPOKES = 48
_MOST_COILS = 4
_TABLE_REACH_SAMPLES = 12
_TABLE_STEPS_PER_SAMPLE = 12
# A correction is taken only if it leaves at most this share of the disagreement.
_REQUIRED_SHARE = 0.3
# Disagreement, relative to the signal's power, that interpolation alone can cause.
_FLOOR = 2e-4


@dataclass(frozen=True)
class GradientDelay:
    """How far samples lie ahead of their nominal place, in samples, and each direction's phase error."""

    x: float
    y: float
    cross: float
    phase_x_rad: float = 0.0
    phase_y_rad: float = 0.0

    def correct(self, samples: np.ndarray, trajectory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples without the phase error, and the trajectory that was really played."""
        steps = _steps(trajectory[..., :2])
        shifts = (
            steps @ np.array([[self.x, self.cross, 0], [self.cross, self.y, 0]])[:, : trajectory.shape[-1]]
        )
        if self.phase_x_rad or self.phase_y_rad:
            phases_rad = _unit(steps) @ (self.phase_x_rad, self.phase_y_rad)
            samples = samples * np.exp(-1j * phases_rad).astype(np.complex64)[:, None]
        return samples, trajectory + shifts.astype(np.float32)[:, None]


def estimate_gradient_delay(samples: np.ndarray, trajectory: np.ndarray) -> GradientDelay | None:
    """None unless the trajectory is radial and the samples (coil, spoke, sample) clearly show a delay."""
    if is_stack(trajectory):
        # Spokes cross only within a partition, and the central one has the most signal.
        kz = trajectory[:, 0, 2]
        central = np.abs(kz - kz[np.abs(kz).argmin()]) < 1e-4
        samples, trajectory = samples[:, central], trajectory[central, :, :2]
    spokes = find_spokes(trajectory) if trajectory.shape[-1] == 2 else None
    if spokes is None or not spokes.evenly_spaced or not samples.any():
        return None
    margin_samples = spokes.echo_share * (trajectory.shape[1] - 1)
    if len(trajectory) < _FEWEST_SPOKES or margin_samples < 2 * _LARGEST_DELAY_SAMPLES:
        return None
    chosen = np.random.default_rng(0).permutation(len(trajectory))[:_MOST_SPOKES]
    crossings = _Crossings(samples[:, chosen], trajectory[chosen].astype(np.float64))
    # If the spokes already agree where they cross, there is no delay to find.
    if crossings.count < _FEWEST_SPOKES or _REQUIRED_SHARE * crossings.cost(np.zeros(5)) <= _FLOOR:
        return None

    axis = np.arange(-_LARGEST_DELAY_SAMPLES, _LARGEST_DELAY_SAMPLES + 0.1, 0.5)
    candidates = np.zeros((axis.size**2, 5))
    candidates[:, :2] = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    starts = [np.zeros(5), crossings.from_peaks(), candidates[crossings.cost(candidates).argmin()]]
    best = min((_descend(crossings, start, 3) for start in starts), key=crossings.cost)
    # One coil cannot tell a phase error from a delay and an off-centre object.
    if len(samples) > 1:
        with_phase = _descend(crossings, best, 5)
        if crossings.cost(with_phase) < 0.5 * crossings.cost(best):
            best = with_phase
    convincing = crossings.cost(best) < _REQUIRED_SHARE * crossings.cost(np.zeros(5))
    plausible = _SMALLEST_DELAY_SAMPLES < np.abs(best).max() < _LARGEST_DELAY_SAMPLES + 0.5
    return GradientDelay(*map(float, best)) if convincing and plausible else None


class _Crossings:
    """Pairs of spokes at a wide angle. Parameters are (..., 5), in the order of `GradientDelay`."""

    def __init__(self, samples: np.ndarray, trajectory: np.ndarray) -> None:
        self._steps = steps = _steps(trajectory)
        centres = -(trajectory[:, 0] * steps).sum(axis=1) / (steps**2).sum(axis=1)
        nearest = np.round(centres).astype(int)
        self._origins = trajectory[:, 0] + nearest[:, None] * steps
        self._table = _tabulate(samples, nearest)

        directions = _unit(steps)
        first, second = np.nonzero(np.triu(np.abs(directions @ directions.T) < 0.8))
        kept = np.random.default_rng(0).permutation(len(first))[: 3 * _MOST_SPOKES]
        self._pairs = first[kept], second[kept]
        self.count = len(kept)

    def from_peaks(self) -> np.ndarray:
        """The delay if every echo peaked at the centre of k-space."""
        peaks = (
            np.linalg.norm(self._table, axis=2).argmax(axis=1) / _TABLE_STEPS_PER_SAMPLE
            - _TABLE_REACH_SAMPLES
        )
        nominal = (self._origins * self._steps).sum(axis=1) / np.square(self._steps).sum(axis=1)
        x, y = _unit(self._steps).T
        delay = np.linalg.lstsq(np.stack([x * x, y * y, 2 * x * y], axis=1), -peaks - nominal, rcond=None)[0]
        return np.array([*delay, 0, 0])

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        first, second = self._pairs
        x, y, cross = (parameters[..., index, None] for index in range(3))
        step_x, step_y = self._steps.T
        origins = self._origins @ (1, 1j) + x * step_x + cross * step_y + 1j * (cross * step_x + y * step_y)
        steps, gap = step_x + 1j * step_y, origins[..., second] - origins[..., first]
        area = (steps[first].conj() * steps[second]).imag
        turns = np.exp(-1j * (parameters[..., 3:] @ _unit(self._steps).T).astype(np.float32))
        one, other = (
            self._look_up(own, (gap.conj() * steps[crossed]).imag / area) * turns[..., own, None]
            for own, crossed in ((first, second), (second, first))
        )
        flat = (*parameters.shape[:-1], -1)
        differences = np.ascontiguousarray((one - other).reshape(flat)).view(np.float32)
        norms = np.linalg.norm((one + other).reshape(flat), axis=-1, keepdims=True) / 2 + 1e-12
        # Where spokes agree everywhere, as on a round object, this entry favours the echo's peak.
        floor = np.full_like(norms, np.sqrt(_FLOOR * self.count))
        return np.concatenate([differences, floor], axis=-1) / norms

    def cost(self, parameters: np.ndarray) -> np.ndarray:
        return np.square(self.residuals(parameters)).sum(axis=-1)

    def _look_up(self, spokes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        places = ((offsets + _TABLE_REACH_SAMPLES) * _TABLE_STEPS_PER_SAMPLE).clip(
            0, self._table.shape[1] - 2
        )
        below = places.astype(int)
        left, right = self._table[spokes, below], self._table[spokes, below + 1]
        return left + (places - below).astype(np.float32)[..., None] * (right - left)


def _tabulate(samples: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(spoke, place, coil): the strongest virtual coils, finely interpolated around each centre."""
    flat = samples.reshape(len(samples), -1).astype(np.complex128)
    mixes = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_MOST_COILS:]
    virtual = (mixes.conj().T @ flat).reshape(-1, *samples.shape[1:])
    frequencies = np.fft.fftfreq(samples.shape[-1])
    projections = np.fft.fft(virtual) * np.exp(2j * np.pi * centres[:, None] * frequencies)
    reach = _TABLE_REACH_SAMPLES * _TABLE_STEPS_PER_SAMPLE
    fine = np.zeros((*virtual.shape[:-1], len(frequencies) * _TABLE_STEPS_PER_SAMPLE), np.complex64)
    fine[..., np.round(frequencies * len(frequencies)).astype(int)] = projections / np.abs(flat).max()
    table = (
        np.fft.ifft(fine, norm="ortho")
        .take(np.arange(-reach, reach + 1), axis=-1, mode="wrap")
        .transpose(1, 2, 0)
    )
    return np.ascontiguousarray(
        table / np.sqrt(np.square(np.abs(table)).sum(axis=2).mean(axis=0).max()), np.complex64
    )


def _descend(crossings: _Crossings, start: np.ndarray, free_count: int) -> np.ndarray:
    """Gauss-Newton steps on the first `free_count` parameters, each at the best of several lengths."""
    parameters, probe = start, 0.02
    probes = probe * np.eye(5)[:free_count]
    lengths = np.array([0, 0.1, 0.4, 1, 2])[:, None]
    for _ in range(12):
        residuals = crossings.residuals(parameters + np.concatenate([np.zeros((1, 5)), probes, -probes]))
        slopes = (residuals[1 : free_count + 1] - residuals[free_count + 1 :]) / (2 * probe)
        step = np.zeros(5)
        step[:free_count] = -np.linalg.solve(
            slopes @ slopes.T + 1e-9 * np.eye(free_count), slopes @ residuals[0]
        )
        trials = parameters + lengths * step / max(1, np.abs(step).max())
        previous, parameters = parameters, trials[crossings.cost(trials).argmin()]
        if np.abs(parameters - previous).max() < 2e-3:
            break
    return parameters


def _steps(trajectory: np.ndarray) -> np.ndarray:
    return (trajectory[:, -1] - trajectory[:, 0]).astype(np.float64) / (trajectory.shape[1] - 1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)
