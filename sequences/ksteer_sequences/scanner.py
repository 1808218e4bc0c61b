"""The virtual scanner: sends a scout, waits for the plan, and acquires exactly what the plan says."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pypulseq as pp

from ksteer_gadgets.algorithms.planners.angle_density import default_spoke_count, uniform_angles
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest, plan_lines
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.algorithms.planners.ring_power import PUBLISHED_RADII
from ksteer_gadgets.gadget import ignore
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import TICK_S, Header, Limit
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.plan import SCAN_PARAMETER, Plan
from ksteer_sequences.feedback import FALLBACK_METHOD, Fallback, new_scan_id
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.server_link import Destination, ServerLink
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject

FALLBACK_FLAG = 1 << 56
"""MRD's first user flag, 57: set on readouts acquired without a plan."""
_FIRST_DEADLINE_S, _DEADLINE_S = 10.0, 1.0


@dataclass
class ScanRecord:
    plans: list[Plan] = field(default_factory=list)
    """What was acquired, in order, fixed patterns included."""
    fallbacks: list[Fallback] = field(default_factory=list)
    scout_readouts: int = 0


class VirtualScanner:
    """One scan of `subject`. Slices take turns within each frame."""

    def __init__(self, subject: Subject, protocol: Protocol, loop: Loop) -> None:
        self._protocol, self._loop = protocol, loop
        self._simulator = Simulator(subject, protocol)
        self._scan = new_scan_id()
        self._record = ScanRecord()
        self._clock_s = 0.0
        self._readouts_sent = 0
        # Built before connecting, so that a protocol which the hardware cannot play is refused at once.
        layout = layout_of(build_sequence(self._fixed_plan(0), protocol, loop.sequence))
        self._dwell_us = layout.readouts[0].fields["sample_time_us"]
        layout.encoding.limits |= {
            "slice": Limit(0, protocol.slices - 1),
            "repetition": Limit(0, loop.frames - 1),
        }
        if loop.plans_angles:  # How many spokes there will be is the planner's to say.
            del layout.encoding.limits["kspace_encoding_step_1"]
        shots = 1 if loop.sequence == "epi" else len(layout.readouts)
        header = Header(
            encodings=[layout.encoding],
            measurement_id=self._scan,
            coil_labels=[f"C{number}" for number in range(subject.physics.coils)],
            tr_ms=round(1e3 * layout.duration_s / (shots + protocol.dummy_shots), 3),
            user_parameters={SCAN_PARAMETER: self._scan},
        )
        self.header_xml = HeaderXml(header_to_xml(header))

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
        self._on_sent = on_sent
        with ServerLink(destination, self.header_xml, self._scan, on_received) as self._link:
            on_sent(self.header_xml)
            self._link.inbox(_FIRST_DEADLINE_S)
            for readout in self._simulator.noise_scan(self._dwell_us):
                self._send(readout, 0)
            for frame in range(self._loop.frames):
                for slice_index in range(self._protocol.slices):
                    self._acquire_frame(frame, slice_index)
            self._link.finish()
            self._record.fallbacks = self._link.inbox(0).fallbacks
        return self._record

    def _acquire_frame(self, frame: int, slice_index: int) -> None:
        if frame == 0 and self._loop.scout == "full":
            self._acquire(replace(self._full_plan(), slice=slice_index))
            return
        if frame == 0 and self._loop.scout == "short":
            self._record.scout_readouts += self._play(self._scout(slice_index))
        part, more = 0, True
        while more:
            plan = self._link.inbox(0).wait(
                self._fixed_plan(frame), self._deadline_s(), frame=frame, slice=slice_index, part=part
            )
            self._acquire(plan)
            part, more = part + 1, plan.more

    def _deadline_s(self) -> float:
        if self._loop.deadline_ms is not None:
            return self._loop.deadline_ms * 1e-3
        # A server that has only just started may still be loading its libraries.
        return _DEADLINE_S if any(plan.method != "full" for plan in self._record.plans) else _FIRST_DEADLINE_S

    def _scout(self, slice_index: int) -> pp.Sequence:
        if self._loop.plans_angles:
            radii = np.linspace(*PUBLISHED_RADII, self._loop.scout_rings).tolist()
            return ring_scout(self._protocol, radii, slice_index=slice_index)
        columns = min(self._loop.scout_columns, self._protocol.columns)
        return column_scout(self._protocol, columns, slice_index=slice_index)

    def _full_plan(self) -> Plan:
        if self._loop.plans_angles:
            return Plan(
                angles=uniform_angles(round(np.pi / 2 * max(self._protocol.shape))).tolist(), method="full"
            )
        return Plan(lines=range(self._protocol.rows), method="full")

    def _fixed_plan(self, frame: int) -> Plan:
        """The best that can be done knowing nothing of the object."""
        if self._loop.plans_angles:
            count = self._loop.count or default_spoke_count(max(self._protocol.shape))
            return Plan(angles=uniform_angles(count, frame).tolist())
        rows = self._protocol.rows
        lines = plan_lines(LineStatistics.typical(rows, 0), LineRequest.within(rows, self._loop.count))
        return Plan(lines=lines.tolist(), matrix=rows)

    def _acquire(self, plan: Plan) -> None:
        earlier = sum(len(before) for before in self._record.plans[len(self._record.plans) - plan.part :])
        self._record.plans.append(plan)

        def label(readout: Readout) -> None:
            readout.head.idx.kspace_encode_step_1 += earlier if plan.angles else 0
            readout.head.flags &= ~(flags.LAST_IN_SLICE * plan.more | flags.FIRST_IN_SLICE * bool(plan.part))
            readout.head.flags |= FALLBACK_FLAG * (plan.method == FALLBACK_METHOD)

        self._play(build_sequence(plan, self._protocol, self._loop.sequence), label)

    def _play(self, sequence: pp.Sequence, label: Callable[[Readout], None] = ignore) -> int:
        played = self._simulator.play(sequence)
        started_s = time.monotonic()
        for readout, end_s in zip(played.readouts, played.ends_s, strict=True):
            label(readout)
            if self._loop.paced:
                time.sleep(max(0, started_s + end_s - time.monotonic()))
            self._send(readout, end_s)
        if self._loop.paced:
            time.sleep(max(0, started_s + played.duration_s - time.monotonic()))
        self._clock_s += played.duration_s
        return len(played.readouts)

    def _send(self, readout: Readout, since_start_s: float) -> None:
        self._readouts_sent += 1
        readout.head.scan_counter = self._readouts_sent
        readout.head.acquisition_time_stamp = round((self._clock_s + since_start_s) / TICK_S)
        self._link.send(readout)
        self._on_sent(readout)
