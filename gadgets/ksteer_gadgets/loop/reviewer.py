"""The gadgets that review slices: for the planner while they grow, and for the user once they are whole."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.region import Region
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.loop.messages import ESTIMATES_PARAMETER, Reviewed
from ksteer_gadgets.output.geometry import region_mask
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.settings import setting

if TYPE_CHECKING:
    from ksteer_gadgets.algorithms.calibration.measurement import Measurement


class CheckShots(Gadget):
    """Checks each shot of a slice against the others. A clean repeat replaces a spoiled readout."""

    consumes = (CartesianFrame, CartesianVolume, NonCartesianFrame)

    spoiled_shots: str = setting(
        "ignore",
        "Shots that a spike, or motion that is not corrected, has spoiled: warn names them, drop also leaves "
        "them out, and ignore keeps them without a word. repeat_spoiled implies drop.",
        choices=("warn", "drop", "ignore"),
    )

    def wants(self, frame: Frame) -> dict[str, Any]:
        """The fields of `Asked` that this chain decides."""
        return {"correct_motion": False}

    def process(self, frame: Frame | CartesianVolume) -> Iterator[Any]:
        info, steering = frame.info, frame.info.steering
        if isinstance(frame, CartesianVolume) or info.plane_count > 1 or len(frame.shape) > 2:
            yield frame
            return
        repeats, wanted = bool(steering and steering.goal.repeat_share), self.wants(frame)
        names_spoiled = bool(steering) or self.spoiled_shots != "ignore"
        if not (
            wanted.get("forecasts")
            or (frame.shots and (names_spoiled or wanted["correct_motion"] is not False))
        ):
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
            yield replace(frame if mended is measured else _with_samples(frame, mended), shots=None)


class ReviewFrames(CheckShots):
    """Also corrects motion, and gives a steered or topped-up slice its error and SNR."""

    correct_motion: bool | None = setting(
        None,
        "Correct each shot's in-plane motion and phase. auto does so where the shots show motion or drift, "
        "and the correction fits them better.",
    )
    region: str | None = setting(
        None,
        "Where EstimatedError and EstimatedSnr are judged: Y0:Y1,X0:X1 in pixels. auto: the whole object.",
    )

    def start(self) -> None:
        self._region = None if self.region in (None, "object") else Region.parse(self.region or "")
        if self._region:
            matrix = self.scan.header.encodings[0].recon.matrix
            if all(matrix[1:]) and (self._region.y0 >= matrix[1] or self._region.x0 >= matrix[2]):
                raise KsteerError(
                    f"region {self._region} lies outside the image of {matrix[1]} x {matrix[2]}"
                )

    def wants(self, frame: Frame) -> dict[str, Any]:
        info = frame.info
        if self.correct_motion and not frame.shots:
            self.scan.warn("motion is not corrected: the segment counters give no shots")
        forecasts = ESTIMATES_PARAMETER in self.scan.header.user_parameters
        if info.steering:
            forecasts = bool(info.steering.goal.target_error) or not info.is_unfinished
        method = "pocs" if isinstance(frame, CartesianFrame) else "focuss"
        return {
            "correct_motion": self.correct_motion,
            "forecasts": forecasts and method in self.scan.methods,
            "methods": self.scan.methods,
            "region": self._region and region_mask(self._region, info, frame.shape),
        }


def _with_samples(frame: Frame, mended: "Measurement") -> Frame:
    if isinstance(frame, NonCartesianFrame):
        return replace(frame, samples=mended.samples, trajectory=mended.sampling)
    mask, order = np.array(mended.sampling), frame.line_order
    order = None if order is None else order[mask[order].any(axis=1)]
    return replace(frame, kspace=mended.kspace, mask=mask, calibration=mended.calibration, line_order=order)
