"""The planners that steer: they keep each frame's ledger, and publish what the policy decides."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Upstream
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import step_limit
from ksteer_gadgets.loop import policy
from ksteer_gadgets.loop.ledger import Goal, Ledger, Part
from ksteer_gadgets.loop.messages import Review, Reviewed, Steering
from ksteer_gadgets.loop.repeats import Repeats
from ksteer_gadgets.loop.sampling import LineSampling, Sampling, SpokeSampling
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.angle_planner import PlanAngles
from ksteer_gadgets.planning.line_planner import PlanLines
from ksteer_gadgets.planning.planner import Planner
from ksteer_gadgets.settings import setting

_ONLY_SLICES = "the loop steers 2D slices, and this scan is a volume"


class Steer(Repeats, Planner):
    """Without `target_error` and `repeat_spoiled`, it plans like `PlanLines` or `PlanAngles`.

    With either, it runs in the thread that reconstructs, so a review is over before the next readout is
    taken in, and no result depends on timing.
    """

    target_error: float | None = setting(
        None,
        "Acquire part by part until the image is within this relative error of a fully sampled one. The "
        "count of lines or spokes is then a ceiling, by default full sampling. auto or 0: off.",
        minimum=0,
        maximum=1,
    )

    def sampling(self, slice_index: int) -> tuple[Sampling, int | None]:
        """The scan's grid, and the count of entries that the user gave."""
        raise NotImplementedError

    @property
    def is_urgent(self) -> bool:
        return not (self.target_error or self.repeat_spoiled)

    def start(self) -> None:
        self._frames: dict[int, Steering] = {}
        encoding = self.scan.header.encodings[0]
        # Pulseq's placeholder header gives a slice two partitions.
        is_volume = encoding.encoded.matrix[0] > 2 or bool(step_limit(encoding, 2))
        if is_volume and self.target_error:
            raise KsteerError(f"target_error is refused: {_ONLY_SLICES}")
        super().start()
        if is_volume and self.repeat_spoiled:
            self.stand_aside(_ONLY_SLICES)
        for slice_index in self.slices if self._active and not self.is_urgent else ():
            self.publish(slice_index, 0, announce=True)

    def process(self, message: Readout) -> Iterable[Any]:
        head, steering = message.head, self._frames.get(message.head.idx.slice)
        if steering is None or head.idx.contrast or head.idx.set or head.encoding_space_ref:
            return super().process(message)
        return self._take(message, steering)

    def _take(self, readout: Readout, steering: Steering) -> Iterator[Any]:
        head, ledger, role = readout.head, steering.ledger, roles.role_of(readout)
        passed = super().process(readout)
        if role == roles.IMAGING and head.idx.repetition > ledger.frame:
            self._leave(ledger, "it began the next repetition before the frame's last part")
            ledger = (steering := self._open(ledger.slice, head.idx.repetition)).ledger
        is_own = head.idx.repetition == ledger.frame
        ledger.navigator_count += is_own and role == roles.NAVIGATOR
        if not is_own or role != roles.IMAGING or head.idx.average:
            yield from passed
            return
        if not ledger.coordinates:
            yield steering
        ledger.record(ledger.sampling.coordinate(readout))
        ends_frame = bool(head.flags & flags.LAST_IN_SLICE)
        if head.flags & flags.FALLBACK:
            self._leave(ledger, "it fell back to a fixed pattern")
        elif head.idx.kspace_encode_step_2:
            self._leave(ledger, _ONLY_SLICES)
        elif not ledger.follows_plan or (ends_frame and (ledger.due or ledger.is_open)):
            self._leave(ledger, "its readouts are not the planned ones")
        if ends_frame or (ledger.follows_plan and not (ledger.due or ledger.is_open)):
            self.end_frame(ledger.slice)
            self._open(ledger.slice, ledger.frame + 1)
        yield from passed
        if ledger.is_open and ledger.is_between_parts:
            yield Review(head)

    def _leave(self, ledger: Ledger, reason: str) -> None:
        """End the steering of a frame. Its sequence may still be waiting for a last part."""
        if ledger.coordinates:
            self.scan.warn(f"the sequence left the plan, and is not steered: {reason}")
        ledger.follows_plan = False
        if ledger.is_open:
            self._send(ledger, policy.closing_part(ledger))

    def hear(self, message: Upstream) -> None:
        if isinstance(message, Reviewed):
            ledger = message.ledger
            if ledger.is_open and (
                part := policy.next_part(ledger, message.finding, self._frames[ledger.slice].goal)
            ):
                self._send(ledger, part)

    def finish(self) -> Iterable[Any]:
        for steering in self._frames.values():
            if steering.ledger.coordinates and steering.ledger.is_open:
                steering.ledger.follows_plan = False
                self._send(steering.ledger, policy.closing_part(steering.ledger))
        return ()

    def publish(self, slice_index: int, frame: int, part: int = 0, announce: bool = False) -> None:
        if self.is_urgent:
            super().publish(slice_index, frame, part, announce)
        elif slice_index not in self._frames:
            self._open(slice_index, frame, announce)
        elif announce and self.target_error:
            # Always acquire the spectral peaks of a scout or reference, which the parts could miss.
            ledger = self._frames[slice_index].ledger
            ledger.wanted = list(dict.fromkeys(ledger.wanted + self.peaks(slice_index)))

    def _open(self, slice_index: int, frame: int, announce: bool = False) -> Steering:
        sampling, count = self.sampling(slice_index)
        if self.target_error:
            wanted, ceiling = self.peaks(slice_index), count or sampling.full_count
        else:
            usual = self.choose(slice_index, frame, 0)
            wanted = sampling.by_importance(usual.get("lines", usual.get("angles", ())).tolist())
            ceiling = len(wanted)
        goal = Goal(
            target_error=self.target_error or None,
            ceiling=ceiling,
            repeat_share=self.repeat_share,
        )
        ledger = Ledger(sampling, slice_index, frame, wanted)
        self._frames[slice_index] = Steering(ledger, goal)
        for part in policy.opening(ledger, goal):
            self._send(ledger, part, announce and not ledger.parts)
        return self._frames[slice_index]

    def _send(self, ledger: Ledger, part: Part, announce: bool = False) -> None:
        ledger.parts.append(part)
        content = plan_content(ledger.sampling, part, self.target_error or None)
        self.send(ledger.slice, ledger.frame, len(ledger.parts) - 1, content, announce)
        # Clear it, or the base class would publish the next part itself.
        self._progress[ledger.slice].plan = None


class SteerLines(Steer, PlanLines):
    """Plans lines from a scout, or part by part from the reconstruction."""

    def sampling(self, slice_index: int) -> tuple[Sampling, int | None]:
        return LineSampling(self._rows, self.coil_count(slice_index)), self.line_count


class SteerAngles(Steer, PlanAngles):
    """Plans angles from a scout, or part by part from the reconstruction."""

    def sampling(self, slice_index: int) -> tuple[Sampling, int | None]:
        return SpokeSampling(self._matrix), self.spoke_count


def plan_content(sampling: Sampling, part: Part, target_error: float | None) -> dict[str, Any]:
    error = part.estimated_error
    return sampling.content(part.again, part.new) | {
        "method": "target-error" if target_error else "repeat-spoiled",
        "more": part.more,
        "target_error": target_error,
        "estimated_error": round(error, 5) if error is not None and math.isfinite(error) else None,
        "repeats": len(part.again) or None,
    }
