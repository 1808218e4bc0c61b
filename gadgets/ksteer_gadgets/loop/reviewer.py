"""The gadget that reviews frames: for the planner while they grow, and for the user once they are whole."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.loop.messages import Reviewed
from ksteer_gadgets.loop.review import Finding, review
from ksteer_gadgets.recon.iterative import measurement_of


class ReviewFrames(Gadget):
    """Answers a review first, from the last part's image, and only then reconstructs for the next one."""

    consumes = (CartesianFrame, NonCartesianFrame)

    def process(self, frame: Frame) -> Iterator[Any]:
        info, steering = frame.info, frame.info.steering
        if steering is None or info.plane_count > 1:
            yield frame
            return
        ledger, goal = steering.ledger, steering.goal
        is_first_image = not (info.series.contrast or info.series.set)
        finding = Finding(None)
        if goal.target_error or not info.is_unfinished:
            previous = ledger.finding if is_first_image else None
            finding = review(
                measurement_of(frame), previous, self.scan.methods, is_final=not info.is_unfinished
            )
        finding = replace(finding, spoiled=info.spoiled, has_moved=info.has_moved)
        if goal.is_top_up:
            ledger.finding = finding
            return
        if info.is_unfinished:
            yield Reviewed(ledger, finding)
            _ = finding.outlook and finding.outlook.rehearsal
            return
        if finding.outlook and math.isfinite(error := finding.outlook.error):
            info.meta["EstimatedError"], target = f"{error:.4f}", goal.target_error
            is_at_ceiling = len(ledger.entries) >= goal.ceiling
            if target and error > target * (1 if is_at_ceiling else 1.2):
                cause = f"at the ceiling of {goal.ceiling} readouts" if is_at_ceiling else "early"
                self.scan.warn(
                    f"a frame ended {cause}, with an estimated error of {error:.3f} "
                    f"above target_error={target:g}"
                )
        yield frame
