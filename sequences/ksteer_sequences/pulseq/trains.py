"""Sequences whose shots are trains of readouts in an order of their own: MPRAGE and turbo spin echo."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences import train_order
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.builder import Builder, Event, playable_samples, scaled
from ksteer_sequences.steady_state import Excitation
from ksteer_sequences.train_order import GUIDE, SCOUT, Line, Shot

MPRAGE_FLIP_DEG = 9.0
_DUMMY_SHOTS, _SCOUT_DUMMIES = {"mprage": 5, "tse": 2}, 200
"""A 90° pulse forgets what came before it, while fluid takes several inversions to settle."""
_READOUT_S = 3e-3
"""Of an automatic dwell time: about 330 Hz a pixel, between SNR and the shift of fat."""
_SPOILER_CYCLES, _CRUSHER_CYCLES = 2.0, 1.5
"""Across a voxel of a volume."""
_SPOILER_TO_CRUSHER = 7
_INVERSION_S, _INVERSION_SPOILER_PER_M = 16e-3, 4000
_INVERSION_SWEEP = {"beta": 500, "mu": 6}
"""About 950 Hz wide, at a peak B1 of 17 µT."""
_MOST_READOUTS = 200_000


class RfLoad(NamedTuple):
    """∫ |B1|² dt in Hz, over a scan of this length."""

    energy: float
    duration_s: float


class _Train:
    """What both sequences share: one readout, and its labels."""

    shots: list[Shot]
    scout: list[Shot]

    def __init__(self, protocol: TrainProtocol, name: str, flip_deg: float) -> None:
        samples = playable_samples(protocol.columns * protocol.oversampling)
        self.protocol = protocol
        self.builder = builder = Builder(protocol, name, Excitation(flip_deg, 1), 0, 0, flip_deg=flip_deg)
        builder.usual_dwell_s = round(_READOUT_S / samples * 1e7) * 1e-7
        self._readout, self._adc = builder.readout(samples, protocol.pixels_per_m[0])
        self._reading_s = builder.duration_s(self._readout)
        self._echo_s = self._adc.delay + (samples // 2 + 0.5) * self._adc.dwell
        self._before_echo_per_m = self._readout.amplitude * (self._echo_s - self._readout.rise_time / 2)
        self._steps_per_m = 1e3 / protocol.fov_mm[1], 1e3 / (protocol.thickness_mm * protocol.partitions)
        self._edge_per_m = self._encoding(Line(protocol.partitions // 2, protocol.rows // 2))
        self._voxel_per_m = 1e3 / protocol.thickness_mm

    def _encoding(self, line: Line | None) -> np.ndarray:
        """(y, z) in cycles per metre."""
        return np.multiply((line.ky, line.kz) if line else (0, 0), self._steps_per_m)

    def _acquire(self, line: Line | None, shot: Shot, along_x: float = 1) -> None:
        protocol, labels = self.protocol, {"SEG": shot.segment, "AVG": shot.average}
        if line:
            labels |= {"LIN": line.ky + protocol.rows // 2, "PAR": line.kz + protocol.partitions // 2}
            labels |= {"NAV": line.role == GUIDE, "REF": line.role == SCOUT}
        gradient = scaled(self._readout, "x", along_x)
        self.builder.acquire(self._adc if line else None, gradient, duration_s=self._reading_s, **labels)

    def _wait(self, name: str, wanted_ms: float | None, used_s: float) -> float:
        """What is left of a time that the protocol sets; 0 stands for the shortest."""
        if wanted_ms and wanted_ms * 1e-3 < used_s - 1e-9:
            raise KsteerError(f"{name} must be at least {math.ceil(used_s * 1e5) / 100} for this sequence")
        return max((wanted_ms or 0) * 1e-3 - used_s, 0)

    def play(self, shot: Shot, slices: Collection[int]) -> None:
        """One TR, which acquires only in these slices."""
        raise NotImplementedError

    def settle(self, usual_shots: int) -> None:
        for _ in range(usual_shots if self.protocol.dummy_shots is None else self.protocol.dummy_shots):
            self.play(self.shots[0], ())

    def play_scout(self) -> None:
        for shot in self.scout:
            self.play(shot, (0,))


class Mprage(_Train):
    def __init__(self, protocol: TrainProtocol) -> None:
        super().__init__(protocol, "mprage", protocol.flip_deg or MPRAGE_FLIP_DEG)
        builder, self.shots, self.scout = self.builder, train_order.mprage_shots(protocol), []
        self._spoiling_per_m = (
            _SPOILER_CYCLES * protocol.pixels_per_m[0] + self._before_echo_per_m - self._readout.area
        )
        self._encoder = builder.trapezoid(self._before_echo_per_m, *self._edge_per_m)
        self._rewinder = builder.trapezoid(self._spoiling_per_m, *self._edge_per_m)
        self._encoding_s = builder.duration_s(self._encoder)
        self._encoding_s += builder.echo_slack_s(builder.after_excitation_s + self._encoding_s + self._echo_s)
        rest_s = (
            builder.on_raster(self._encoding_s)
            + builder.duration_s(self._readout, self._adc)
            + builder.duration_s(self._rewinder)
        )
        used_s = builder.excitation_s + rest_s
        self._pause_s = builder.on_raster(self._wait("echo_spacing_ms", protocol.echo_spacing_ms, used_s))
        self._inversion = _inversion(builder)
        self._spoiler = builder.trapezoid(_INVERSION_SPOILER_PER_M)
        centre = next(
            n for n, line in enumerate(self.shots[0].lines) if line and line.role != GUIDE and not line.kz
        )
        to_centre_s = (
            builder.duration_s(self._inversion)
            - self._inversion.delay
            - _INVERSION_S / 2
            + builder.duration_s(self._spoiler)
        )
        to_centre_s += centre * (used_s + self._pause_s) + builder.excitation_s - builder.after_excitation_s
        self._recovery_s = self._wait("ti_ms", protocol.ti_ms, to_centre_s)

    def play(self, shot: Shot, slices: Collection[int]) -> None:
        builder, started_s = self.builder, self.builder.time_s
        builder.add(self._inversion)
        builder.move(self._spoiler, (0, 0, _INVERSION_SPOILER_PER_M))
        builder.add(duration_s=self._recovery_s)
        for line in shot.lines:
            self._read(line if slices else None, shot)
        builder.add(duration_s=self._wait("tr_ms", self.protocol.tr_ms, builder.time_s - started_s))

    def play_scout(self) -> None:
        """In the readouts' own steady state, which the end of each shot approaches."""
        if lines := train_order.scout_lines(self.protocol):
            for line in [None] * _SCOUT_DUMMIES + lines:
                self._read(line, Shot([]))

    def _read(self, line: Line | None, shot: Shot) -> None:
        builder, encoding = self.builder, self._encoding(line)
        builder.excite(rf_spoiling=True)
        builder.move(self._encoder, (-self._before_echo_per_m, *encoding), self._encoding_s)
        self._acquire(line, shot)
        builder.move(
            self._rewinder,
            (self._spoiling_per_m, *-encoding),
            builder.duration_s(self._rewinder) + self._pause_s,
        )


