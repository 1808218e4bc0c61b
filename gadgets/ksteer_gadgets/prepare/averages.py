"""Keeps averages of differing phase from cancelling."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.repeats import compare_averages
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import RawFrame
from ksteer_gadgets.settings import setting

_HARMLESS_RAD = 0.1
"""Averages this far apart lose about a thousandth of their signal."""


class Averaging(Gadget):
    averaging: str | None = setting(
        None,
        "complex adds the averages as they are, and magnitude adds their images. auto removes the "
        "phase between them, and adds images only if signal would still cancel, as in diffusion scans.",
        choices=("complex", "magnitude"),
    )


class MatchAverages(Averaging):
    """Has averages brought into phase, or sends each on as a frame of its own."""

    consumes = (RawFrame,)

    def process(self, frame: RawFrame) -> Iterator[RawFrame]:
        has_averages = len({readout.head.idx.average for readout in frame.imaging}) > 1
        is_matched = has_averages and self.averaging != "complex"
        found = compare_averages(frame.imaging) if is_matched else None
        # Lines wait for `CorrectGhosts`, since their navigators would bring the old phase back.
        frame.aligns_averages = is_matched and frame.is_cartesian
        if found is None:
            yield frame
        elif found.are_whole and (found.cancel or self.averaging == "magnitude"):
            reason = "averaging is set" if self.averaging else "their phase differs across the image"
            self.scan.conclude(
                "Averages", "the averages are added as magnitude images", reason, self.scan.note
            )
            yield from (_alone(frame, average, list(found.phases_rad)) for average in found.phases_rad)
        else:
            if found.cancel:
                self.scan.warn("the averages differ in phase and in their lines, so some signal may cancel")
            if not frame.is_cartesian:
                self._align(frame, found.phases_rad)
            yield frame

    def _align(self, frame: RawFrame, phases_rad: dict[int, float]) -> None:
        if max(map(abs, phases_rad.values())) > _HARMLESS_RAD:
            reason = "they differ by a constant phase"
            self.scan.conclude("Averages", "the averages are aligned and then added", reason, self.scan.note)
            turns = {average: np.complex64(np.exp(-1j * phase)) for average, phase in phases_rad.items()}
            frame.imaging = [
                Readout(r.head, r.data * turns[r.head.idx.average], r.trajectory) for r in frame.imaging
            ]
        else:
            self.scan.conclude("Averages", "the averages are added as they are", "their phases agree")


def _alone(frame: RawFrame, average: int, averages: list[int]) -> RawFrame:
    def own(readouts: list[Readout], number: int) -> list[Readout]:
        return [readout for readout in readouts if readout.head.idx.average == number]

    series = frame.info.series._replace(average=averages.index(average))
    calibration = own(frame.calibration, average)
    return replace(
        frame,
        info=replace(frame.info, series=series, average_count=len(averages), meta=dict(frame.info.meta)),
        imaging=own(frame.imaging, average),
        calibration=calibration or own(frame.calibration, averages[0]) or frame.calibration,
        calibration_is_own=frame.calibration_is_own and bool(calibration),
    )
