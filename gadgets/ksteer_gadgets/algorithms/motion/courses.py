"""The few courses in time that poses may take, and the choice of those for which the data give evidence."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.data.shots import LOG_GAIN, PHASE_RAD, POSE_SIZE, TURN_RAD, X_PX, Y_PX, Shots

_TOGETHER = ((X_PX, Y_PX, TURN_RAD), (PHASE_RAD,), (LOG_GAIN,))
_MOST_SHOTS = 40
"""More are joined with their neighbours, since the fit's time grows with the cube of their number."""
_MOST_CHOICES = 30
_RAMP_READOUTS = 24
"""A ramp is expected to move as far in this many readouts as a step does at once."""
_WITHIN_SHOT_COST = 3
"""In log-likelihood: moving between a navigator and its lines is rarer than moving between shots."""
_DIRECTION_CREDIT = 7
"""Real spokes nearly always show such an effect."""


class Courses(NamedTuple):
    """Steps, twitches and ramps. All are zero at the first imaging readout, which is the pose at rest."""

    shapes: np.ndarray
    """(readout, course). The steps between shots come first."""
    costs: np.ndarray
    step_count: int
    timed_count: int
    """Any further courses follow the spokes' direction, as off-resonance does. They are no motion."""
    runs: np.ndarray
    """(readout,): numbers the runs of readouts between which a course may jump."""

    @classmethod
    def of(cls, shots: Shots) -> "Courses":
        numbers = shots.numbers // (1 + shots.numbers[-1] // _MOST_SHOTS)
        starts, times = np.unique(numbers, return_index=True)[1], np.arange(len(shots))
        leads = shots.is_navigator & np.isin(times, starts[1:])
        runs = np.cumsum(np.isin(times, starts[1:]) | np.roll(leads, 1))
        later, led = np.arange(1, numbers[-1] + 1), runs[leads]
        kinds = [
            (numbers[:, None] >= later, 0),
            (numbers[:, None] == later[:-1], 0),
            ((times[:, None] - starts).clip(0) / _RAMP_READOUTS, 0),
            ((starts[numbers, None] - starts[:-1]).clip(0) / _RAMP_READOUTS, 0),
            (runs[:, None] > led, _WITHIN_SHOT_COST),
            (runs[:, None] == led, _WITHIN_SHOT_COST),
            (runs[:, None] == led + 1, _WITHIN_SHOT_COST),
        ]
        shapes = np.hstack([kind for kind, _ in kinds], dtype=float)
        costs = np.concatenate([np.full(kind.shape[1], cost) for kind, cost in kinds])
        shapes, timed_count = shapes - shapes[shots.is_navigator.argmin()], len(costs)
        if shots.rows is None:
            spans = shots.trajectory[:, -1] - shots.trajectory[:, 0]
            directions = spans / (np.linalg.norm(spans, axis=1, keepdims=True) + 1e-30)
            shapes, costs = np.hstack([shapes, directions]), np.append(costs, [-_DIRECTION_CREDIT] * 2)
        return cls(shapes, costs, len(later), timed_count, runs)


def choose_courses(normal: np.ndarray, right: np.ndarray, costs: np.ndarray, least_gain: float) -> np.ndarray:
    """The indexes that are not zero in a sparse solution of N θ = b, whose entries are expected to be ±1.

    θ holds the five numbers of each course in turn. A course's shift and turn, its phase or its gain enter
    when that raises the marginal likelihood by `least_gain`, and leave when others have made them needless.
    """
    families = [np.arange(len(costs))[:, None] * POSE_SIZE + together for together in _TOGETHER]
    chosen: list[np.ndarray] = []
    for _ in range(_MOST_CHOICES):
        taken = np.concatenate([np.zeros(0, int), *chosen])
        covariance = np.linalg.inv(normal[np.ix_(taken, taken)] + np.eye(len(taken)))
        mean, ends = covariance @ right[taken], np.cumsum([0, *map(len, chosen)])
        losses = [
            _gain(np.linalg.solve(own := covariance[a:b, a:b], mean[a:b]), np.linalg.inv(own))
            - costs[group[0] // POSE_SIZE]
            for a, b, group in zip(ends, ends[1:], chosen, strict=False)
        ]
        if min(losses, default=np.inf) < 0.9 * least_gain:
            chosen.pop(int(np.argmin(losses)))
            continue
        left, spent = right - normal[:, taken] @ mean, normal[:, taken] @ covariance
        candidates = []
        for family in families:
            own = normal[family[:, :, None], family[:, None]] - spent[family] @ normal[:, taken][family].mT
            gains = _gain(left[family], own + np.eye(family.shape[1])) - costs
            gains[np.isin(family[:, 0], taken)] = -np.inf
            candidates.append((gains.max(), family[gains.argmax()]))
        gain, group = max(candidates, key=lambda candidate: candidate[0])
        if not gain > least_gain:
            break
        chosen.append(group)
    return np.concatenate([np.zeros(0, int), *chosen])


def _gain(right: np.ndarray, precision: np.ndarray) -> np.ndarray:
    explained = np.sum(right * np.linalg.solve(precision, right[..., None])[..., 0], axis=-1)
    return (explained - np.linalg.slogdet(precision)[1]) / 2
