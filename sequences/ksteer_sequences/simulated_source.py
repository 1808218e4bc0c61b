"""Builds the Pulseq sequence for each plan, and plays it on a simulated subject."""

from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.fixed_patterns import fixed_plan
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.sources import Played, PoseOf
from ksteer_sequences.subject import Subject


class SimulatedSource:
    def __init__(self, subject: Subject, protocol: Protocol, loop: Loop) -> None:
        self._protocol, self._loop = protocol, loop
        self._simulator = Simulator(subject, protocol)
        # Built before connecting, so that a protocol which the hardware cannot play is refused at once.
        plan = fixed_plan(protocol.shape, loop.plans_angles, loop.count)
        layout = layout_of(build_sequence(plan, protocol, loop.sequence))
        self._dwell_us = layout.readouts[0].fields["sample_time_us"]
        excitations = 1 if loop.sequence == "epi" else len(layout.readouts)
        self.tr_ms = round(1e3 * layout.duration_s / (excitations + protocol.dummy_shots), 3)
        self.encoding, self.coil_count, self.peak = layout.encoding, subject.physics.coils, 1.0

    def noise_scan(self) -> list[Readout]:
        return self._simulator.noise_scan(self._dwell_us)

    def scout(self, slice_index: int) -> Played:
        protocol, loop = self._protocol, self._loop
        if loop.plans_angles:
            sequence = ring_scout(protocol, loop.ring_radii, slice_index=slice_index)
        else:
            sequence = column_scout(protocol, min(loop.scout_columns, protocol.columns), 0, slice_index)
        return self._simulator.play(sequence)

    def play(self, plan: Plan, first_segment: int, pose_of: PoseOf) -> Played:
        sequence = build_sequence(plan, self._protocol, self._loop.sequence, first_segment)
        return self._simulator.play(sequence, pose_of)
