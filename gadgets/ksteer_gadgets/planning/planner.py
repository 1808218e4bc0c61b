"""What both planner gadgets share: when a plan is due, and how it leaves."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout import roles
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.carriers import CARRIERS, carry
from ksteer_gadgets.planning.plan import Plan, scan_id
from ksteer_gadgets.settings import setting

_LAST = flags.LAST_IN_SLICE | flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT
_MOST_SLICES = 1024


@dataclass
class _Progress:
    """Where one slice stands."""

    plan: Plan | None = None
    scouting: bool = False
    has_scout: bool = False
    frame: int = -1
    """The repetition whose imaging readouts are being taken in."""


class Planner(Gadget):
    """Publishes a plan after a scout, and for the next frame after each frame.

    Imaging readouts pass through. A scan that a planner cannot make sense of is still reconstructed.
    """

    consumes = (Readout,)
    urgent = True
    plans = True
    reference_has_phase = False
    row_offset = 0
    """From a line counter to a plan's row."""

    plan_reference: str = setting(
        "",
        "Plan before any readout, from this fully sampled MRD scan or NIfTI, DICOM or .npy image.",
        operator_only=True,
    )
    replan: str = setting(
        "follow",
        "Later frames: follow what the last ones showed, follow their change from a fully sampled first "
        "frame (lines only), vary the first plan's positions, or hold that plan.",
        choices=("follow", "follow-change", "vary", "hold"),
    )
    plan_carrier: str = setting(
        "none", "Also send each plan inside the MRD stream, in this form.", choices=("none", *CARRIERS)
    )

    reference: Any = None
    """In place of `plan_reference`, a `Reference` that is already loaded."""

    def start(self) -> None:
        self._scan_id = scan_id(self.scan.header)
        self._progress: dict[int, _Progress] = defaultdict(_Progress)
        self._scout_bytes: dict[int, int] = {}
        self._plans_sent = 0
        self._planned_ahead = False
        self._active = True

    def stand_aside(self, reason: str) -> None:
        self._active = False
        self.scan.warn(f"nothing is planned: {reason}")

    def process(self, message: Readout) -> Iterable[Readout]:
        head, role = message.head, roles.role_of(message)
        if (
            self._active
            and role in (roles.SCOUT, roles.IMAGING)
            and not head.encoding_space_ref
            and head.idx.slice < _MOST_SLICES
        ):
            take = self._on_scout if role == roles.SCOUT else self._on_imaging
            take(message, self._progress[head.idx.slice])
        is_empty_scout = role == roles.EMPTY and head.flags & flags.RT_FEEDBACK
        return () if role == roles.SCOUT or is_empty_scout else (message,)

    def _on_scout(self, readout: Readout, progress: _Progress) -> None:
        if self._planned_ahead:
            return
        counters = readout.head.idx
        if not progress.scouting:
            progress.scouting = True
            self._scout_bytes[counters.slice] = 0
            self.begin_scout(counters.slice, counters.repetition)
        self._scout_bytes[counters.slice] += readout.data.nbytes
        self.scan.limits.check("max_frame_mb", sum(self._scout_bytes.values()), "the scouts")
        self.take_scout(readout)
        if readout.head.flags & _LAST:
            progress.scouting, progress.has_scout = False, True
            self.publish(counters.slice, counters.repetition, announce=True)

    def _on_imaging(self, readout: Readout, progress: _Progress) -> None:
        counters, plan = readout.head.idx, progress.plan
        if progress.has_scout:
            progress.has_scout = False
            self.share_scout(counters.slice)
        if progress.scouting:
            progress.scouting = False
            self.scan.warn("a scout's last readout lacks the flag LAST_IN_SLICE, so no plan followed it")
        if plan and (plan.hold or plan.frame > counters.repetition):
            return
        if progress.frame != counters.repetition:
            progress.frame = counters.repetition
            self.begin_frame(counters.slice)
        seems_complete = self.take_imaging(readout, plan)
        is_last = readout.head.flags & _LAST
        if plan and plan.more and seems_complete and not is_last:
            self.publish(counters.slice, counters.repetition, part=plan.part + 1)
        elif (seems_complete or is_last) and self.end_frame(counters.slice):
            self.publish(counters.slice, counters.repetition + 1)

    def publish(self, slice_index: int, frame: int, part: int = 0, announce: bool = False) -> None:
        content: dict[str, Any] = {"hold": self.replan == "hold"} | self.choose(slice_index, frame, part)
        self.send(slice_index, frame, part, content, announce)

    def send(self, slice_index: int, frame: int, part: int, content: dict[str, Any], announce: bool) -> None:
        try:
            plan = Plan(scan=self._scan_id, frame=frame, slice=slice_index, part=part, **content)
        except KsteerError as error:
            self.scan.warn(f"no plan was made: {error}")
            return
        self.scan.publish_plan(plan)
        self._progress[slice_index].plan = plan
        self._plans_sent += 1
        if self.plan_carrier != "none":
            self.scan.send_now(carry(plan, self.plan_carrier, self._plans_sent))
        elif announce and not self._scan_id:
            self.scan.warn("plans cannot reach a sequence: the header has no ksteer_scan or measurementID")
        if announce:
            self.scan.note(f"planned {len(plan)} {'lines' if plan.lines else 'spokes'} ({plan.method})")

    def plan_ahead(self) -> None:
        """Publish every slice's first plan now; scouts are then not needed, and are ignored."""
        self._planned_ahead = True
        for slice_index in self.slices:
            self.publish(slice_index, 0, announce=True)

    @property
    def slices(self) -> range:
        limit = self.scan.header.encodings[0].limits.get("slice")
        return range(limit.minimum, min(limit.maximum + 1, _MOST_SLICES)) if limit else range(1)

    @property
    def grid(self) -> tuple[tuple[int, int], tuple[float, float]]:
        """The matrix and the field of view in mm, both (y, x), that the frames will have."""
        encoding = self.scan.header.encodings[0]
        (_, rows, columns), (_, fov_y_mm, fov_x_mm) = encoding.encoded
        (_, recon_rows, recon_columns), (_, _, recon_x_mm) = encoding.recon
        if 0 < recon_x_mm < fov_x_mm:
            columns, fov_x_mm = round(columns * recon_x_mm / fov_x_mm), recon_x_mm
        return (rows or recon_rows, columns or recon_columns), (fov_y_mm, fov_x_mm)

    def reference_kspace(self) -> dict[int, np.ndarray]:
        """The reference, if there is one, on this scan's grid: (coil, y, x) by slice."""
        reference = self.reference
        if reference is None and self.plan_reference:
            from ksteer_gadgets.planning.reference import load_reference

            reference = load_reference(Path(self.plan_reference), self.scan.note)
        if reference is None:
            return {}
        self.reference_has_phase = bool(np.iscomplex(reference.images).any())
        kspace = reference.choose_slices(len(self.slices)).kspace(*self.grid)
        return dict(zip(self.slices, kspace, strict=True))

    def peaks(self, slice_index: int) -> list[Any]:
        """The entries of spectral peaks that a scout, a reference or a pattern shows."""
        return []

    def begin_scout(self, slice_index: int, frame: int) -> None:
        """A new scout begins, which replaces what was known of the slice."""
        raise NotImplementedError

    def take_scout(self, readout: Readout) -> None:
        raise NotImplementedError

    def share_scout(self, slice_index: int) -> None:
        """Leave the scout for the reconstruction. Called once imaging begins, so that no plan waits."""

    def begin_frame(self, slice_index: int) -> None:
        raise NotImplementedError

    def take_imaging(self, readout: Readout, plan: Plan | None) -> bool:
        """Whether the plan, or the frame, is now complete: senders often leave out the flags."""
        raise NotImplementedError

    def end_frame(self, slice_index: int) -> bool:
        """Learn from the frame. False if it was of a kind that this planner does not plan."""
        raise NotImplementedError

    def choose(self, slice_index: int, frame: int, part: int) -> dict[str, Any]:
        """The plan's lines or angles, and its method."""
        raise NotImplementedError
