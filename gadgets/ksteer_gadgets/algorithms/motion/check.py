"""Checks every shot against the others: where the subject lay, and what no pose explains."""

from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import SCANT_LINES
from ksteer_gadgets.algorithms.compute.threads import one_blas_thread
from ksteer_gadgets.algorithms.data.compression import principal_coils
from ksteer_gadgets.algorithms.data.shots import POSE_SIZE, Shots
from ksteer_gadgets.algorithms.motion.correction import line_calibration, merged_lines
from ksteer_gadgets.algorithms.motion.evidence import Evidence
from ksteer_gadgets.algorithms.motion.fit import LEAST_ERROR, Fit, fit_poses
from ksteer_gadgets.algorithms.motion.line_evidence import LineEvidence
from ksteer_gadgets.algorithms.motion.spikes import without_spikes
from ksteer_gadgets.algorithms.motion.spoke_evidence import SpokeEvidence
from ksteer_gadgets.algorithms.trajectories.spokes import find_spokes

_LINE_COILS, _SPOKE_COILS = 8, 4
_QUICK, _THOROUGH = (24, 5), (48, 16)
"""The samples of each line that are used, and the radius in cells for spokes."""
_ROUNDS, _ROUNDS_AGAIN = 6, 2
"""A frame that is still growing starts from its last poses, and its sequence may be waiting."""
_NOTABLE_ERROR = 0.15**2
_LEAST_SIZE, _FEWEST_SPOKES = 16, 12
_MOST_READOUTS = 1024
"""The fit's memory grows with the square of their number."""


@dataclass(frozen=True)
class Check:
    """Arrays run over the readouts."""

    poses: np.ndarray
    errors: np.ndarray
    """The share of each readout's energy that no pose explains."""
    doubt: np.ndarray
    """The damage expected from the poses' own uncertainty."""
    misfit_share: float
    """The misfit under the poses, over that with no motion."""
    is_spiked: np.ndarray
    is_compared: bool = True
    """False if the readouts are too few, or of a kind that cannot be compared, so that only spikes show."""
    suspicion: float = 0.0
    """The largest share of the image's energy that any check of this frame has left unexplained."""


def check_shots(shots: Shots, noise_std: float, previous: Check | None, *, is_thorough: bool) -> Check:
    """`previous` is of the same frame's first readouts. A quick check turns thorough if it finds anything."""
    count, scale = len(shots), float(np.abs(shots.samples).max()) or 1.0
    samples, is_spiked = without_spikes(shots.samples / np.float32(scale))
    is_spiked = np.isin(shots.numbers, shots.numbers[is_spiked & ~shots.is_navigator]) & ~shots.is_navigator
    fit = Fit(np.zeros((count, POSE_SIZE)), np.full(count, LEAST_ERROR), np.zeros(count))
    shots = replace(shots, samples=samples)
    if not _is_comparable(shots):
        return Check(*fit, is_spiked, is_compared=False)
    shots = shots.mixed(principal_coils(samples)[0][: _SPOKE_COILS if shots.rows is None else _LINE_COILS])
    if previous:
        fit.poses[:] = previous.poses[np.minimum(np.arange(count), len(previous.poses) - 1)]

    def evidence(width: int, radius_cells: int) -> Evidence:
        if shots.rows is None:
            return SpokeEvidence(shots, noise_std / scale, radius_cells)
        return LineEvidence(shots, noise_std / scale, width)

    with one_blas_thread():
        needs_more = is_thorough or fit.poses.any()
        if not needs_more:
            quick = fit_poses(evidence(*_QUICK), fit.poses, fit.errors, 1)
            needs_more = quick.poses.any() or quick.errors.max() > _NOTABLE_ERROR
        if needs_more:
            rounds = _ROUNDS_AGAIN if fit.poses.any() and not is_thorough else _ROUNDS
            fit = fit_poses(evidence(*_THOROUGH), fit.poses, fit.errors, rounds)
    left = float(shots.shares.sum(axis=1) @ ((fit if needs_more else quick).errors * ~is_spiked))
    return Check(*fit, is_spiked, suspicion=max(left, previous.suspicion if previous else 0))


def _is_comparable(shots: Shots) -> bool:
    if min(shots.shape) < _LEAST_SIZE or len(shots) > _MOST_READOUTS:
        return False
    if not (shots.numbers[-1] and shots.samples.any()):
        return False
    if shots.rows is None:
        return len(shots) >= _FEWEST_SPOKES and find_spokes(shots.trajectory) is not None
    lines = shots.taking(~shots.is_navigator)
    frame = merged_lines(lines.samples, shots.rows[~shots.is_navigator], shots.shape[0], np.ones(len(lines)))
    return len(lines.samples) == 1 or line_calibration(frame, shots.calibration).line_count >= SCANT_LINES
