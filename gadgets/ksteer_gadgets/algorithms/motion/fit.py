"""Fits each readout's pose to the evidence, by Newton steps along a few courses in time."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.data.shots import LOG_GAIN, POSE_SIZE, TURN_RAD, Shots
from ksteer_gadgets.algorithms.motion.courses import Courses, choose_courses
from ksteer_gadgets.algorithms.motion.evidence import Evidence
from ksteer_gadgets.algorithms.motion.line_evidence import LineEvidence
from ksteer_gadgets.algorithms.motion.search import search_shifts

LEAST_ERROR = 0.01**2
"""The share of a readout's energy that no model explains, even when nothing moves."""
_FIRST_GAIN, _LATER_GAIN = 15, 8
"""In log-likelihood: the evidence for any motion at all, and for more once some has shown."""
_STEPS, _HALVINGS, _LONGEST_STEP = 3, 4, 2
_SETTLED = 0.003**2
_TOLERATED_MISFIT = 2
"""A shot gets an error of its own where its misfit is this many times the expected one."""
_UNSEEN_STEP = 0.2
"""Once the subject has moved, each shot may hide a further step of this share of a usual one."""
_DRAWS = 8


class Fit(NamedTuple):
    poses: np.ndarray
    errors: np.ndarray
    """(readout,): the share of its energy that no pose explains."""
    doubt: np.ndarray
    """(readout,): the damage expected from the poses' own uncertainty."""
    misfit_share: float = 1.0
    """The misfit under these poses, over that with no motion."""


def fit_poses(evidence: Evidence, start: np.ndarray, errors: np.ndarray, rounds: int) -> Fit:
    """Each round learns the image anew. A subject who keeps still takes one, and gets poses of zero."""
    shots, poses = evidence.shots, start
    newton, size = _Newton(evidence, bool(start.any())), max(shots.shape)
    runs = np.cumsum(np.diff(2 * shots.numbers + shots.is_navigator, prepend=0) != 0)
    for _ in range(rounds):
        away = np.linalg.norm(poses[:, :TURN_RAD], axis=1) / size + np.abs(poses[:, TURN_RAD]) / 4
        coil_errors = np.square(away * evidence.coil_errors)
        evidence.learn(poses, errors + coil_errors + 9 * LEAST_ERROR * shots.is_navigator)
        before, errors_before, poses = poses, errors, newton.descend(poses)
        surprise = evidence.surprise(evidence.weigh(evidence.at_rest(poses)))
        found, expected, rise = (np.bincount(runs, values)[runs] for values in surprise)
        # Half a step, since the shots that are compared with a bad one take part of its blame.
        errors = (errors + (found - _TOLERATED_MISFIT * expected) / (rise + 1e-30) / 2).clip(LEAST_ERROR, 2)
        are_alike = np.abs(np.log((errors + 10 * LEAST_ERROR) / (errors_before + 10 * LEAST_ERROR))) < 0.7
        if shots.damage(poses - before).sum() < _SETTLED and are_alike.all():
            break
    motion = newton.timed_part(poses)
    unmoved = poses - motion * (np.arange(POSE_SIZE) != LOG_GAIN)
    misfit_share = _misfit_share(evidence, unmoved, surprise[0]) if motion.any() else 1.0
    return Fit(motion, errors, newton.doubt(shots), misfit_share)


def _misfit_share(evidence: Evidence, unmoved: np.ndarray, after: np.ndarray) -> float:
    """Each readout counts by how much the poses change its misfit, since most may not be concerned."""
    before = evidence.surprise(evidence.weigh(evidence.at_rest(unmoved)))[0]
    change = np.abs(before - after) + 1e-30
    return float(after @ change / (before @ change))


