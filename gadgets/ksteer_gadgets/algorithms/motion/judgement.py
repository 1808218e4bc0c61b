"""What a check means for the image: what to correct, what is spoiled, and how much error remains."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.data.shots import LOG_GAIN, POSE_SIZE, TURN_RAD, Shots
from ksteer_gadgets.algorithms.motion.check import Check

LEAST_DAMAGE = 0.015**2
"""Smaller poses are left alone, since they may be no more than the model's own error."""
_STILL_ERROR = 0.04**2
"""The share of a readout's energy that may go unexplained in a real scan of a still object."""
_GOOD_FIT, _FAIR_FIT = 0.45, 0.75
"""The share of the misfit that poses may leave. Faint lines keep much of theirs, so a fair fit will do,
unless motion could be mimicked: by a change of contrast, or by the maps' errors under contiguous shots."""
_CHANCE_FIT = 0.88
"""Poses that leave more have fitted noise."""
_STEADY_GAIN, _SHADING_GAIN = 0.05, 4
"""The range of the signal's logarithm that is no change, and its rise per field of view moved under coils."""
_PLAIN_GAIN = 0.4
"""More than a turn or noise can do to the logarithm of a strong line."""
_SPOILED_ERROR, _SPOILED_DAMAGE = 0.1**2, 0.015**2
MOST_SPOILED_SHARE = 1 / 3
"""If more shots than this fit no pose, the fault is not theirs, and repeats would not mend it."""
_POSE_BIAS, _LEAST_BIAS, _SMALL_MOTION = 0.1, 0.025, 0.15
"""A correction leaves this share of the damage, and beyond small motion at least this error: turns open gaps
in k-space, and the coils' shading stays behind."""
_OUTER_MISFIT = 6**2
"""Spokes are compared near the centre alone. Motion that is not rigid harms the rest this much more."""
_SAME_PLACE_PX = 0.3


@dataclass(frozen=True)
class Judgement:
    """Arrays run over the readouts."""

    poses: np.ndarray
    """The motion and drift that were found; zero if the data show none. They hold no gain."""
    is_corrected: bool
    is_spoiled: np.ndarray
    """By a spike, or by motion that is not corrected."""
    signal_change: float
    """The range of the signal's level over the frame, as a share; zero if it is steady."""
    damage: np.ndarray
    """The squared relative error that each readout's disagreement leaves in the image."""
    unexplained: np.ndarray
    """The part of that which no pose explains, and whose size is only roughly known."""
    places: np.ndarray
    """Numbers the places where the subject stayed in turn. 0 is where the scan began."""
    ambiguity: np.ndarray
    """The damage expected from not knowing when, between two navigators, the subject moved."""


