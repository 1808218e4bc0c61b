"""Puts a finding into words and image attributes."""

import math

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import PHASE_RAD, TURN_RAD, Shots
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.frames import Frame
from ksteer_gadgets.gadget import Progress, Scan
from ksteer_gadgets.loop.review import Asked, Finding
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.output.geometry import mirrored

_TOLERATED_MISS = 1.2
"""A frame that ends within this factor of its target has met it, since the estimate is no more exact."""
_NOISY = 0.1
"""Without a target, noise is mentioned from this error on."""
_NOTABLE = 0.04
"""Disagreement that leaves less error than this is not worth a warning."""


def limits(shots: Shots, scan: Scan) -> None:
    if shots.has_lone_lines and not shots.is_navigator.any():
        scan.note("with one coil and no navigators, shots can be checked only roughly")


def progress(frame: Frame, finding: Finding, mended: Measurement, scan: Scan) -> None:
    """The outlook's rehearsal is due now in any case, while the sequence plays the next part."""
    image = finding.outlook.rehearsal[1] if finding.outlook else root_sum_of_squares(mended.coil_images)
    scan.show(Progress(mirrored(image, frame.info.flip), frame.shape, _trace_mm(frame.shots, finding)))


def _trace_mm(shots: Shots | None, finding: Finding) -> list[float]:
    """Each shot's largest distance from the first."""
    if not (shots and finding.judgement):
        return []
    starts = np.unique(shots.numbers, return_index=True)[1]
    return np.maximum.reduceat(shots.motion_mm(finding.judgement.poses), starts).round(3).tolist()


def shots(frame: Frame, finding: Finding, asked: Asked, names_spoiled: bool, scan: Scan) -> None:
    shots, judgement, meta, idx = frame.shots, finding.judgement, frame.info.meta, frame.info.head.idx
    if not (shots and judgement and finding.check):
        return
    where, imaging = f"in slice {idx.slice}, repetition {idx.repetition}", ~shots.is_navigator
    repeated, steering = imaging.sum() - len(set(shots.entries[imaging].tolist())), frame.info.steering
    if steering and steering.goal.target_error and finding.witness is not None:
        # Consoles read any repeat as a sign of trouble, and this one is routine.
        repeated -= shots.is_repeated[finding.witness]
    if (repeated or steering) and not frame.info.supervision:
        meta["RepeatedReadouts"] = str(repeated)
    if finding.check.is_compared:
        meta["MotionMm"] = f"{max(trace_mm := _trace_mm(shots, finding)):.2f}"
        scan.show(Progress(None, frame.shape, trace_mm))
        # A shot's last readout is never a navigator.
        lasts = np.flatnonzero(np.diff(shots.numbers, append=-1))
        is_spoiled = np.bincount(shots.numbers, judgement.is_spoiled) > 0
        trace = Trace(shots.segments[lasts], shots.in_mm(judgement.poses[lasts]), is_spoiled)
        meta[ATTRIBUTE] = trace.mirrored(frame.info.flip).to_text()
    if judgement.is_corrected:
        amounts = [f"motion of up to {meta['MotionMm']} mm"] * bool(judgement.poses[:, : TURN_RAD + 1].any())
        if phase_rad := np.abs(judgement.poses[:, PHASE_RAD]).max():
            amounts.append(f"a phase of up to {phase_rad:.2f} rad between shots")
        scan.note(f"{where}, corrected {' and '.join(amounts)} (correct_motion=false turns this off)")
    if judgement.signal_change:
        scan.warn(
            f"{where}, the signal changed by {judgement.signal_change:.0%} during the frame, as it does "
            "before the steady state or when contrast arrives"
        )
    elif finding.unexplained**2 - finding.passing**2 > _NOTABLE**2 and (
        names_spoiled or finding.is_corrected
    ):
        scan.warn(f"{where}, the shots disagree in a way that no shift or turn in the plane explains")
    if finding.is_corrected and (doubt := finding.check.doubt.sum() ** 0.5) > _NOTABLE:
        scan.warn(
            f"{where}, the poses are uncertain, which may leave an error of {doubt:.2f}; shots that each "
            "spread over k-space, and navigators, would fix them better"
        )
    if not names_spoiled:
        return
    segments = shots.segments[imaging]

    def names(readouts: frozenset[int]) -> str:
        return ", ".join(map(str, dict.fromkeys(segments[sorted(readouts)].tolist())))

    if replaced := finding.spoiled - finding.lost:
        scan.note(f"{where}, the spoiled shots {names(replaced)} were replaced by their repeats")
    if finding.has_moved or (0 in finding.lost and finding.places[0] != finding.places[-1]):
        outcome = "; the larger consistent set is kept" if asked.drops else ""
        scan.warn(f"{where}, the subject moved and stayed there{outcome}")
    if finding.lost:
        meta["SpoiledShots"] = names(finding.lost)
        remedy = "they are left out" if asked.drops else "spoiled_shots=drop leaves them out"
        remedy += ", but for the most central lines" * (asked.drops and shots.rows is not None)
        has_cause = judgement.poses.any() or finding.check.is_spiked.any()
        cause = "motion or a spike" if has_cause else "something unexplained"
        scan.warn(f"{where}, {cause} spoiled the shots {meta['SpoiledShots']}; {remedy}")


def estimates(frame: Frame, finding: Finding, scan: Scan) -> None:
    outlook, meta, steering = finding.outlook, frame.info.meta, frame.info.steering
    if outlook is None:
        return
    if math.isfinite(outlook.snr):
        meta["EstimatedSnr"] = f"{outlook.snr:.1f}"
    target = steering.goal.target_error if steering else None
    # Noise is no part of the target, so it is a warning only where it sets the estimate.
    is_noise_bound = bool(target and target < outlook.error <= outlook.noise_error * _TOLERATED_MISS)
    if outlook.noise_error > (target or _NOISY):
        (scan.warn if is_noise_bound else scan.note)(
            f"at an SNR of {outlook.snr:.1f}, noise alone makes two full scans differ by "
            f"{outlook.noise_error:.3f}; averaging would help"
        )
    if reason := finding.mistrust if math.isfinite(outlook.error) else "there are too few readouts to judge":
        scan.warn(f"EstimatedError is withheld: {reason}")
        return
    meta["EstimatedError"] = f"{finding.error:.4f}"
    if not (steering and target):
        return
    is_at_ceiling = len(steering.ledger.entries) >= steering.goal.ceiling
    if finding.error > target * (1 if is_at_ceiling else _TOLERATED_MISS) and not (
        is_noise_bound and finding.inconsistency < target
    ):
        cause = "early"
        if finding.inconsistency > outlook.error / 2:
            cause = f"because its shots disagree by {finding.inconsistency:.3f}, which more would not mend"
        elif is_at_ceiling:
            cause = f"at the ceiling of {steering.goal.ceiling} readouts"
        elif not steering.ledger.time_left:
            cause = "before it took longer than a full scan"
        scan.warn(
            f"a frame ended {cause}, with an estimated error of {finding.error:.3f} "
            f"above target_error={target:g}"
        )
