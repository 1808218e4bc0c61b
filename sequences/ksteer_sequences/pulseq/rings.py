"""Placidi's scout: circles around the centre of k-space, one per excitation."""

import math
from collections.abc import Sequence

import numpy as np
import pypulseq as pp

from ksteer_gadgets.algorithms.planners.ring_power import PUBLISHED_RADII, nyquist_samples
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq.builder import Builder, Event, playable_samples
from ksteer_sequences.steady_state import GRADIENT_ECHO

_SLEW_SHARE = 0.65
"""The share of the slew limit for each of the radial and the tangential component."""
_LARGEST_STEP_RAD = 0.1
"""Per raster time: beyond it the polygon that the gradients trace leaves the circle."""


def ring_scout(
    protocol: Protocol, radii: Sequence[float] = PUBLISHED_RADII, frame: int = 0, slice_index: int = 0
) -> pp.Sequence:
    """`radii` are fractions of the largest k. Each ring starts on +x and is Nyquist-sampled."""
    if not radii or not all(0 < radius <= 1 for radius in radii):
        raise KsteerError("ring radii must be above 0 and at most 1")
    builder = Builder(protocol, "ring-scout", GRADIENT_ECHO, frame, slice_index, scout=True)
    encoder = builder.trapezoid(max(protocol.pixels_per_m) / 2, builder.rephasing_per_m)
    rewinder = builder.trapezoid(max(protocol.pixels_per_m) / 2, builder.spoiling_per_m)
    for _ in range(builder.dummy_shots):
        builder.excite(rf_spoiling=True)
        builder.move(encoder, (0, 0, builder.rephasing_per_m))
        builder.move(rewinder, (0, 0, builder.spoiling_per_m))
        builder.end_shot()
    for number, radius in enumerate(radii):
        path_per_m, adc = _circle(builder, radius)
        builder.excite(rf_spoiling=True)
        builder.move(encoder, (*path_per_m[:, 0], builder.rephasing_per_m))
        gradients = [
            pp.make_arbitrary_grad(channel, waveform, first=0, last=0, system=builder.system)
            for channel, waveform in zip(
                "xy", np.diff(path_per_m) / builder.system.grad_raster_time, strict=True
            )
        ]
        builder.acquire(adc, *gradients, LIN=number)
        builder.move(rewinder, (*-path_per_m[:, -1], builder.spoiling_per_m))
        builder.end_shot()
    return builder.sequence


def _circle(builder: Builder, radius: float) -> tuple[np.ndarray, Event]:
    """k (x or y, raster time) of a path that gathers speed, goes round once under the ADC and stops."""
    system, raster_s = builder.system, builder.system.grad_raster_time
    half_axes_per_m = radius / 2 * np.array(builder.protocol.pixels_per_m)
    turning_limit = _SLEW_SHARE * system.max_slew / half_axes_per_m.max()
    fastest_rad_per_s = min(
        system.max_grad / half_axes_per_m.max(), math.sqrt(turning_limit), _LARGEST_STEP_RAD / raster_s
    )
    samples = playable_samples(nyquist_samples(radius, max(builder.protocol.shape)))
    dwell_s = builder.dwell_s(math.tau / samples / fastest_rad_per_s)
    speed_rad_per_s = math.tau / (samples * dwell_s)
    ramp_s = builder.on_raster(max(speed_rad_per_s / turning_limit, system.adc_dead_time, 2 * raster_s))
    steady_s = builder.on_raster(samples * dwell_s)

    times_s = np.arange(round((2 * ramp_s + steady_s) / raster_s) + 1) * raster_s
    early_s, late_s = np.maximum(ramp_s - times_s, 0), np.maximum(times_s - ramp_s - steady_s, 0)
    travelled_s = times_s - ramp_s - dwell_s / 2 + (early_s**2 - late_s**2) / (2 * ramp_s)
    angles_rad = speed_rad_per_s * travelled_s
    path_per_m = half_axes_per_m[:, None] * np.stack([np.cos(angles_rad), np.sin(angles_rad)])
    return path_per_m, pp.make_adc(samples, dwell=dwell_s, delay=ramp_s, system=system)