class _Newton:
    """Works in an orthonormal basis of the courses, with each number in units of a usual move."""

    def __init__(self, evidence: Evidence, has_moved: bool) -> None:
        self._evidence, self._courses = evidence, Courses.of(evidence.shots)
        vectors, strengths, _ = np.linalg.svd(self._courses.shapes, full_matrices=False)
        self._basis = vectors[:, strengths > 1e-6 * strengths[0]]
        self._shapes = np.kron(self._basis.T @ self._courses.shapes, np.eye(POSE_SIZE))
        usual_px = max(evidence.shots.shape) / 64
        self._has_moved = has_moved
        self._usual = np.array([usual_px, usual_px, 0.02, 0.5, 0.3])

    def descend(self, poses: np.ndarray) -> np.ndarray:
        evidence = self._evidence
        for number in range(_STEPS):
            if isinstance(evidence, LineEvidence) and number < _STEPS - 1:
                gram = evidence.gram(evidence.at_rest(poses)[None])[:, 0, :, 0] / self._evidence.temper
                ky, reach_px = evidence.shots.trajectory[:, 0, 1], max(max(evidence.shots.shape) // 24, 6)
                poses = search_shifts(gram, ky, poses, self._courses.runs, reach_px)
            before, poses = poses, self._step(poses)
            is_settled = not self._has_moved and evidence.shots.damage(poses - before).sum() < _SETTLED
            if is_settled or not poses.any():
                break
        return poses

    def _step(self, poses: np.ndarray) -> np.ndarray:
        self._normal, gradient, misfit = self._equations(poses)
        now = poses / self._usual
        right = self._shapes.T @ (self._normal @ (self._basis.T @ now).ravel() - gradient)
        normal = self._shapes.T @ self._normal @ self._shapes
        least_gain = _LATER_GAIN if self._has_moved else _FIRST_GAIN
        self._chosen = chosen = choose_courses(normal, right, self._courses.costs, least_gain)
        amounts = np.linalg.solve(normal[np.ix_(chosen, chosen)] + np.eye(len(chosen)), right[chosen])
        self._amounts = np.zeros((len(self._courses.costs), POSE_SIZE))
        self._amounts.flat[chosen] = amounts
        self._has_moved = bool(self._amounts[: self._courses.timed_count].any())
        step = self._courses.shapes @ self._amounts - now
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        for _ in range(_HALVINGS):
            trial = (now + step) * self._usual
            # Leaving out a course raises the misfit a little, which is no reason to keep it.
            if not step.any() or self._misfit(trial) < misfit + _FIRST_GAIN + _LATER_GAIN:
                break
            step /= 2
        return trial

    def timed_part(self, poses: np.ndarray) -> np.ndarray:
        """Of the newest poses, and exactly zero where no course in time was chosen."""
        timed = self._courses.timed_count
        others = self._courses.shapes[:, timed:] @ self._amounts[timed:] * self._usual
        return (poses - others) * self._amounts[:timed].any(axis=0)

    def _misfit(self, poses: np.ndarray) -> float:
        samples = self._evidence.at_rest(poses)
        return float(np.vdot(samples, self._evidence.weigh(samples)).real) / self._evidence.temper

    def _effects(self, samples: np.ndarray) -> np.ndarray:
        kx, ky = np.moveaxis(2j * np.pi * self._evidence.shots.trajectory, -1, 0)
        return np.array([kx * samples, ky * samples, self._evidence.turning(samples), -1j * samples])

    def _equations(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The misfit's Hessian, made positive, its gradient, and the misfit itself."""
        evidence, basis, usual = self._evidence, self._basis, self._usual
        samples = evidence.at_rest(poses)
        weighed, effects = evidence.weigh(samples), self._effects(samples)
        # Without this term a line that nothing predicts would seem to fix its own pose.
        own = np.einsum("icrn,jcrn->rij", effects.conj(), self._effects(weighed)).real
        own = np.pad(own, ((0, 0), (0, 1), (0, 1)))
        effects[: TURN_RAD + 1] -= evidence.slopes
        effects = np.concatenate([effects, [-samples * evidence.shots.shows_gain[:, None]]])
        hessian = evidence.curvature(effects, basis)
        hessian -= np.einsum("ra,rij,rb->aibj", basis, (own + own.mT) / 2, basis, optimize=True)
        hessian = (hessian * usual[:, None, None] * usual).reshape(basis.shape[1] * POSE_SIZE, -1)
        scales = np.sqrt(np.abs(np.diag(hessian)) + 1e-9)
        values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
        vectors *= scales[:, None]
        gradient = evidence.shots.levelled(np.einsum("icrn,crn->ri", effects.conj(), weighed).real)
        gradient[~evidence.shots.shows_gain, LOG_GAIN] = 0
        gradient = basis.T @ gradient * usual
        misfit = float(np.vdot(samples, weighed).real) / self._evidence.temper
        return (
            (vectors * np.abs(values)) @ vectors.T * (2 / self._evidence.temper),
            gradient.ravel() * (2 / self._evidence.temper),
            misfit,
        )

    def doubt(self, shots: Shots) -> np.ndarray:
        """The mean damage of draws from the posterior."""
        if not self._has_moved:
            return np.zeros(len(shots))
        is_timed = self._chosen // POSE_SIZE < self._courses.timed_count
        kinds = np.isin(np.arange(POSE_SIZE), self._chosen[is_timed] % POSE_SIZE)
        steps = self._shapes[:, np.flatnonzero(np.tile(kinds, self._courses.step_count))]
        shapes = np.hstack([self._shapes[:, self._chosen], _UNSEEN_STEP * steps])
        root = np.linalg.cholesky(shapes.T @ self._normal @ shapes + np.eye(shapes.shape[1]))
        shapes[:, np.flatnonzero(~is_timed)] = 0
        draws = shapes @ np.linalg.solve(
            root.T, np.random.default_rng(0).standard_normal((len(root), _DRAWS))
        )
        poses = self._basis @ draws.T.reshape(_DRAWS, -1, POSE_SIZE) * self._usual
        is_corrected = np.arange(POSE_SIZE) != LOG_GAIN
        return np.mean([shots.damage(draw * is_corrected) for draw in poses], axis=0)
