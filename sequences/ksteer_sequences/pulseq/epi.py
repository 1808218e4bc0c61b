"""Single-shot EPI whose blips step from one planned line to the next."""

from collections.abc import Sequence

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq.builder import Builder, playable_samples, scaled
from ksteer_sequences.steady_state import ECHO_PLANAR

_NAVIGATORS = 3
"""Readouts without phase encoding, from which ghosts are corrected."""


def echo_planar(
    lines: Sequence[int], protocol: Protocol, frame: int, slice_index: int, segment: int
) -> pp.Sequence:
    """All echoes are equally far apart, so the largest step in `lines` sets the shortest spacing."""
    builder = Builder(protocol, "epi", ECHO_PLANAR, frame, slice_index)
    samples = playable_samples(protocol.columns * protocol.oversampling)
    readout, adc = builder.readout(samples, protocol.pixels_per_m[0])
    # Both directions must visit the same kx. What the flat top has to spare after the last sample
    # would shift them apart, so a small blip along x takes it back.
    spare_per_m = readout.amplitude * (readout.flat_time - samples * adc.dwell)
    echo_s = adc.delay + (samples // 2 + 0.5) * adc.dwell
    prephasing_per_m = (-readout.amplitude * (echo_s - readout.rise_time / 2), 0, builder.rephasing_per_m)
    prephaser = builder.trapezoid(*prephasing_per_m)
    row_per_m = protocol.pixels_per_m[1] / protocol.rows
    steps_per_m = np.diff(lines, prepend=protocol.rows // 2) * row_per_m
    encoder = builder.trapezoid(protocol.pixels_per_m[1] / 2)
    blip = builder.trapezoid(spare_per_m, np.abs(steps_per_m[1:]).max(initial=row_per_m))
    encoding_s = builder.duration_s(prephaser)
    spacing_s = builder.duration_s(readout) + builder.duration_s(blip)
    if protocol.echo_spacing_ms is not None:
        if protocol.echo_spacing_ms * 1e-3 < spacing_s - 1e-9:
            raise KsteerError(f"echo_spacing_ms must be at least {spacing_s * 1e3:.3f} for these lines")
        spacing_s = builder.on_raster(protocol.echo_spacing_ms * 1e-3)
    first_step_s = builder.duration_s(encoder)
    slack_s = builder.echo_slack_s(
        builder.after_excitation_s + encoding_s + _NAVIGATORS * spacing_s + first_step_s + echo_s
    )
    builder.sequence.set_definition("EchoSpacing", spacing_s)

    echoes = [(protocol.rows // 2, 0.0)] * _NAVIGATORS + list(zip(lines, steps_per_m, strict=True))
    for shot in range(builder.dummy_shots + 1):
        builder.excite(rf_spoiling=False)
        builder.move(prephaser, prephasing_per_m)
        for echo, (line, step_per_m) in enumerate(echoes):
            sign = -1 if echo % 2 else 1
            if echo == _NAVIGATORS:
                builder.move(encoder, (0, step_per_m, 0), first_step_s + slack_s)
                step_per_m = 0.0
            if echo:
                builder.move(
                    blip, (sign * spare_per_m, step_per_m, 0), spacing_s - builder.duration_s(readout)
                )
            builder.acquire(
                adc if shot == builder.dummy_shots else None,
                scaled(readout, "x", sign),
                LIN=line,
                SEG=segment,
                REV=echo % 2,
                NAV=int(echo < _NAVIGATORS),
            )
        builder.move(builder.trapezoid(builder.spoiling_per_m), (0, 0, builder.spoiling_per_m))
        builder.end_shot()
    return builder.sequence
