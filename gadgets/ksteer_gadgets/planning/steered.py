"""Planners that end a frame when its image is good enough, and repeat what motion spoiled."""

import math
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ksteer_gadgets.algorithms.planners.forecast import Forecast
from ksteer_gadgets.algorithms.planners.line_forecast import LineForecast, first_line_count
from ksteer_gadgets.algorithms.planners.placement import progressive_order
from ksteer_gadgets.algorithms.planners.spoke_forecast import SpokeForecast, full_spoke_count
from ksteer_gadgets.gadget import Upstream
from ksteer_gadgets.layout import roles
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead
from ksteer_gadgets.planning.angle_planner import PlanAngles
from ksteer_gadgets.planning.frame_loop import FrameLoop, Part
from ksteer_gadgets.planning.line_planner import PlanLines
from ksteer_gadgets.planning.planner import Planner
from ksteer_gadgets.settings import setting
from ksteer_gadgets.steering import Review, Steering

_FEWEST_IN_A_PART = 6
_LONGEST_REVIEW_S, _POLL_S = 10.0, 0.05


@dataclass
class _Frame:
    number: int
    loop: FrameLoop
    received: list[tuple[ReadoutHead, Any]] = field(default_factory=list)
    """Each imaging readout so far, with its line or angle."""
    follows_plan: bool = True
    reviews: list[Review] = field(default_factory=list)
    """Those that have not yet come back."""


