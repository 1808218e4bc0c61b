"""Sequences with one straight readout per excitation: Cartesian lines, spokes, and the column scout."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq.builder import Builder, Event, scaled, with_area
from ksteer_sequences.shots import shot_steps

GRADIENT_ECHO_FLIP_DEG = 12


class _Path(NamedTuple):
    """A readout through `centre` that spans `direction`; both (kx, ky) in cycles per pixel."""

    centre: tuple[float, float]
    direction: tuple[float, float]
    labels: dict[str, int]


def gradient_echo(
    lines: Sequence[int], protocol: Protocol, frame: int, slice_index: int, first_segment: int
) -> pp.Sequence:
    builder = Builder(protocol, "gre", GRADIENT_ECHO_FLIP_DEG, frame, slice_index)
    paths = [_Path((0, (line - protocol.rows // 2) / protocol.rows), (1, 0), {"LIN": line}) for line in lines]
    return _add_readouts(
        builder, _in_shots(paths, protocol, first_segment, protocol.rows // 2), protocol.columns
    )


def radial(
    angles_rad: Sequence[float],
    protocol: Protocol,
    frame: int,
    slice_index: int,
    first_segment: int,
    spin_echo: bool,
) -> pp.Sequence:
    name, flip_deg = ("radial-se", 90) if spin_echo else ("radial-gre", GRADIENT_ECHO_FLIP_DEG)
    builder = Builder(protocol, name, flip_deg, frame, slice_index)
    paths = [
        _Path((0, 0), (math.cos(angle), math.sin(angle)), {"LIN": n}) for n, angle in enumerate(angles_rad)
    ]
    return _add_readouts(
        builder, _in_shots(paths, protocol, first_segment, 0), max(protocol.shape), spin_echo
    )


def column_scout(protocol: Protocol, count: int = 8, frame: int = 0, slice_index: int = 0) -> pp.Sequence:
    """Readouts along ky at the `count` central kx. Unlike central lines, each one crosses every line."""
    if not 1 <= count <= protocol.columns:
        raise KsteerError(f"a column scout takes 1 to {protocol.columns} readouts, not {count}")
    builder = Builder(protocol, "column-scout", GRADIENT_ECHO_FLIP_DEG, frame, slice_index, scout=True)
    paths = [_Path(((n - count // 2) / protocol.columns, 0), (0, 1), {"LIN": n}) for n in range(count)]
    return _add_readouts(builder, paths, protocol.rows)


def _in_shots(paths: list[_Path], protocol: Protocol, first_segment: int, centre_line: int) -> list[_Path]:
    navigator = _Path((0, 0), (1, 0), {"LIN": centre_line})
    ordered = []
    for segment, entry in shot_steps(len(paths), protocol, first_segment):
        path = navigator if entry is None else paths[entry]
        labels = {"SEG": segment} | ({"NAV": int(entry is None)} if protocol.navigators else {})
        ordered.append(path._replace(labels=path.labels | labels))
    return ordered


def _add_readouts(builder: Builder, paths: list[_Path], pixels: int, spin_echo: bool = False) -> pp.Sequence:
    pixels_per_m = np.array(builder.protocol.pixels_per_m)
    samples = pixels * builder.protocol.oversampling
    readout, adc = builder.readout(samples, pixels_per_m.max())
    # The ADC samples in the middle of each dwell time; sample N // 2 is to fall on the path's centre.
    echo_s = adc.delay + (samples // 2 + 0.5) * adc.dwell
    area_before_echo = readout.amplitude * (echo_s - readout.rise_time / 2)
    # Sized for any path, so that timing does not depend on the plan.
    encoder = builder.trapezoid("x", max(area_before_echo, readout.area - area_before_echo))
    encoding_s = builder.duration_s(encoder, builder.rephaser)
    to_echo_s = builder.after_excitation_s + encoding_s + echo_s
    if spin_echo:
        refocusing = _Refocusing(builder, builder.after_excitation_s + encoding_s, echo_s)
    else:
        slack_s = builder.echo_slack_s(to_echo_s)

    for number, path in enumerate([paths[0]] * builder.dummy_shots + paths):
        share = np.array(path.direction) * pixels_per_m / pixels_per_m.max()
        centre = np.array(path.centre) * pixels_per_m
        start = centre - share * area_before_echo
        builder.excite(rf_spoiling=not spin_echo)
        if spin_echo:
            builder.add(*_pair(encoder, -start), builder.rephaser, duration_s=encoding_s)
            refocusing.add()
        else:
            builder.add(*_pair(encoder, start), builder.rephaser, duration_s=encoding_s + slack_s)
        gradients = scaled(readout, "x", share[0]), scaled(readout, "y", share[1])
        builder.acquire(adc if number >= builder.dummy_shots else None, *gradients, **path.labels)
        # Every shot leaves the same moment behind, as a steady state needs.
        rewinders = _pair(encoder, -start - share * readout.area)
        builder.add(*rewinders, builder.spoiler, duration_s=builder.duration_s(encoder))
        builder.end_shot()
    return builder.sequence


def _pair(encoder: Event, areas_per_m: np.ndarray) -> tuple[Event | None, Event | None]:
    return with_area(encoder, "x", areas_per_m[0]), with_area(encoder, "y", areas_per_m[1])


class _Refocusing:
    """A 180° pulse between crushers, halfway from the excitation to the echo."""

    def __init__(self, builder: Builder, since_excitation_s: float, until_echo_s: float) -> None:
        self._builder = builder
        self._rf, self._select = builder.pulse(180, "refocusing")
        self._rf.phase_offset = (self._rf.phase_offset + math.pi / 2) % math.tau
        centre_s = self._rf.delay + self._rf.center
        crusher_s = builder.duration_s(builder.spoiler)
        before_s = since_excitation_s + crusher_s + centre_s
        after_s = builder.duration_s(self._rf, self._select) - centre_s + crusher_s + until_echo_s
        shortest_s = 2 * max(before_s, after_s)
        half_echo_s = (shortest_s + builder.echo_slack_s(shortest_s)) / 2
        self._waits_s = half_echo_s - before_s, half_echo_s - after_s

    def add(self) -> None:
        self._builder.add(duration_s=self._waits_s[0])
        self._builder.add(self._builder.spoiler)
        self._builder.add(self._rf, self._select)
        self._builder.add(self._builder.spoiler)
        self._builder.add(duration_s=self._waits_s[1])
