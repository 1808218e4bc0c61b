"""A console's runs: each sequence written for it and played, and its samples made to agree with the first."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Tell, ignore
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Image, Readout
from ksteer_sequences.console import marcos
from ksteer_sequences.console.command import command_words, play_file
from ksteer_sequences.console.drift import Drift, drift_between, phase_multiple, without_drift
from ksteer_sequences.console.marcos import P
from ksteer_sequences.pulseq import write_sequence
from ksteer_sequences.pulseq.builder import Event
from ksteer_sequences.pulseq.definitions import NAME_PREFIX, SCOUT_DEFINITION
from ksteer_sequences.seq_layout import Layout, layout_of
from ksteer_sequences.sources import NOISE_READOUTS, NOISE_SAMPLES, Played, upright

_FIRST_PROBES = 4
"""Enough for their RF-spoiling phases to show what the console does with the ADC phase."""
_NOISE_PAUSE_S = 1e-3
_LEAST_LIKENESS = 0.7
_MOST_DRIFT = 0.1
"""Of the narrowest pulse's bandwidth. Beyond it the slice moves or the flip angle falls, which stays."""


class Console:
    def __init__(self, command: str, kind: str, timeout_s: float, report: Tell) -> None:
        """A run may take `timeout_s` longer than its sequence."""
        self._words, self._is_marcos = command_words(command), kind == "marcos"
        self._timeout_s, self._report = timeout_s, report
        self.usual_settings = marcos.USUAL if self._is_marcos else {}
        self.noise: list[Readout] = []
        self.is_cut = False
        self.whole_frames: set[tuple[int, int]] = set()
        """By repetition and slice."""
        self._references: dict[tuple[int, bool], np.ndarray] = {}
        self._latest = Drift(0.0, 0.0, 1.0)
        self._phase_multiple: int | None = None
        self._run_count = self._probe_count = 0
        self._drift_hz, self._most_drift_hz = 0.0, np.inf

    def begin(self, protocol: P, build: Callable[[P], pp.Sequence]) -> tuple[P, pp.Sequence, Layout]:
        """Refuse what cannot be played, and measure the noise. Returns the protocol as it will be played."""
        protocol = replace(protocol, probes=1)
        if self._is_marcos:
            adc = _first_adc(build(replace(protocol, slices=1, dummy_shots=0, te_ms=None, tr_ms=0)))
            protocol = marcos.fitted(protocol, adc.dwell * 1e6, adc.num_samples)
        sequence = build(protocol)
        layout, dwell_s = layout_of(sequence), _first_adc(sequence).dwell
        self._most_drift_hz = _MOST_DRIFT * _narrowest_pulse_hz(sequence)
        with tempfile.TemporaryDirectory(prefix="ksteer-") as folder:
            self._write(sequence, Path(folder) / "trial.seq", self._report)
        noise = self._run(_noise_sequence(sequence.system, dwell_s), NOISE_READOUTS, NOISE_SAMPLES)
        if not noise.any():
            raise KsteerError("run 1, the noise: the command saved only zeros")
        self.noise = [
            Readout.from_array(one, flags=flags.NOISE, sample_time_us=dwell_s * 1e6) for one in noise
        ]
        return protocol, sequence, layout

    def play(self, protocol: P, build: Callable[[P], pp.Sequence]) -> Played:
        """One run's readouts, without its probes."""
        probes = _FIRST_PROBES if self._phase_multiple is None else 1
        sequence = build(replace(protocol, probes=probes))
        layout, adc_phases_rad = layout_of(sequence), sequence.adc_times()[1][:, 1]
        samples = self._run(sequence, len(layout.event_sizes), layout.event_sizes[0])
        if self._phase_multiple is None:
            self._phase_multiple = phase_multiple(samples[:probes], adc_phases_rad[:probes])
        samples *= np.exp(-1j * self._phase_multiple * adc_phases_rad)[:, None, None]
        self._probe_count += probes + 1
        # From the last of the leading probes on.
        samples, samplings = samples[probes - 1 :], layout.readouts[probes - 1 :]
        fields, ends_s = samplings[0].fields, np.array([sampling.end_s for sampling in samplings])
        dwell_s = fields["sample_time_us"] * 1e-6
        key = fields["slice"], SCOUT_DEFINITION in sequence.definitions
        # A later slice's reference is taken back to the first one's field, as far as that is known.
        at_start = without_drift(samples[:1], self._latest, self._latest, np.zeros(1), dwell_s)[0]
        reference = self._references.setdefault(key, at_start)
        first, last = (drift_between(reference, probe, dwell_s) for probe in samples[[0, -1]])
        if min(first.likeness, last.likeness) < _LEAST_LIKENESS:
            raise KsteerError(
                f"run {self._run_count}: the field's drift cannot be measured, since the signal is missing "
                "or unlike that at the start; check the console's frequency and the order of its readouts"
            )
        self._note_drift(max(abs(first.frequency_hz), abs(last.frequency_hz)))
        self._latest = last
        samples = without_drift(samples, first, last, (ends_s - ends_s[0]) / np.ptp(ends_s), dwell_s)
        readouts = [
            Readout.from_array(
                own,
                sampling.trajectory if layout.needs_trajectory else None,
                **sampling.fields,
                **upright(protocol.slice_position_mm(sampling.fields["slice"])),
            )
            for sampling, own in zip(samplings[1:-1], samples[1:-1], strict=True)
        ]
        return Played(readouts, ends_s[1:-1].tolist(), layout.duration_s)

    def mark(self, image: Image) -> None:
        """Add what the server cannot know."""
        if self.is_cut and (image.head.repetition, image.head.slice) not in self.whole_frames:
            image.meta["Incomplete"] = ["1"]
        if self._drift_hz > self._most_drift_hz:
            image.meta["ExcessiveDriftHz"] = [f"{self._drift_hz:.0f}"]

    def __str__(self) -> str:
        return (
            f"played {self._run_count} runs at a dwell of {self.noise[0].head.sample_time_us:.1f} µs, "
            f"the first for noise; {self._probe_count} probes showed a drift of up to {self._drift_hz:.0f} Hz"
        )

    def _note_drift(self, drift_hz: float) -> None:
        if drift_hz > self._most_drift_hz >= self._drift_hz:
            self._report(
                f"WARNING: by run {self._run_count} the field has drifted by {drift_hz:.0f} Hz, too far to "
                f"correct: beyond {self._most_drift_hz:.0f} Hz the pulses excite differently"
            )
        self._drift_hz = max(self._drift_hz, drift_hz)

    def _write(self, sequence: pp.Sequence, path: Path, report: Tell = ignore) -> None:
        if self._is_marcos:
            marcos.adapt(sequence)
        write_sequence(sequence, path, allow_stimulation=None, report=report)

    def _run(self, sequence: pp.Sequence, readouts: int, samples: int) -> np.ndarray:
        self._run_count += 1
        shape = readouts, len(self.noise[0].data) if self.noise else None, samples
        timeout_s = self._timeout_s + sum(sequence.block_durations.values())
        with tempfile.TemporaryDirectory(prefix="ksteer-") as folder:
            try:
                self._write(sequence, part := Path(folder) / "part.seq")
                return play_file(self._words, part, shape, timeout_s)
            except KsteerError as error:
                raise KsteerError(f"run {self._run_count}: {error}") from None


def _first_adc(sequence: pp.Sequence) -> Event:
    return next(sequence.get_block(index).adc for index, events in sequence.block_events.items() if events[5])


def _narrowest_pulse_hz(sequence: pp.Sequence) -> float:
    """A pulse's bandwidth is about its peak over its area."""
    blocks = {events[1]: index for index, events in sequence.block_events.items() if events[1]}
    pulses = (sequence.get_block(index).rf for index in blocks.values())
    return min(np.abs(rf.signal).max() / abs(np.trapezoid(rf.signal, rf.t)) for rf in pulses)


def _noise_sequence(system: pp.Opts, dwell_s: float) -> pp.Sequence:
    sequence, raster_s = pp.Sequence(system), system.block_duration_raster
    sequence.set_definition("Name", NAME_PREFIX + "noise")
    adc = pp.make_adc(
        NOISE_SAMPLES, dwell=dwell_s, delay=max(_NOISE_PAUSE_S, system.adc_dead_time), system=system
    )
    block = pp.make_delay(np.ceil((pp.calc_duration(adc) + _NOISE_PAUSE_S) / raster_s) * raster_s)
    for _ in range(NOISE_READOUTS):
        sequence.add_block(adc, block, pp.make_label("NOISE", "SET", 1))
    return sequence
