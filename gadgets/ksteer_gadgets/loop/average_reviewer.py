"""Reviews each whole average of a supervised scan, and adds it to those before."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import VOLUME_POSE_SIZE, Shots, distances_mm
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.motion.averages import Averages
from ksteer_gadgets.algorithms.motion.judgement import LEAST_DAMAGE, MOST_SPOILED_SHARE
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.planners.averaged_snr import AveragedSnr, averaged_snr
from ksteer_gadgets.algorithms.trajectories.density import density_weights
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, Frame, NonCartesianFrame, SeriesKey
from ksteer_gadgets.loop.messages import AverageReviewed, Merged, Supervision
from ksteer_gadgets.loop.review import Asked, review
from ksteer_gadgets.loop.reviewer import ReviewFrames, with_samples
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.prepare.averages import Averaging
from ksteer_gadgets.recon.iterative import measurement_of

Prepared = Frame | CartesianVolume
_CANCELLING, _NOTABLE = 0.3**2, 0.1**2
"""Squared distances between aligned averages: from which they are not added as they are, and mentioned."""


@dataclass
class _Sum:
    """One image's averages so far."""

    first: Prepared
    averages: Averages
    labels: dict[int, np.ndarray] = field(default_factory=dict)
    """By average, the shot of each line, or -1."""
    poses_mm: dict[int, np.ndarray] = field(default_factory=dict)
    """By shot."""
    distances: dict[int, float] = field(default_factory=dict)
    """By average, the squared distance from the others that noise does not explain."""


class ReviewAverages(ReviewFrames, Averaging):
    """Aligns whole averages. A frame whose averages cannot be added so is reviewed like any other."""

    consumes = (*ReviewFrames.consumes, Merged)

    def start(self) -> None:
        super().start()
        self._sums: dict[tuple[object, SeriesKey], _Sum] = {}

    def process(self, frame: Any) -> Iterator[Any]:
        if isinstance(frame, Merged):
            yield frame.frame
        elif (supervision := frame.info.supervision) and supervision.average is not None:
            yield self._review(frame, supervision, supervision.average)
        else:
            self._sums.pop((supervision and supervision.key, frame.info.series), None)
            yield from super().process(frame)

    def _review(self, frame: Prepared, supervision: Supervision, number: int) -> AverageReviewed:
        info, name = frame.info, (supervision.key, frame.info.series)
        frame, labels, poses_mm, spoiled = self._within(frame)
        lines, noise_std = _lines(frame)
        total = self._sums.get(name) or self._sums.setdefault(name, _Sum(frame, Averages(lines, info.fov_mm)))
        averages, finding = total.averages, partial(AverageReviewed, supervision.key, info.series)
        if not averages.fits(lines):
            return finding(warnings=("EstimatedSnr is withheld: the averages hold different lines",))
        averages.add(number, lines, may_move=self.correct_motion is not False)
        total.labels[number] = np.array([labels.get(row, -1) for row in averages.grid.targets.tolist()])
        shots = dict.fromkeys(labels.values(), np.zeros(VOLUME_POSE_SIZE)) if len(averages.each) > 1 else {}
        total.poses_mm |= {
            shot: pose + averages.each[number].pose_mm for shot, pose in (shots | poses_mm).items()
        }
        spoiled |= _odd_shots(total, number, replace(supervision, spoiled=supervision.spoiled | spoiled))
        unsound = list(supervision.spoiled | spoiled)
        mean, noise, count = averages.combined({n: ~np.isin(own, unsound) for n, own in total.labels.items()})
        shape, calibration = averages.shape, getattr(frame, "calibration", None)
        calibration = LineGrid.of(calibration) if isinstance(calibration, np.ndarray) else calibration
        noise_std = noise_std and noise_std / averages.scale / count**0.5
        estimate = averaged_snr(mean, noise, noise_std, calibration, self.region_of(info, shape))
        distance = max(total.distances.values(), default=0)
        is_aligned = all(each.is_aligned for each in averages.each.values()) and distance < _CANCELLING
        is_merged = is_aligned and not self.averaging and not isinstance(frame, NonCartesianFrame)
        return finding(
            snr=estimate.snr,
            spoiled=frozenset(spoiled),
            motion_mm={
                shot: float(distances_mm(total.poses_mm[shot]))
                for shot in {*labels.values(), *poses_mm} & total.poses_mm.keys()
            },
            warnings=tuple(_warnings(estimate, distance * is_merged)),
            merged=partial(self._merged, name, mean, count, unsound) if is_merged else None,
        )

    def _within(self, frame: Prepared) -> tuple[Prepared, dict[int, int], dict[int, np.ndarray], set[int]]:
        """The average without the motion between its shots; each line's shot; their poses; the spoiled."""
        if isinstance(frame, CartesianVolume):
            labels = (
                dict(
                    zip(frame.by_shot[0].grid.targets.tolist(), frame.by_shot[0].labels.tolist(), strict=True)
                )
                if frame.by_shot
                else {}
            )
            return replace(frame, by_shot=()), labels, {}, set()
        if not (shots := frame.shots) or len(frame.shape) > 2:
            return frame, {}, {}, set()
        measured, imaging = measurement_of(frame), ~shots.is_navigator
        finding, mended = review(measured, shots, None, Asked(correct_motion=self.correct_motion))
        assert finding.judgement and finding.check
        labels = (
            {}
            if shots.rows is None
            else dict(zip(shots.rows[imaging].tolist(), shots.segments[imaging].tolist(), strict=True))
        )
        poses_mm = dict(zip(shots.segments.tolist(), shots.in_mm(finding.judgement.poses), strict=True))
        # Repeats cannot bring back a subject who has moved and stayed there.
        spoiled = [] if finding.has_moved else shots.segments[imaging][list(finding.lost)].tolist()
        return (
            replace(frame if mended is measured else with_samples(frame, mended), shots=None),
            labels,
            poses_mm if finding.check.is_compared else {},
            {*spoiled, *_restless(shots, finding.judgement.poses)} - {-1},
        )

    def _merged(
        self,
        name: tuple[object, SeriesKey],
        mean: LineGrid,
        count: float,
        unsound: list[int],
        meta: dict[str, str],
    ) -> Merged:
        total = self._sums.pop(name)
        first, now_s = total.first, time.monotonic()
        info = replace(
            first.info,
            meta=first.info.meta | meta,
            averages=round(count * first.info.averages),
            completed_s=now_s,
        )
        info.noise_std = info.noise_std and info.noise_std / count**0.5
        info.deadline_s = info.deadline_s and info.deadline_s + now_s - first.info.completed_s
        moved_mm = max(
            float(distances_mm(pose))
            for pose in [*total.poses_mm.values(), *(each.pose_mm for each in total.averages.each.values())]
        )
        info.meta["MotionMm"] = f"{moved_mm:.2f}"
        if shots := sorted(total.poses_mm.keys() - {-1}):
            trace = Trace(
                np.array(shots), np.array([total.poses_mm[shot] for shot in shots]), np.isin(shots, unsound)
            )
            info.meta[ATTRIBUTE] = trace.mirrored(info.flip).to_text()
        self.scan.note(f"{len(total.averages.each)} averages are aligned and then added")
        mean = mean._replace(data=mean.data * np.float32(total.averages.scale))
        if isinstance(first, CartesianVolume):
            return Merged(replace(first, info=info, lines=mean))
        assert isinstance(first, CartesianFrame)
        return Merged(replace(first, info=info, kspace=mean.filled(mean.data)[:, 0]))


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
    """The shots within which the subject moved. Single lines give their poses too roughly to be trusted."""
    usual = np.array(
        [np.median(poses[shots.numbers == shot], axis=0) for shot in range(shots.numbers[-1] + 1)]
    )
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


