"""Builds the Pulseq sequence for each plan, and plays it on a simulated subject."""

from collections import Counter
from dataclasses import replace

from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.fixed_patterns import fixed_plan
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.sources import Played, PoseOf
from ksteer_sequences.steady_state import ECHO_PLANAR, GRADIENT_ECHO, SPIN_ECHO, dummy_shots
from ksteer_sequences.subject import Subject


class SimulatedSource:
    """Dummy shots saturate the signal, but are not built and take no time. A wait keeps the steady state."""

    def __init__(self, subject: Subject, protocol: Protocol, loop: Loop) -> None:
        usual = {"epi": ECHO_PLANAR, "radial-se": SPIN_ECHO}.get(loop.sequence, GRADIENT_ECHO)
        self._scout_dummies, self._dummies = (
            dummy_shots(protocol, GRADIENT_ECHO),
            dummy_shots(protocol, usual),
        )
        self._excitations: Counter[int] = Counter()
        protocol = replace(protocol, dummy_shots=0)
        self._protocol, self._loop = protocol, loop
        self._simulator = Simulator(subject, protocol)
        # Built before connecting, so that a protocol which the hardware cannot play is refused at once.
        plan = fixed_plan(protocol.shape, loop.plans_angles, loop.count)
        layout = layout_of(build_sequence(plan, protocol, loop.sequence))
        self._dwell_us = layout.readouts[0].fields["sample_time_us"]
        self.tr_ms = round(1e3 * layout.duration_s / (layout.readouts[-1].shot + 1), 3)
        self.encoding, self.coil_count, self.peak = layout.encoding, subject.physics.coils, 1.0

    def noise_scan(self) -> list[Readout]:
        return self._simulator.noise_scan(self._dwell_us)

    def scout(self, slice_index: int) -> Played:
        protocol, loop = self._protocol, self._loop
        if loop.plans_angles:
            sequence = ring_scout(protocol, loop.ring_radii, slice_index=slice_index)
        else:
            sequence = column_scout(protocol, min(loop.scout_columns, protocol.columns), 0, slice_index)
        return self._simulator.play(sequence, earlier_excitations=self._scout_dummies)

    def play(self, plan: Plan, first_segment: int, pose_of: PoseOf) -> Played:
        sequence = build_sequence(plan, self._protocol, self._loop.sequence, first_segment)
        played = self._simulator.play(sequence, pose_of, self._dummies + self._excitations[plan.slice])
        self._excitations[plan.slice] += 1 if self._loop.sequence == "epi" else len(played.readouts)
        return played
