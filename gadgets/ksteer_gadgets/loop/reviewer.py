"""The gadgets that review frames: for the planner while they grow, and for the user once they are whole."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ksteer_gadgets.algorithms.data.region import parse_box
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, Frame, FrameInfo, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget, Progress
from ksteer_gadgets.loop.messages import ESTIMATES_PARAMETER, GuidedShot, Merged, Reviewed
from ksteer_gadgets.output.geometry import planes_mask, region_mask
from ksteer_gadgets.prepare.averages import Averaging
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.settings import setting

if TYPE_CHECKING:
    from ksteer_gadgets.algorithms.data.measurement import Measurement
    from ksteer_gadgets.loop.follower import Follower
    from ksteer_gadgets.loop.volumes import VolumeReview
    from ksteer_gadgets.mrd.messages import Readout

_NO_SHOTS = "motion is not corrected: the segment counters give no shots"


class CheckShots(Gadget):
    """Checks each shot against the others. A clean repeat replaces a spoiled readout."""

    consumes: ClassVar[tuple[type, ...]] = (CartesianFrame, CartesianVolume, NonCartesianFrame, GuidedShot)

    spoiled_shots: str = setting(
        "ignore",
        "Shots that a spike, or motion that is not corrected, has spoiled: warn names them, drop also leaves "
        "them out, and ignore keeps them without a word. repeat_spoiled implies drop.",
        choices=("warn", "drop", "ignore"),
    )

    def start(self) -> None:
        self._volumes: VolumeReview | None = None
        self._follower: tuple[Readout, Follower] | None = None

    def corrects(self, info: FrameInfo) -> bool | None:
        return False

    def wants(self, frame: Frame) -> dict[str, Any]:
        """The other fields of `Asked` that this chain decides."""
        return {}

    def process(self, frame: Frame | CartesianVolume | GuidedShot) -> Iterator[Any]:
        if isinstance(frame, GuidedShot):
            self._follow(frame)
        elif isinstance(frame, CartesianVolume) or (
            isinstance(frame, NonCartesianFrame) and len(frame.shape) > 2
        ):
            yield self._volume(frame)
        elif frame.info.plane_count > 1:
            yield frame
        else:
            yield from self._slice(frame)

    def _follow(self, shot: GuidedShot) -> None:
        """Only for those who watch, so it gives way when readouts come faster than poses are fitted."""
        if not shot.is_newest():
            return
        from ksteer_gadgets.loop.follower import Follower

        # Readouts that cannot be followed are reported with their frame.
        with contextlib.suppress(KsteerError, ValueError):
            if not self._follower or self._follower[0] is not shot.scout[0]:
                self._follower = shot.scout[0], Follower(shot.scout, self.scan)
            if self._follower[1].add(shot.guides) is not None:
                self.scan.show(Progress(None, (), list(self._follower[1].trace_mm)))

    def _volume(self, frame: CartesianVolume | NonCartesianFrame) -> Any:
        correct_motion = self.corrects(frame.info)
        if not (frame.by_shot if isinstance(frame, CartesianVolume) else frame.shots):
            if correct_motion:
                self.scan.warn(_NO_SHOTS)
            return frame
        if correct_motion is False and (self.spoiled_shots == "ignore" or frame.info.deadline_s):
            return frame
        from ksteer_gadgets.loop.volumes import VolumeReview

        self._volumes = self._volumes or VolumeReview(self.scan)
        return self._volumes(frame, correct_motion)

    def _slice(self, frame: Frame) -> Iterator[Any]:
        info, steering = frame.info, frame.info.steering
        repeats = bool(steering and steering.goal.repeat_share)
        wanted: dict[str, Any] = self.wants(frame) | {"correct_motion": self.corrects(info)}
        names_spoiled = bool(steering) or self.spoiled_shots != "ignore"
        has_use = names_spoiled or wanted["correct_motion"] is not False
        if not (steering or wanted.get("forecasts") or (frame.shots and has_use)):
            yield replace(frame, shots=None)
            return
        # SciPy is slow to import, and most scans have no shots.
        from ksteer_gadgets.loop import report
        from ksteer_gadgets.loop.review import Asked, review

        asked = Asked(
            drops=repeats or self.spoiled_shots == "drop", is_final=not info.is_unfinished, **wanted
        )
        # Only a frame that grows towards a target has many reviews, each of which its sequence may wait for.
        is_growing = bool(steering and steering.goal.target_error and info.is_unfinished)
        asked = replace(asked, is_thorough=bool(steering or asked.forecasts) and not is_growing)
        ledger = steering.ledger if steering and not (info.series.contrast or info.series.set) else None
        measured = measurement_of(frame)
        finding, mended = review(measured, frame.shots, ledger.finding if ledger else None, asked)
        if ledger:
            ledger.finding = finding
            yield Reviewed(ledger, finding)
        if frame.shots and steering:
            report.limits(frame.shots, self.scan)
        if info.is_unfinished:
            report.progress(frame, finding, mended, self.scan)
        elif not (steering and steering.goal.is_top_up):
            report.shots(frame, finding, asked, names_spoiled, self.scan)
            report.estimates(frame, finding, self.scan)
            yield replace(frame if mended is measured else with_samples(frame, mended), shots=None)


class ReviewFrames(CheckShots):
    """Also corrects motion, and gives a steered or topped-up slice its error and SNR."""

    correct_motion: bool | None = setting(
        None,
        "Correct each shot's motion and phase: in a slice's plane, or all six parameters of a volume. "
        "auto does so where the shots show motion or drift, and the correction fits them better; not "
        "under deadline_ms.",
    )
    region: str | None = setting(
        None,
        "Where EstimatedError and EstimatedSnr are judged: Y0:Y1,X0:X1 in pixels, after Z0:Z1, for a volume. "
        "auto: the whole object.",
    )

    def start(self) -> None:
        super().start()
        self._planes, self._region = parse_box(self.region)
        if self._region:
            matrix = self.scan.header.encodings[0].recon.matrix
            if all(matrix[1:]) and (self._region.y0 >= matrix[1] or self._region.x0 >= matrix[2]):
                raise KsteerError(
                    f"region {self._region} lies outside the image of {matrix[1]} x {matrix[2]}"
                )

    def region_of(self, info: FrameInfo, shape: tuple[int, ...]) -> np.ndarray | None:
        """On the grid ([z,] y, x) that is reconstructed."""
        mask = region_mask(self._region, info, shape[-2:]) if self._region else None
        if mask is None or len(shape) == 2:
            return mask
        return mask & planes_mask(self._planes, info, shape[0])[:, None, None]

    def corrects(self, info: FrameInfo) -> bool | None:
        # Fitting poses takes longer than a live frame's deadline allows, so it has to be asked for.
        return bool(self.correct_motion) if info.deadline_s and not info.steering else self.correct_motion

    def wants(self, frame: Frame) -> dict[str, Any]:
        info = frame.info
        if self.correct_motion and not frame.shots:
            self.scan.warn(_NO_SHOTS)
        forecasts = ESTIMATES_PARAMETER in self.scan.header.user_parameters
        if info.steering:
            forecasts = bool(info.steering.goal.target_error) or not info.is_unfinished
        method = "pocs" if isinstance(frame, CartesianFrame) else "focuss"
        return {
            "forecasts": forecasts and method in self.scan.methods,
            "methods": self.scan.methods,
            "region": self.region_of(info, frame.shape),
        }


class ReviewAverages(ReviewFrames, Averaging):
    """Aligns a supervised scan's averages. A frame that is not merged so is reviewed like any other."""

    consumes = (*ReviewFrames.consumes, Merged)

    def start(self) -> None:
        from ksteer_gadgets.loop.average_review import AverageReview

        super().start()
        self._averages = AverageReview(
            scan=self.scan,
            correct_motion=self.correct_motion,
            may_merge=not self.averaging,
            region_of=self.region_of,
        )

    def process(self, frame: Any) -> Iterator[Any]:
        if isinstance(frame, Merged):
            yield frame.frame
        elif (supervision := frame.info.supervision) and supervision.average is not None:
            yield self._averages(frame, supervision, supervision.average)
        else:
            self._averages.forget(frame.info)
            yield from super().process(frame)


def with_samples(frame: Frame, mended: "Measurement") -> Frame:
    if isinstance(frame, NonCartesianFrame):
        return replace(frame, samples=mended.samples, trajectory=mended.sampling)
    mask, order = np.array(mended.sampling), frame.line_order
    order = None if order is None else order[mask[order].any(axis=1)]
    return replace(frame, kspace=mended.kspace, mask=mask, calibration=mended.calibration, line_order=order)