def _odd_shots(total: _Sum, number: int, supervision: Supervision) -> set[int]:
    """The shots of this average that disagree with two others.

    Of only two averages, the later is blamed, unless its repeat disagrees again.
    """
    others = [other for other in total.labels if other != number][-2:]
    if not others:
        return set()
    found = [total.averages.disagreement(number, other) for other in others]
    own, is_known = (
        total.labels[number],
        [np.isin(total.labels[each], list(supervision.spoiled)) for each in (number, *others)],
    )
    damage = np.min(
        [np.where(unsound, np.inf, each) for (each, _), unsound in zip(found, is_known[1:], strict=True)],
        axis=0,
    )
    explained = min(each.sum() for each, _ in found)
    total.distances[number] = max(min(distance for _, distance in found) - explained, 0)
    damage[is_known[0] | np.isinf(damage)] = 0
    labels, which = np.unique(own, return_inverse=True)
    is_odd = (np.bincount(which, damage) > LEAST_DAMAGE) & (labels >= 0)
    if is_odd.mean() > MOST_SPOILED_SHARE:
        total.distances[number] += explained
        return set()
    is_confirmed = np.isin(own, list(supervision.repeats)) & (len(others) == 1)
    blamed = np.where(is_confirmed, total.labels[others[0]], own)
    return set(blamed[is_odd[which] & (damage > 0)].tolist()) - {-1}


def _warnings(estimate: AveragedSnr, distance: float) -> Iterator[str]:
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
    if distance > _NOTABLE:
        yield f"the averages differ by {distance**0.5:.0%} in a way that no shift, turn or phase explains"
