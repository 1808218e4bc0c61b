"""Planned lines or spokes on a console: one run for each part."""

from dataclasses import replace

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.console.attendance import attended
from ksteer_sequences.console.runs import Console
from ksteer_sequences.fixed_patterns import fixed_plan
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.seq_contrast import contrast_of
from ksteer_sequences.sources import Played, PoseOf


class ConsoleSource:
    def __init__(self, console: Console, protocol: Protocol, loop: Loop) -> None:
        self._console, self._loop = console, loop
        plan = fixed_plan(protocol.shape, loop.plans_angles, loop.count)
        self._protocol, sequence, layout = console.begin(
            protocol, lambda fitted: build_sequence(plan, fitted, loop.sequence)
        )
        self.tr_ms = contrast_of(sequence, layout).tr_ms or 0.0
        self.encoding, self.coil_count, self.peak = layout.encoding, len(console.noise[0].data), 1.0

    def noise_scan(self) -> list[Readout]:
        return self._console.noise

    def scout(self, slice_index: int) -> Played:
        if self._loop.plans_angles:
            raise KsteerError("--play has no ring scout; give --set target_error=X, or --scout full")
        count = min(self._loop.scout_columns, self._protocol.columns)
        played = self._console.play(self._protocol, lambda run: column_scout(run, count, 0, slice_index))
        # A scout's labels cannot tell it from the probes, which took these flags and the first numbers.
        played.readouts[0].head.flags |= flags.FIRST_IN_SLICE
        played.readouts[-1].head.flags |= flags.LAST_IN_SLICE
        for number, readout in enumerate(played.readouts):
            readout.head.idx.kspace_encode_step_1 = number
        return played

    def play(self, plan: Plan, first_segment: int, pose_of: PoseOf) -> Played:
        played = self._console.play(
            self._protocol, lambda run: build_sequence(plan, run, self._loop.sequence, first_segment)
        )
        if not plan.more:
            self._console.whole_frames.add((plan.frame, plan.slice))
        return played


class PlannedScanner(VirtualScanner):
    def __init__(self, console: Console, protocol: Protocol, loop: Loop) -> None:
        super().__init__(ConsoleSource(console, protocol, loop), protocol, replace(loop, paced=False))
        self._console = console

    def _acquire_frames(self) -> None:
        with attended(self._link, self._console):
            super()._acquire_frames()

    def _acquire(self, plan: Plan) -> None:
        self._link.check()  # The plan may be a fallback for a server that has failed.
        super()._acquire(plan)