class SteeredPlanner(Planner):
    """Without `target_error` and `repeat_spoiled`, it plans like `PlanLines` or `PlanAngles`."""

    parts_in_full_scan = 24

    target_error: float | None = setting(
        None,
        "Acquire part by part until the image is within this relative error of a fully sampled one. The "
        "count of lines or spokes is then a ceiling, by default full sampling. auto or 0: off.",
        minimum=0,
        maximum=1,
    )
    repeat_spoiled: bool = setting(False, "Acquire again the shots that motion or a spike has spoiled.")
    repeat_limit: float = setting(
        0.5, "The most readouts to repeat, as a share of the frame's own.", minimum=0.01, maximum=2
    )

    def start(self) -> None:
        self._is_steered = bool(self.target_error or self.repeat_spoiled)
        self._frames: dict[int, _Frame] = {}
        self._announcement: Steering | None = None
        # Reviews are answered in the reconstruction's thread: the reading one may be waiting for a part.
        self._lock = threading.Condition()
        super().start()
        if self._is_steered and self._active:
            self.begin_steering()

    def begin_steering(self) -> None:
        self._announcement = Steering(self.target_error or None, self.repeat_spoiled, self.ceiling)
        for slice_index in self.slices:
            self.publish(slice_index, 0, announce=True)

    def process(self, message: Readout) -> Iterable[Any]:
        if not (self._is_steered and self._active):
            return super().process(message)
        with self._lock:
            review = self._take(message)
            passed = (*filter(None, [self._announcement]), *super().process(message), *filter(None, [review]))
            self._announcement = None
            return passed

    def _take(self, readout: Readout) -> Review | None:
        """Count a readout, and ask for a review if it completes a part."""
        head, frame = readout.head, self._frames.get(readout.head.idx.slice)
        is_first_image = not (
            head.idx.contrast or head.idx.set or head.idx.average or head.encoding_space_ref
        )
        if not (
            frame
            and is_first_image
            and roles.role_of(readout) == roles.IMAGING
            and head.idx.repetition == frame.number
        ):
            return None
        if frame.follows_plan and not head.flags & flags.FALLBACK:
            self._await_part(frame)
        planned, part = len(frame.received), 0
        while part < len(frame.loop.parts) and planned >= len(frame.loop.parts[part].entries):
            planned, part = planned - len(frame.loop.parts[part].entries), part + 1
        entries = frame.loop.parts[part].entries if part < len(frame.loop.parts) else []
        entry = self.entry_of(readout, entries, planned) if entries else None
        frame.received.append((head, entry))
        frame.follows_plan &= entry is not None and not head.flags & flags.FALLBACK
        ends_part = frame.follows_plan and planned == len(entries) - 1
        if head.flags & flags.LAST_IN_SLICE or (ends_part and not frame.loop.parts[part].more):
            self.end_frame(head.idx.slice)
            self._open(head.idx.slice, frame.number + 1)
        elif ends_part and frame.loop.parts[-1].more:
            frame.reviews.append(Review(head=head, part=part))
            return frame.reviews[-1]
        return None

    def _await_part(self, frame: _Frame) -> None:
        """A recording sent in a burst runs ahead of its plans, and waits here to be judged as it was live."""
        until_s = time.monotonic() + _LONGEST_REVIEW_S
        while frame.reviews and len(frame.received) >= sum(len(part.entries) for part in frame.loop.parts):
            if self.scan.is_cut or time.monotonic() > until_s:
                return
            self._lock.wait(_POLL_S)

    def hear(self, message: Upstream) -> None:
        if not isinstance(message, Review):
            return
        with self._lock:
            slice_index = message.head.idx.slice
            frame = self._frames.get(slice_index)
            if frame and frame.follows_plan and frame.number == message.head.idx.repetition:
                frame.reviews = [review for review in frame.reviews if review.part > message.part]
                spoiled = {id(head) for head in message.spoiled}
                entries = [entry for head, entry in frame.received if id(head) in spoiled]
                if part := frame.loop.after(message.part, message.forecast, entries, message.has_moved):
                    self._send(slice_index, frame, part)
                for review in frame.reviews:
                    review.is_needed = frame.loop.parts[-1].more
                self._lock.notify_all()

    def publish(self, slice_index: int, frame: int, part: int = 0, announce: bool = False) -> None:
        if not self._is_steered:
            super().publish(slice_index, frame, part, announce)
        elif slice_index not in self._frames:
            self._open(slice_index, frame, announce)
        elif announce and self.target_error:
            # Always acquire the spectral peaks of a scout or reference, which the parts could miss.
            self._frames[slice_index].loop.want(self.peaks(slice_index))

    def _open(self, slice_index: int, number: int, announce: bool = False) -> None:
        target = self.target_error or None
        wanted = self.peaks(slice_index) if target else self.fixed_entries(slice_index, number)
        loop = FrameLoop(
            target_error=target,
            ceiling=self.ceiling if target else len(wanted),
            step=max(self.full_count // self.parts_in_full_scan, _FEWEST_IN_A_PART),
            repeat_share=self.repeat_limit * self.repeat_spoiled,
            wanted=wanted,
        )
        frame = self._frames[slice_index] = _Frame(number, loop)
        for part in loop.open(*self.blind_start(slice_index)):
            self._send(slice_index, frame, part, announce and part is loop.parts[0])

    def plan_content(self, part: Part) -> dict[str, Any]:
        error = part.estimated_error
        return self.content(part) | {
            "method": "target-error" if self.target_error else "repeat-spoiled",
            "more": part.more,
            "target_error": self.target_error or None,
            "estimated_error": round(error, 5) if error is not None and math.isfinite(error) else None,
            "repeats": len(part.repeated) or None,
        }

    def _send(self, slice_index: int, frame: _Frame, part: Part, announce: bool = False) -> None:
        number = next(n for n, other in enumerate(frame.loop.parts) if other is part)
        self.send(slice_index, frame.number, number, self.plan_content(part), announce)
        # Clear it, or the base class would publish the next part itself.
        self._progress[slice_index].plan = None

    @property
    def full_count(self) -> int:
        raise NotImplementedError

    @property
    def ceiling(self) -> int:
        raise NotImplementedError

    def blind_start(self, slice_index: int) -> tuple[Forecast, int]:
        """What chooses the first two parts, and the first one's size."""
        raise NotImplementedError

    def fixed_entries(self, slice_index: int, frame: int) -> list[Any]:
        """A whole frame's usual plan, with its least important entry last."""
        raise NotImplementedError

    def peaks(self, slice_index: int) -> list[Any]:
        return []

    def entry_of(self, readout: Readout, entries: list[Any], place: int) -> Any:
        """Which of a part's entries its readout number `place` is; None if it is none of them."""
        return entries[place]

    def acquired_entry(self, readout: Readout) -> Any:
        """The line or angle that a readout itself shows."""
        raise NotImplementedError

    def content(self, part: Part) -> dict[str, Any]:
        raise NotImplementedError


class SteerLines(SteeredPlanner, PlanLines):
    """Plans lines from a scout, or part by part from the reconstruction."""

    @property
    def full_count(self) -> int:
        return self._rows

    @property
    def ceiling(self) -> int:
        return self.line_count or (self._rows if self.target_error else self._request.count)

    def blind_start(self, slice_index: int) -> tuple[Forecast, int]:
        return LineForecast.typical(self._rows, self.coil_count(slice_index)), first_line_count(self._rows)

    def fixed_entries(self, slice_index: int, frame: int) -> list[Any]:
        lines = self.choose(slice_index, frame, 0)["lines"].tolist()
        return sorted(lines, key=lambda line: abs(line - self._rows // 2))

    def peaks(self, slice_index: int) -> list[Any]:
        return self.peak_lines(slice_index)

    def entry_of(self, readout: Readout, entries: list[Any], place: int) -> Any:
        return row if (row := self._row(readout)) in entries else None

    def acquired_entry(self, readout: Readout) -> Any:
        return self._row(readout)

    def content(self, part: Part) -> dict[str, Any]:
        new = sorted(part.entries[len(part.repeated) :])
        # A shot can be checked only by its lines near the centre, so every shot gets some.
        new = [new[index] for index in progressive_order(len(new))] if self.repeat_spoiled else new
        return {"lines": [*part.repeated, *new], "matrix": self._rows}


class SteerAngles(SteeredPlanner, PlanAngles):
    """Plans angles from a scout, or part by part from the reconstruction."""

    parts_in_full_scan = 40

    @property
    def full_count(self) -> int:
        return full_spoke_count(self._matrix)

    @property
    def ceiling(self) -> int:
        return self.spoke_count or (self.full_count if self.target_error else self._count)

    def blind_start(self, slice_index: int) -> tuple[Forecast, int]:
        return SpokeForecast(), max(self.full_count // 24, 2 * _FEWEST_IN_A_PART)

    def fixed_entries(self, slice_index: int, frame: int) -> list[Any]:
        return list(dict.fromkeys(self.choose(slice_index, frame, 0)["angles"].tolist()))

    def acquired_entry(self, readout: Readout) -> Any:
        kx, ky = (readout.trajectory[-1, :2] - readout.trajectory[0, :2]).tolist()
        return round(math.atan2(ky, kx), 6)

    def content(self, part: Part) -> dict[str, Any]:
        return {"angles": part.entries}