def judge(shots: Shots, check: Check, correct_motion: bool | None) -> Judgement:
    """`correct_motion` None corrects only where that clearly fits the data better."""
    poses, gains = check.poses * (np.arange(POSE_SIZE) != LOG_GAIN), check.poses[:, LOG_GAIN]
    poses = poses * (check.misfit_share < _CHANCE_FIT)
    away = np.linalg.norm(poses[:, :TURN_RAD], axis=1).max() / max(shots.shape)
    log_change = max(np.ptp(gains), _plain_log_change(shots, check))
    has_changed = log_change > _STEADY_GAIN + _SHADING_GAIN * away
    misfit = shots.shares.sum(axis=1) * (check.errors - _STILL_ERROR).clip(0)
    # One coil predicts a line too roughly to condemn it, unless it has come before.
    is_comparable = shots.is_repeated | (not shots.has_lone_lines)
    misfit = misfit * (is_comparable | poses.any())
    fitted = shots.damage(poses)
    may_be_mimicked = has_changed or shots.rows is None or shots.contiguity > 1 / 3
    is_doubtful = check.misfit_share > (_GOOD_FIT if may_be_mimicked else _FAIR_FIT)
    is_found = bool(poses.any() and (correct_motion or (fitted.sum() > LEAST_DAMAGE and not is_doubtful)))
    is_corrected = is_found and correct_motion is not False
    moves = poses * (np.arange(POSE_SIZE) <= TURN_RAD)
    undone = shots.damage(moves)
    biased = undone * (_POSE_BIAS**2 + _LEAST_BIAS**2 / (undone.sum() + _SMALL_MOTION**2))
    if shots.rows is None:
        uneven = (check.errors.clip(max=_SPOILED_ERROR) - check.errors.min()) * shots.shares.sum(axis=1)
        biased = biased + uneven * min(_OUTER_MISFIT, undone.sum() / (uneven.sum() + 1e-30))
    damage = check.doubt + biased if is_corrected else fitted
    # Poses that fit poorly still show that the shots disagree, though not by how much.
    unexplained = misfit + fitted * (is_doubtful and not is_corrected)
    if has_changed:
        damage = damage + shots.damage(check.poses - poses)
    poses = poses * is_found
    places = _places(shots, poses)
    is_odd = is_comparable & (check.errors > _SPOILED_ERROR) & (_by_shot(shots, misfit) > _SPOILED_DAMAGE)
    if not is_corrected and not may_be_mimicked:
        is_odd |= is_doubtful & (_by_shot(shots, fitted) > _SPOILED_DAMAGE)
    if has_changed or _shot_share(shots, is_odd) > MOST_SPOILED_SHARE:
        is_odd[:] = False
    if not is_corrected:
        is_odd |= _is_astray(shots, places)
    is_spoiled = (check.is_spiked | is_odd) & ~shots.is_navigator
    change = float(np.expm1(log_change)) * has_changed
    ambiguity = _ambiguity(shots, poses)
    return Judgement(poses, is_corrected, is_spoiled, change, damage + misfit, unexplained, places, ambiguity)


def _plain_log_change(shots: Shots, check: Check) -> float:
    """Of a repeated line's strength, if it is large. With one coil the fit can take it for the line's own."""
    is_compared = shots.shows_gain & shots.is_repeated & ~check.is_spiked & (check.errors < _SPOILED_ERROR)
    if shots.rows is None or not is_compared.any():
        return 0.0
    change = float(np.ptp(np.log(shots.shares[is_compared].sum(axis=1) + 1e-30))) / 2
    return change * (change > _PLAIN_GAIN)


def _ambiguity(shots: Shots, poses: np.ndarray) -> np.ndarray:
    """One coil leaves the poses to the navigators, so a line that came once may share the next one's."""
    navigators = np.flatnonzero(shots.is_navigator)
    if not (shots.has_lone_lines and len(navigators)):
        return np.zeros(len(shots))
    following = np.searchsorted(navigators, np.arange(len(shots)))
    jumps = poses[navigators[following.clip(max=len(navigators) - 1)]] - poses
    return shots.damage(jumps) * (~shots.is_repeated & (following < len(navigators))) / 2


def _by_shot(shots: Shots, values: np.ndarray) -> np.ndarray:
    return np.bincount(shots.numbers, values)[shots.numbers]


def _shot_share(shots: Shots, marks: np.ndarray) -> float:
    return float(np.mean(np.bincount(shots.numbers, marks) > 0))


def _places(shots: Shots, poses: np.ndarray) -> np.ndarray:
    """A place lasts until the pose at the start of a shot's lines has left it."""
    points = poses[:, : TURN_RAD + 1] * (1, 1, max(shots.shape) / 4)
    places, current, anchor = np.zeros(len(shots), int), 0, np.zeros(3)
    for shot in range(shots.numbers[-1] + 1):
        if len(lines := np.flatnonzero((shots.numbers == shot) & ~shots.is_navigator)):
            if np.linalg.norm(point := points[lines].mean(axis=0)) < _SAME_PLACE_PX:
                current, anchor = 0, np.zeros(3)
            elif np.linalg.norm(point - anchor) > _SAME_PLACE_PX:
                current, anchor = places.max() + 1, point
        places[shots.numbers == shot] = current
    return places


def _is_astray(shots: Shots, places: np.ndarray) -> np.ndarray:
    """Without correction, the readouts outside the place that holds most of them."""
    return places != np.bincount(places, ~shots.is_navigator).argmax()
