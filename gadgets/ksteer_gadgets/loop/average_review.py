"""Reviews each whole average of a supervised scan, and adds it to those before."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np
from scipy.ndimage import median_filter

from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import Shots, distances_mm
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.motion.averages import Averages
from ksteer_gadgets.algorithms.motion.judgement import LEAST_DAMAGE, MOST_SPOILED_SHARE
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.planners.averaged_snr import AveragedSnr, averaged_snr
from ksteer_gadgets.algorithms.trajectories.density import density_weights
from ksteer_gadgets.frames import (
    CartesianFrame,
    CartesianVolume,
    Frame,
    FrameInfo,
    NonCartesianFrame,
    SeriesKey,
)
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.loop import report
from ksteer_gadgets.loop.averaging import Sum, WholeAverage
from ksteer_gadgets.loop.messages import AverageReviewed, Merged, Supervision
from ksteer_gadgets.loop.review import Asked, review
from ksteer_gadgets.loop.reviewer import with_samples
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.recon.iterative import measurement_of

Prepared = Frame | CartesianVolume
_NOTABLE, _DOUBTFUL = 0.1**2, 0.05**2
"""Squared distances between aligned averages from which the user is warned, and their shots are checked."""


@dataclass(kw_only=True)
class AverageReview:
    """Of one scan."""

    scan: Scan
    correct_motion: bool | None
    may_merge: bool
    region_of: Callable[[FrameInfo, tuple[int, ...]], np.ndarray | None]
    _sums: dict[tuple[object, SeriesKey], tuple[Prepared, Sum]] = field(default_factory=dict)
    """With the frame of the first average."""

    def forget(self, info: FrameInfo) -> None:
        self._sums.pop((info.supervision and info.supervision.key, info.series), None)

    def __call__(self, frame: Prepared, supervision: Supervision, number: int) -> AverageReviewed:
        info, name, shots = frame.info, (supervision.key, frame.info.series), _line_shots(frame)
        slice_shots = (
            frame.shots if not isinstance(frame, CartesianVolume) and len(frame.shape) == 2 else None
        )
        poses_mm, spoiled, is_corrected = dict[int, np.ndarray](), set[int](), False
        # An average with a spoiled shot is reviewed again once that has been repeated.
        if slice_shots and supervision.checks_shots and supervision.spoiled.isdisjoint(slice_shots.segments):
            frame, poses_mm, spoiled, is_corrected = self._checked(cast(Frame, frame), slice_shots)
        lines, noise_std = _lines(frame)
        # The others were aligned with the first, and follow it again.
        if name not in self._sums or number == next(iter(self._sums[name][1].averages.each)):
            reference = frame.calibration if isinstance(frame, CartesianFrame) else None
            self._sums[name] = frame, Sum(Averages(lines, info.fov_mm, reference))
        total, finding = self._sums[name][1], partial(AverageReviewed, supervision.key, info.series)
        if not total.averages.fits(lines):
            return finding(warnings=("EstimatedSnr is withheld: the averages hold different lines",))
        average = WholeAverage(lines, shots, poses_mm, is_corrected)
        known_mm = total.add(number, average, may_move=self.correct_motion is not False)
        spoiled |= total.odd_shots(number, supervision.spoiled | spoiled, supervision.repeats)
        mean, noise, count = total.combined(unsound := supervision.spoiled | spoiled)
        calibration = getattr(frame, "calibration", None)
        estimate = averaged_snr(
            mean,
            noise,
            noise_std and noise_std / total.averages.scale / count**0.5,
            LineGrid.of(calibration) if isinstance(calibration, np.ndarray) else calibration,
            self.region_of(info, total.averages.shape),
        )
        is_merged = self.may_merge and total.agrees and not isinstance(frame, NonCartesianFrame)
        return finding(
            snr=estimate.snr,
            spoiled=frozenset(spoiled),
            motion_mm={shot: float(distances_mm(pose)) for shot, pose in known_mm.items() if shot >= 0},
            can_be_checked=bool(slice_shots) and not supervision.checks_shots,
            has_disagreed=bool(total.strays) or total.distance > _DOUBTFUL,
            is_still=bool(poses_mm) and not (spoiled or np.any(list(poses_mm.values()))),
            warnings=(*_noise_warnings(estimate), *(_sum_warnings(total) if is_merged else ())),
            merged=partial(self._merged, name, mean, count, unsound) if is_merged else None,
        )

    def _checked(self, frame: Frame, shots: Shots) -> tuple[Frame, dict[int, np.ndarray], set[int], bool]:
        """A slice without the motion between its shots; their poses; the spoiled; and if it was changed."""
        measured = measurement_of(frame)
        finding, mended = review(measured, shots, None, Asked(correct_motion=self.correct_motion))
        assert finding.judgement and finding.check
        report.limits(shots, self.scan)
        poses_mm = dict(zip(shots.segments.tolist(), shots.in_mm(finding.judgement.poses), strict=True))
        # Repeats cannot bring back a subject who has moved and stayed there.
        spoiled = (
            [] if finding.has_moved else shots.segments[~shots.is_navigator][list(finding.lost)].tolist()
        )
        return (
            frame if mended is measured else with_samples(frame, mended),
            poses_mm if finding.check.is_compared else {},
            {*spoiled, *_restless(shots, finding.judgement.poses)} - {-1},
            mended is not measured,
        )

    def _merged(
        self,
        name: tuple[object, SeriesKey],
        mean: LineGrid,
        count: float,
        unsound: frozenset[int],
        meta: dict[str, str],
    ) -> Merged:
        (first, total), now_s = self._sums.pop(name), time.monotonic()
        info = replace(first.info, meta=first.info.meta | meta, completed_s=now_s)
        info.averages, info.noise_std = (
            round(count * info.averages),
            info.noise_std and info.noise_std / count**0.5,
        )
        info.deadline_s = info.deadline_s and info.deadline_s + now_s - first.info.completed_s
        poses_mm = [*total.poses_mm.values(), *(each.pose_mm for each in total.averages.each.values())]
        info.meta["MotionMm"] = f"{distances_mm(np.array(poses_mm)).max():.2f}"
        if shots := sorted(total.poses_mm.keys() - {-1}):
            trace = Trace(
                np.array(shots),
                np.array([total.poses_mm[shot] for shot in shots]),
                np.isin(shots, list(unsound)),
            )
            info.meta[ATTRIBUTE] = trace.mirrored(info.flip).to_text()
        if len(total.averages.each) > 1:
            self.scan.note(f"{len(total.averages.each)} averages are aligned and then added")
        mean = mean._replace(data=mean.data * np.float32(total.averages.scale))
        if isinstance(first, CartesianVolume):
            return Merged(replace(first, info=info, lines=mean, by_shot=()))
        assert isinstance(first, CartesianFrame)
        return Merged(replace(first, info=info, kspace=mean.filled(mean.data)[:, 0], shots=None))


def _line_shots(frame: Prepared) -> dict[int, int]:
    """The shot of each line, by its index on the grid."""
    if isinstance(frame, CartesianVolume):
        pairs = [(part.grid.targets, part.labels) for part in frame.by_shot[:1]]
    elif (shots := frame.shots) and shots.rows is not None:
        pairs = [(shots.rows[~shots.is_navigator], shots.segments[~shots.is_navigator])]
    else:
        pairs = []
    return {
        row: shot for rows, labels in pairs for row, shot in zip(rows.tolist(), labels.tolist(), strict=True)
    }


def _lines(frame: Prepared) -> tuple[LineGrid, float | None]:
    """With the noise of one of their samples, if a noise scan gave it."""
    if not isinstance(frame, NonCartesianFrame):
        lines = frame.lines if isinstance(frame, CartesianVolume) else LineGrid.of(frame.kspace, frame.mask)
        return lines, frame.info.noise_std
    fourier = Nufft(
        frame.trajectory, frame.shape, COARSE_TOLERANCE, density_weights(frame.trajectory, frame.shape)
    )
    gridded = Measurement(frame.samples, fourier, known_noise_std=frame.info.noise_std)
    kspace = to_kspace(gridded.coil_images, range(1, 1 + len(frame.shape)))
    return LineGrid.of(kspace, np.ones(frame.shape, bool)), frame.info.noise_std and gridded.image_noise_std


def _restless(shots: Shots, poses: np.ndarray) -> list[int]:
    """The shots in which the subject was on the move. Their lines' own poses are too rough to be trusted."""
    usual = np.array(
        [np.median(poses[shots.numbers == shot], axis=0) for shot in range(shots.numbers[-1] + 1)]
    )
    usual = median_filter(usual, (3, 1), mode="mirror")
    moves = (poses - usual[shots.numbers]) * (np.arange(poses.shape[1]) < poses.shape[1] - 2)
    harm = np.bincount(
        shots.numbers, shots.damage(moves) * (shots.motion_mm(moves) > min(shots.pixel_mm) / 2)
    )
    is_restless = harm > LEAST_DAMAGE
    return (
        shots.segments[is_restless[shots.numbers]].tolist()
        if is_restless.mean() <= MOST_SPOILED_SHARE
        else []
    )


def _sum_warnings(total: Sum) -> Iterator[str]:
    if strays := total.strays:
        yield f"the averages {', '.join(map(str, strays))} disagree with the others, and are left out"
    if total.distance > _NOTABLE:
        yield f"the averages differ by {total.distance**0.5:.0%} beyond any shift, turn or phase"


def _noise_warnings(estimate: AveragedSnr) -> Iterator[str]:
    if band := estimate.band:
        yield (
            f"bands of interference: {band.share:.0%} of the {'rows' if band.axis == 1 else 'columns'} have "
            f"up to {band.factor:.0f} times the noise of the others"
        )
    if estimate.noise_excess > 1:
        yield (
            f"the averages differ by {estimate.noise_excess:.1f} times the noise of the noise scan, "
            "and EstimatedSnr goes by that"
        )