def _inversion(builder: Builder) -> Event:
    """Adiabatic. Its area is 540°, so that it also inverts in simulators that take a pulse as instant."""
    dead_s = builder.on_raster(builder.system.rf_dead_time)
    rf = pp.make_adiabatic_pulse(
        "hypsec", duration=_INVERSION_S, dwell=1e-5, delay=dead_s, system=builder.system, **_INVERSION_SWEEP
    )
    rf.signal *= 1.5 / abs(np.trapezoid(rf.signal, rf.t))
    return rf


class TurboSpinEcho(_Train):
    """Carr, Purcell, Meiboom and Gill's train. `flip_deg` is that of the refocusing pulses."""

    def __init__(self, protocol: TrainProtocol) -> None:
        super().__init__(protocol, "tse", 90)
        builder, is_volume = self.builder, protocol.partitions > 1
        if (flip_deg := protocol.flip_deg or 180) <= 90:
            raise KsteerError("flip_deg is the refocusing angle of tse, and must be above 90")
        self._refocusing = rf, _ = builder.pulse(flip_deg, "refocusing")
        self._crushing_per_m = _CRUSHER_CYCLES * self._voxel_per_m if is_volume else builder.spoiling_per_m
        self._start_per_m = self._before_echo_per_m, 0, self._crushing_per_m + builder.rephasing_per_m
        self._balance_per_m = 2 * self._before_echo_per_m - self._readout.area
        self._spoiler = builder.trapezoid(_SPOILER_TO_CRUSHER * self._crushing_per_m)
        self._starter = builder.trapezoid(*self._start_per_m)
        self._encoder = builder.trapezoid(
            self._balance_per_m, self._edge_per_m[0], self._crushing_per_m + self._edge_per_m[1]
        )
        to_centre_s, encoder_s = rf.delay + rf.center, builder.duration_s(self._encoder)
        halves_s = np.array(
            [
                builder.after_excitation_s + builder.duration_s(self._starter) + to_centre_s,
                builder.duration_s(*self._refocusing) - to_centre_s + encoder_s + self._echo_s,
                builder.duration_s(self._readout, self._adc) - self._echo_s + encoder_s + to_centre_s,
            ]
        )
        spacing_s, centre_echo = self._echoes(
            2 * builder.on_raster(halves_s.max()), int(protocol.navigators and not is_volume)
        )
        # The last two waits must add up exactly, or the pulses would drift off the echoes.
        first_s, second_s = map(builder.on_raster, spacing_s / 2 - halves_s[:2])
        self._waits_s = first_s, second_s, spacing_s - halves_s[1:].sum() - second_s
        self.shots = train_order.tse_shots(protocol, centre_echo)
        self.scout = train_order.tse_scout(protocol, len(self.shots[0].lines))
        if protocol.slices > 1:
            positions_m = [protocol.slice_position_mm(index) * 1e-3 for index in range(protocol.slices)]
            builder.sequence.set_definition("SlicePositions", positions_m)

    def _echoes(self, shortest_s: float, leading: int) -> tuple[float, int]:
        """The spacing, and the imaging echo at the effective TE. A navigator may be the `leading` echo."""
        protocol, length = self.protocol, self.protocol.echo_train_length
        spacing_s = shortest_s + self._wait("echo_spacing_ms", protocol.echo_spacing_ms, shortest_s)
        number = leading + length // 2 + 1
        if protocol.te_ms is not None:
            self._wait("te_ms", protocol.te_ms, (leading + 1) * spacing_s)
            number = max(
                int(protocol.te_ms * 1e-3 / spacing_s + (0.5 if protocol.echo_spacing_ms else 1e-6)),
                leading + 1,
            )
            if protocol.echo_spacing_ms and number > leading + length:
                raise KsteerError(
                    f"te_ms must be at most {(leading + length) * spacing_s * 1e3:.2f} for this train"
                )
            number = min(number, leading + length)
            spacing_s = (
                spacing_s if protocol.echo_spacing_ms else max(protocol.te_ms * 1e-3 / number, spacing_s)
            )
        return 2 * self.builder.on_raster(spacing_s / 2), number - leading - 1

    def play(self, shot: Shot, slices: Collection[int], along_x: float = 1) -> None:
        builder, count = self.builder, self.protocol.slices
        # Neighbours are excited half a TR apart, since their profiles overlap.
        for index in (*range(0, count, 2), *range(1, count, 2)):
            started_s, builder.counters["SLC"] = builder.time_s, index
            self._train([line if index in slices else None for line in shot.lines], shot, along_x)
            builder.add(
                duration_s=self._wait("tr_ms", self.protocol.tr_ms, count * (builder.time_s - started_s))
                / count
            )

    def probe(self) -> None:
        """One TR without a read gradient, which acquires the middle slice's first echo."""
        lines: list[Line | None] = [Line(0, 0, GUIDE), *[None] * (len(self.shots[0].lines) - 1)]
        self.play(Shot(lines), (self.protocol.slices // 2,), along_x=0)

    def _train(self, lines: list[Line | None], shot: Shot, along_x: float) -> None:
        builder, crusher = self.builder, np.array([0, self._crushing_per_m])
        starter_s, encoder_s = map(builder.duration_s, (self._starter, self._encoder))
        builder.excite(rf_spoiling=False)
        builder.move(
            self._starter, np.multiply(self._start_per_m, (along_x, 1, 1)), starter_s + self._waits_s[0]
        )
        for line in lines:
            builder.add_pulse(self._refocusing, math.pi / 2)
            builder.move(self._encoder, (0, *(crusher + self._encoding(line))), encoder_s + self._waits_s[1])
            self._acquire(line, shot, along_x)
            builder.move(
                self._encoder,
                (along_x * self._balance_per_m, *(crusher - self._encoding(line))),
                encoder_s + self._waits_s[2],
            )
        # Refocusing pulses would let equal spoilers cancel, which brightens fluid and gives ghosts.
        spoiling_per_m = (
            self._spoiler.area
            * (1 + builder.shot_count // self.protocol.slices * train_order.GOLDEN_SHARE % 1)
            / 2
        )
        builder.move(self._spoiler, (spoiling_per_m * 0.6, 0, spoiling_per_m * 0.8))


_KINDS = {"mprage": Mprage, "tse": TurboSpinEcho}


def train_sequence(
    kind: str, protocol: TrainProtocol, only: Collection[tuple[int, int]] | None = None
) -> pp.Sequence:
    """The whole scan, or `only` these shots, by slice and segment, without a scout."""
    _check_size(protocol, protocol.averages)
    train = _KINDS[kind](protocol)
    _check_segments(train)
    if train.scout:
        train.settle(_DUMMY_SHOTS[kind])
    if only is None:
        train.play_scout()
    if not train.scout:
        train.settle(_DUMMY_SHOTS[kind])
    for shot in train.shots:
        if slices := [n for n in range(protocol.slices) if only is None or (n, shot.segment) in only]:
            train.play(shot, slices)
    return train.builder.sequence


def tse_run(protocol: TrainProtocol, again: Collection[tuple[int, int]], average: int | None) -> pp.Sequence:
    """One run of a console: some shots `again`, by slice and segment, and then a whole `average`."""
    _check_size(protocol, 1)
    train = TurboSpinEcho(protocol)
    _check_segments(train)
    train.settle(_DUMMY_SHOTS["tse"])
    for _ in range(protocol.probes or 0):
        train.probe()
    if average == 0:
        train.play_scout()
    for shot in train.shots:
        if slices := [
            n for n in range(protocol.slices) if shot.average == average or (n, shot.segment) in again
        ]:
            train.play(shot, slices)
    train.probe()
    return train.builder.sequence


def _check_size(protocol: TrainProtocol, averages: int) -> None:
    if math.prod(protocol.volume_shape[:2]) * averages / protocol.acceleration > _MOST_READOUTS:
        raise KsteerError(f"this protocol has more than the limit of {_MOST_READOUTS} readouts")


def _check_segments(train: _Train) -> None:
    if len(train.shots) > 1 << 16:
        raise KsteerError(
            "this protocol has more shots than a segment counter can number; lengthen the train"
        )


def rf_load(kind: str, protocol: TrainProtocol) -> RfLoad:
    """Of the imaging shots."""
    train = _KINDS[kind](protocol)
    train.play(train.shots[0], ())
    sequence = train.builder.sequence
    pulses = (sequence.get_block(index).rf for index, events in sequence.block_events.items() if events[1])
    energy = sum(np.trapezoid(np.square(np.abs(pulse.signal)), pulse.t) for pulse in pulses)
    return RfLoad(float(energy) * len(train.shots), train.builder.time_s * len(train.shots))
