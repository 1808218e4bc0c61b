"""Sequences with one straight readout per excitation: Cartesian lines, spokes, and the column scout."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq.builder import Builder, changed, playable_samples, scaled
from ksteer_sequences.shots import shot_steps
from ksteer_sequences.steady_state import GRADIENT_ECHO, SPIN_ECHO

_SPOILER_TO_CRUSHER = 2.5
"""At a whole ratio, the crushers would refocus what earlier excitations left."""
_SPOILER_STEPS = (0, 0.5, 1)
"""Added in turn, in units of the gradient-echo spoiler: 180° pulses refocus equal ones, brightening fluid."""


class _Path(NamedTuple):
    """A readout through `centre` that spans `direction`; both (kx, ky) in cycles per pixel."""

    centre: tuple[float, float]
    direction: tuple[float, float]
    labels: dict[str, int]


def gradient_echo(
    lines: Sequence[int], protocol: Protocol, frame: int, slice_index: int, first_segment: int
) -> pp.Sequence:
    builder = Builder(protocol, "gre", GRADIENT_ECHO, frame, slice_index)
    paths = [_Path((0, (line - protocol.rows // 2) / protocol.rows), (1, 0), {"LIN": line}) for line in lines]
    paths = _in_shots(paths, protocol, first_segment, protocol.rows // 2)
    samples = playable_samples(protocol.columns * protocol.oversampling)
    return _add_readouts(builder, paths, samples, protocol.pixels_per_m[1] / 2)


def radial(
    angles_rad: Sequence[float],
    protocol: Protocol,
    frame: int,
    slice_index: int,
    first_segment: int,
    spin_echo: bool,
) -> pp.Sequence:
    name, usual = ("radial-se", SPIN_ECHO) if spin_echo else ("radial-gre", GRADIENT_ECHO)
    builder = Builder(protocol, name, usual, frame, slice_index)
    paths = [
        _Path((0, 0), (math.cos(angle), math.sin(angle)), {"LIN": n}) for n, angle in enumerate(angles_rad)
    ]
    samples = playable_samples(max(protocol.shape) * protocol.oversampling)
    return _add_readouts(builder, _in_shots(paths, protocol, first_segment, 0), samples, 0, spin_echo)


def column_scout(protocol: Protocol, count: int = 8, frame: int = 0, slice_index: int = 0) -> pp.Sequence:
    """Readouts along ky at the `count` central kx. Unlike central lines, each one crosses every line."""
    if not 1 <= count <= protocol.columns:
        raise KsteerError(f"a column scout takes 1 to {protocol.columns} readouts, not {count}")
    builder = Builder(protocol, "column-scout", GRADIENT_ECHO, frame, slice_index, scout=True)
    wanted = protocol.rows * protocol.oversampling
    # Extra samples lengthen the column, so that the others still fall on the rows.
    span = playable_samples(wanted) / wanted
    paths = [_Path(((n - count // 2) / protocol.columns, 0), (0, span), {"LIN": n}) for n in range(count)]
    return _add_readouts(builder, paths, playable_samples(wanted), protocol.pixels_per_m[0] / 2, span=span)


def _in_shots(paths: list[_Path], protocol: Protocol, first_segment: int, centre_line: int) -> list[_Path]:
    navigator = _Path((0, 0), (1, 0), {"LIN": centre_line})
    ordered, has_navigators = [], protocol.navigators or protocol.probes
    for segment, entry in shot_steps(len(paths), protocol, first_segment):
        path = navigator if entry is None else paths[entry]
        labels = {"SEG": segment} | ({"NAV": int(entry is None)} if has_navigators else {})
        ordered.append(path._replace(labels=path.labels | labels))
    return ordered


def _add_readouts(
    builder: Builder,
    paths: list[_Path],
    samples: int,
    offset_per_m: float,
    spin_echo: bool = False,
    span: float = 1.0,
) -> pp.Sequence:
    """No path may pass the centre by more than `offset_per_m`, or be longer than `span`.

    Timing follows from those two and not from the paths, so that every plan gives the same contrast.
    """
    pixels_per_m = np.array(builder.protocol.pixels_per_m)
    longest_per_m = span * pixels_per_m.max()
    readout, adc = builder.readout(samples, longest_per_m)
    # The ADC samples in the middle of each dwell time; sample N // 2 is to fall on the path's centre.
    echo_s = adc.delay + (samples // 2 + 0.5) * adc.dwell
    area_before_echo = readout.amplitude * (echo_s - readout.rise_time / 2)
    encoder = builder.trapezoid(area_before_echo, offset_per_m, builder.rephasing_per_m)
    encoding_s, spoilers_per_m = builder.duration_s(encoder), [builder.spoiling_per_m]
    if spin_echo:
        refocusing = _Refocusing(builder, builder.after_excitation_s + encoding_s, echo_s)
        # The next pulse's slice selection spoils as well, by as much as its rephaser undoes.
        least_per_m = _SPOILER_TO_CRUSHER * refocusing.crushing_per_m + builder.rephasing_per_m
        spoilers_per_m = [least_per_m + step * builder.spoiling_per_m for step in _SPOILER_STEPS]
    else:
        encoding_s += builder.echo_slack_s(builder.after_excitation_s + encoding_s + echo_s)
    rewinder = builder.trapezoid(readout.area - area_before_echo, offset_per_m, max(spoilers_per_m))

    dummy, reading_s = paths[0]._replace(centre=(0, 0)), builder.duration_s(readout)
    if probes := builder.protocol.probes:
        probe = _Path((0, 0), (0, 0), {"NAV": 1})
        paths = [*[probe] * probes, *paths, probe]
    for number, path in enumerate([dummy] * builder.dummy_shots + paths):
        share = np.array(path.direction) * pixels_per_m / longest_per_m
        start = np.array(path.centre) * pixels_per_m - share * area_before_echo
        builder.excite(rf_spoiling=not spin_echo)
        builder.move(encoder, (*(-start if spin_echo else start), builder.rephasing_per_m), encoding_s)
        if spin_echo:
            refocusing.add()
        gradients = scaled(readout, "x", share[0]), scaled(readout, "y", share[1])
        is_dummy = number < builder.dummy_shots
        builder.acquire(None if is_dummy else adc, *gradients, duration_s=reading_s, **path.labels)
        # The in-plane gradients are rewound in every TR, as a steady state needs.
        spoiling_per_m = spoilers_per_m[number % len(spoilers_per_m)]
        builder.move(rewinder, (*(-start - share * readout.area), spoiling_per_m))
        builder.end_shot()
    return builder.sequence


class _Refocusing:
    """A 180° pulse between crushers, halfway from the excitation to the echo."""

    def __init__(self, builder: Builder, since_excitation_s: float, until_echo_s: float) -> None:
        self._builder = builder
        self._rf, self._select = builder.pulse(180, "refocusing")
        self._crusher = changed(builder.trapezoid(builder.spoiling_per_m), channel="z")
        self.crushing_per_m = builder.spoiling_per_m + (self._select.area / 2 if self._select else 0)
        centre_s = self._rf.delay + self._rf.center
        crusher_s = builder.duration_s(self._crusher)
        before_s = since_excitation_s + crusher_s + centre_s
        after_s = builder.duration_s(self._rf, self._select) - centre_s + crusher_s + until_echo_s
        shortest_s = 2 * max(before_s, after_s)
        half_echo_s = (shortest_s + builder.echo_slack_s(shortest_s)) / 2
        self._waits_s = half_echo_s - before_s, half_echo_s - after_s

    def add(self) -> None:
        self._builder.add(duration_s=self._waits_s[0])
        self._builder.add(self._crusher)
        self._builder.add_pulse((self._rf, self._select), math.pi / 2)
        self._builder.add(self._crusher)
        self._builder.add(duration_s=self._waits_s[1])
