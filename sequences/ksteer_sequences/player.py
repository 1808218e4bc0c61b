"""Turns plans into a scan's readouts, with no connection to a server: the virtual scanner's acquisition."""

import math
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import TICK_S, Header, Limit
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import SCAN_PARAMETER, Plan
from ksteer_sequences.feedback import FALLBACK_METHOD, Fallback, new_scan_id
from ksteer_sequences.fixed_patterns import SAME_ANGLE_RAD, angle_gaps_rad, fixed_plan
from ksteer_sequences.motion import Disturbances
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recorded_source import RecordedSource
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion
from ksteer_sequences.sources import Played, Source
from ksteer_sequences.subject import Subject

FALLBACK_FLAG = flags.FALLBACK
"""MRD's first user flag, 57: set on readouts acquired without a plan."""
_NAVIGATORS = flags.NAVIGATOR | flags.PHASE_CORRECTION


@dataclass
class ScanRecord:
    plans: list[Plan] = field(default_factory=list)
    """What was acquired, in order, fixed patterns included."""
    fallbacks: list[Fallback] = field(default_factory=list)
    scout_readouts: int = 0
    imaging_readouts: int = 0
    """Lines or angles that were new to their frame."""
    repeated_readouts: int = 0
    navigator_readouts: int = 0
    spoiled_shots: dict[tuple[int, int, int], int] = field(default_factory=dict)
    """The number of imaging readouts in each (frame, slice, segment) that had a twitch or a spike."""
    sequence_s: float = 0.0
    """The time for which the sequence played."""
    waits_s: list[float] = field(default_factory=list)
    """How long the sequence stood still before each plan that it waited for."""

    @property
    def charged_readouts(self) -> int:
        return self.scout_readouts + self.imaging_readouts + self.repeated_readouts + self.navigator_readouts

    @property
    def waited_s(self) -> float:
        return sum(self.waits_s)

    @property
    def scan_time_s(self) -> float:
        """The time that simulating takes is no part of it."""
        return self.sequence_s + self.waited_s


class Player:
    """One scan of a subject or another source. Play a frame's parts in order, beginning with part 0."""

    acquired: list
    """The frame's lines or angles so far, repeats included."""
    _next_segment: int
    _disturbances: Disturbances

    def __init__(
        self,
        subject: Subject | Recording | Source,
        protocol: Protocol,
        loop: Loop,
        motion: Motion | None = None,
    ) -> None:
        self._source: Source
        if isinstance(subject, Recording):
            self._source = RecordedSource(subject, protocol, loop)
        elif isinstance(subject, Subject):
            from ksteer_sequences.simulated_source import SimulatedSource  # pypulseq is slow to import.

            self._source = SimulatedSource(subject, protocol, loop)
        else:
            self._source = subject
        self.shape = subject.shape if isinstance(subject, Subject | Recording) else protocol.shape
        self.record = ScanRecord()
        self._motion, self._readouts_played = motion or Motion(), 0
        usual_readouts = len(fixed_plan(self.shape, loop.plans_angles, loop.count))
        self._usual_shots = (
            1 if loop.sequence == "epi" else math.ceil(usual_readouts / protocol.shot_readouts)
        )
        self._begin_frame(0, 0)
        encoding = self._source.encoding
        encoding.limits |= {"slice": Limit(0, protocol.slices - 1), "repetition": Limit(0, loop.frames - 1)}
        if loop.plans_angles:  # How many spokes there will be is the planner's to say.
            del encoding.limits["kspace_encoding_step_1"]
        scan = new_scan_id()
        self.header = Header(
            encodings=[encoding],
            measurement_id=scan,
            coil_labels=[f"C{number}" for number in range(self._source.coil_count)],
            tr_ms=self._source.tr_ms,
            user_parameters={SCAN_PARAMETER: scan},
        )

    def noise_scan(self) -> list[Readout]:
        readouts = self._source.noise_scan()
        return self._stamped(Played(readouts, [0.0] * len(readouts), 0.0)).readouts

    def scout(self, slice_index: int = 0) -> Played:
        played = self._source.scout(slice_index)
        self.record.scout_readouts += len(played.readouts)
        return self._stamped(played)

    def play(self, plan: Plan) -> Played:
        if not plan.part:
            self._begin_frame(plan.frame, plan.slice)
        played = self._source.play(plan, self._next_segment, self._disturbances.pose)
        imaging = [readout for readout in played.readouts if not readout.head.flags & _NAVIGATORS]
        for readout in played.readouts:
            readout.head.flags &= ~(flags.LAST_IN_SLICE * plan.more | flags.FIRST_IN_SLICE * bool(plan.part))
            readout.head.flags |= FALLBACK_FLAG * (plan.method == FALLBACK_METHOD)
        for readout in imaging if plan.angles else ():
            readout.head.idx.kspace_encode_step_1 += len(self.acquired)
        for segment, shot in groupby(imaging, lambda readout: readout.head.idx.segment):
            if self._disturbances.spoils(segment):
                data = [readout.data for readout in shot]
                self._disturbances.add_spike(
                    segment, data, self._source.peak * math.sqrt(math.prod(self.shape))
                )
                self.record.spoiled_shots[plan.frame, plan.slice, segment] = len(data)
        self._next_segment = imaging[-1].head.idx.segment + 1
        self._charge(plan, navigators=len(played.readouts) - len(imaging))
        return self._stamped(played)

    def _begin_frame(self, frame: int, slice_index: int) -> None:
        self.acquired, self._next_segment = [], 0
        self._disturbances = Disturbances(self._motion, frame, slice_index, self._usual_shots)

    def _charge(self, plan: Plan, navigators: int) -> None:
        if plan.angles:
            repeats = int(np.any(angle_gaps_rad(plan.angles, self.acquired) < SAME_ANGLE_RAD, axis=1).sum())
        else:
            repeats = len(set(self.acquired).intersection(plan.lines or ()))
        self.acquired += plan.lines or plan.angles or ()
        self.record.plans.append(plan)
        self.record.imaging_readouts += len(plan) - repeats
        self.record.repeated_readouts += repeats
        self.record.navigator_readouts += navigators

    def _stamped(self, played: Played) -> Played:
        for readout, end_s in zip(played.readouts, played.ends_s, strict=True):
            self._readouts_played += 1
            readout.head.scan_counter = self._readouts_played
            readout.head.acquisition_time_stamp = round((self.record.sequence_s + end_s) / TICK_S)
        self.record.sequence_s += played.duration_s
        return played
