"""The virtual scanner: waits for each plan, and acquires exactly what the plan says."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ksteer_gadgets.gadget import ignore
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.settings import declared_settings, setting
from ksteer_sequences.fixed_patterns import fixed_plan, full_count, lacking_angles, lacking_lines
from ksteer_sequences.player import FALLBACK_FLAG, Player, ScanRecord
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.sources import Played, Source
from ksteer_sequences.subject import Subject

__all__ = ["FALLBACK_FLAG", "ScanRecord", "VirtualScanner"]

_FIRST_DEADLINE_S, _DEADLINE_S, _STEERED_DEADLINE_S = 10.0, 1.0, 30.0


@dataclass(frozen=True, kw_only=True)
class Asked:
    """The server's settings that the sequence must heed as well."""

    target_error: float | None = setting(None, "", minimum=0)
    target_snr: float | None = setting(None, "", minimum=0)
    repeat_spoiled: bool = setting(False, "")
    line_count: int | None = setting(None, "", minimum=1)
    spoke_count: int | None = setting(None, "", minimum=1)

    @classmethod
    def among(cls, settings: Mapping[str, object]) -> "Asked":
        declared = declared_settings(cls)
        given = {key.lower().replace("-", "_"): value for key, value in settings.items() if value != ""}
        return cls(**{name: declared[name].parse(given[name]) for name in declared.keys() & given.keys()})

    @property
    def needs_no_scout(self) -> bool:
        return bool(self.target_error or self.repeat_spoiled)


class VirtualScanner:
    """One scan of a subject or a recording. Slices take turns within each frame."""

    def __init__(
        self,
        subject: Subject | Recording | Source,
        protocol: Protocol,
        loop: Loop,
        motion: Motion | None = None,
    ) -> None:
        self._protocol, self._loop = protocol, loop
        self._player = Player(subject, protocol, loop, motion)
        self._is_recorded = isinstance(subject, Recording)
        self._full_count = full_count(self._player.shape, loop.plans_angles)
        if isinstance(subject, Recording) and subject.trajectory is not None:
            self._full_count = min(self._full_count, len(subject.trajectory))
        self.header_xml = HeaderXml(header_to_xml(self._player.header))

    def run(
        self,
        destination: Destination,
        on_received: Callable[[Any], None] = ignore,
        on_sent: Callable[[Any], None] = ignore,
    ) -> ScanRecord:
        """`on_received` gets the server's images and text, on another thread; `on_sent` the raw data."""
        if self._loop.count:
            count = {"spoke_count" if self._loop.plans_angles else "line_count": self._loop.count}
            wanted = {} if destination.feedback == "none" else count
            destination = replace(destination, settings={**wanted, **destination.settings})
        self._on_sent, self._asked = on_sent, Asked.among(destination.settings)
        scan, record = self._player.header.measurement_id, self._player.record
        with ServerLink(destination, self.header_xml, scan, on_received) as self._link:
            on_sent(self.header_xml)
            self._link.inbox(max(_FIRST_DEADLINE_S, self._deadline_s()))
            for readout in self._player.noise_scan():
                self._send(readout)
            self._acquire_frames()
            self._link.finish()
            record.fallbacks = self._link.inbox(0).fallbacks
        return record

    def _acquire_frames(self) -> None:
        for frame in range(self._loop.frames):
            for slice_index in range(self._protocol.slices):
                self._acquire_frame(frame, slice_index)

    def _acquire_frame(self, frame: int, slice_index: int) -> None:
        if frame == 0 and self._loop.scout == "full":
            full = fixed_plan(self._player.shape, self._loop.plans_angles, self._full_count)
            self._acquire(replace(full, slice=slice_index, method="full"))
            return
        if frame == 0 and self._loop.scout == "short" and not self._asked.needs_no_scout:
            self._send_paced(self._player.scout(slice_index), time.monotonic())
        fixed, part, more = self._fixed_plan(frame), 0, True
        while more:
            plan = self._next_plan(fixed, frame, slice_index, part)
            self._acquire(plan)
            part, more = part + 1, plan.more

    def _fixed_plan(self, frame: int) -> Plan:
        """The fallback pattern. With a target error, it takes as many readouts as the ceiling allows."""
        asked, spokes = self._asked, self._loop.plans_angles
        count = (asked.spoke_count if spokes else asked.line_count) or self._loop.count
        if asked.target_error:
            count = min(count or self._full_count, self._full_count)
        return fixed_plan(self._player.shape, spokes, count, frame)

    def _next_plan(self, fixed: Plan, frame: int, slice_index: int, part: int) -> Plan:
        inbox, started_s = self._link.inbox(0), time.monotonic()
        earlier_fallbacks = len(inbox.fallbacks)
        plan = inbox.wait(fixed, self._deadline_s(), frame=frame, slice=slice_index, part=part)
        self._player.record.waits_s.append(time.monotonic() - started_s)
        if not part or len(inbox.fallbacks) == earlier_fallbacks:
            return plan
        acquired, rows = self._player.acquired, self._player.shape[0]
        if fixed.angles:
            return replace(plan, angles=lacking_angles(fixed.angles, acquired))
        is_ceiling = bool(self._asked.target_error)
        return replace(plan, lines=lacking_lines(fixed.lines or (), acquired, rows, is_ceiling))

    def _deadline_s(self) -> float:
        if self._loop.deadline_ms is not None:
            return self._loop.deadline_ms * 1e-3
        # A part waits for a reconstruction, whose kernels a new installation has yet to compile.
        if self._asked.needs_no_scout:
            return _STEERED_DEADLINE_S
        # A server that has only just started may still be loading its libraries.
        is_first = all(plan.method == "full" for plan in self._player.record.plans)
        return _FIRST_DEADLINE_S if is_first else _DEADLINE_S

    def _acquire(self, plan: Plan) -> None:
        asked_s = time.monotonic()
        played = self._player.play(plan)
        # A recording's readouts take no time to make, so that time is not credited to the server.
        self._send_paced(played, asked_s if self._is_recorded else time.monotonic())

    def _send_paced(self, played: Played, started_s: float) -> None:
        for readout, end_s in zip(played.readouts, played.ends_s, strict=True):
            if self._loop.paced:
                time.sleep(max(0, started_s + end_s - time.monotonic()))
            self._send(readout)
        if self._loop.paced:
            time.sleep(max(0, started_s + played.duration_s - time.monotonic()))

    def _send(self, readout: Readout) -> None:
        self._link.send(readout)
        self._on_sent(readout)
