"""A command for `ksteer scan --play`: marga-pulseq interprets the file, and its waveforms drive spins.

It uses nothing of ksteer's. Its first argument is a folder with the object and the settings, where it also
keeps a copy of each run's file. Pulses act at once, in their middle, on the whole slice.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
from marga_pulseq.interpreter import PSInterpreter

FULL_RF_HZ, FULL_GRADIENT_HZ_PER_M = 5e3, 1e7


def integral(times_us, values, at_us):
    """Of a waveform that holds each value until the next, over seconds."""
    areas = np.concatenate([[0], np.cumsum(values[:-1] * np.diff(times_us))])
    return 1e-6 * np.interp(at_us, times_us, areas)


def windows(times_us, is_on):
    return times_us[np.flatnonzero(np.diff(is_on != 0, prepend=False))].reshape(-1, 2)


class Spins:
    """(pixel, depth): spoilers and crushers act across the depths."""

    def __init__(self, density, t1_s, t2_s, coils, fov_m, depths):
        rows, columns = np.nonzero(density.any(axis=0))
        size = np.array(density.shape[:0:-1])
        self.xy_m = (np.column_stack([columns, rows]) - size // 2) / size * fov_m[:0:-1]
        layers = np.arange(len(density)).repeat(depths)
        within = np.tile((np.arange(depths) + 0.5) / depths - 0.5, len(density))
        self.z_m = (layers - len(density) // 2 + within) * fov_m[0] / len(density)
        # A slice with sharp edges would keep a few percent of what a spoiler should remove.
        profile = 2 * np.cos(np.pi * within) ** 2 / depths
        self.density = (density[:, rows, columns][layers].T * profile).astype(np.float32)
        self.coils = coils[:, rows, columns]
        self.t1_s, self.t2_s = t1_s[rows, columns], t2_s[rows, columns]
        self.along, self.across = self.density.copy(), np.zeros(self.density.shape, np.complex64)

    def turn(self, pulse_rad):
        axis, angle_rad = np.complex64(pulse_rad / abs(pulse_rad)), abs(pulse_rad)
        cosine, sine, across = float(np.cos(angle_rad)), float(np.sin(angle_rad)), self.across / axis
        self.across = (across.real + 1j * (cosine * across.imag + sine * self.along)) * axis
        self.along = cosine * self.along - sine * across.imag

    def evolve(self, duration_s, area_per_m, cycles):
        in_plane = np.exp(-2j * np.pi * (self.xy_m @ area_per_m[:2] + cycles) - duration_s / self.t2_s)
        self.across *= in_plane.astype(np.complex64)[:, None]
        self.across *= np.exp(-2j * np.pi * self.z_m * area_per_m[2]).astype(np.complex64)
        left = np.exp(-duration_s / self.t1_s).astype(np.float32)[:, None]
        self.along = self.density + (self.along - self.density) * left

    def signal(self, durations_s, areas_per_m, cycles):
        """(coil, sample), without a z gradient during the readout."""
        pixels = self.across @ np.exp(-2j * np.pi * self.z_m * areas_per_m[0, 2]).astype(np.complex64)
        phases = (-2 * np.pi * (self.xy_m @ areas_per_m[:, :2].T + cycles)).astype(np.float32)
        decay = np.exp(np.outer(-1 / self.t2_s, durations_s).astype(np.float32))
        return (self.coils * pixels).astype(np.complex64) @ (decay * (np.cos(phases) + 1j * np.sin(phases)))


def played(waveforms, dwell_us, spins, field_hz, rise_hz_per_s):
    def areas(start_us, times_us):
        axes = [integral(*waveforms[f"grad_v{axis}"], np.append(times_us, start_us)) for axis in "xyz"]
        return FULL_GRADIENT_HZ_PER_M * np.transpose([axis[:-1] - axis[-1] for axis in axes])

    def course(start_us, times_us):
        durations_s = 1e-6 * (times_us - start_us)
        cycles = durations_s * (field_hz + rise_hz_per_s * 1e-6 * (times_us + start_us) / 2)
        return durations_s, areas(start_us, times_us), cycles

    rf_times_us, rf = waveforms["tx0"]
    gates_us = windows(*waveforms["tx_gate"])
    # MaRGE conjugates its samples, so that a pulse's phase appears negated.
    pulses_rad = 2 * np.pi * FULL_RF_HZ * np.diff(integral(rf_times_us, rf, gates_us)).conj()[:, 0]
    starts_us = rf_times_us[rf != 0][np.searchsorted(rf_times_us[rf != 0], gates_us[:, 0])]
    events = [
        (time_us, pulse, 0)
        for time_us, pulse in zip((starts_us + gates_us[:, 1]) / 2, pulses_rad, strict=True)
    ]
    events += [(start, 0, round((end - start) / dwell_us)) for start, end in windows(*waveforms["rx0_en"])]
    now_us, readouts = 0.0, []
    for time_us, pulse_rad, count in sorted(events, key=lambda event: event[0]):
        if count:
            readouts.append(spins.signal(*course(now_us, time_us + (np.arange(count) + 0.5) * dwell_us)))
        else:
            spins.evolve(*(values[0] for values in course(now_us, np.array([time_us]))))
            spins.turn(pulse_rad)
            now_us = time_us
    return np.array(readouts)


def main(folder, part, out):
    settings, run = json.loads((folder / "settings.json").read_text()), len(list(folder.glob("*.seq")))
    (folder / f"run-{run:02}.seq").write_text(text := part.read_text())
    # The raster that MaRGE gives its interpreter, unless the file says otherwise.
    rasters = {"grad_t": 100}
    if settings["has_labels"]:
        part = out.with_name("unlabelled.seq")
        part.write_text(re.sub(r"(?m)^((?: *\d+ ){7}) *\d+$", r"\1 0", text))
        rasters = {"grad_t": 10, "tx_t": 1, "tx_warmup": 50}
    interpreter = PSInterpreter(log_file=str(out.with_name("marga")), log_level=50, **rasters)
    waveforms, found = interpreter.interpret(str(part))
    assert found["rx_t"] * 122.88 < 4095.5, "the dwell time is too long for the receiver"
    spins = Spins(**np.load(folder / "object.npz"), depths=settings["depths"])
    field_hz = settings["hz_per_run"] * max(run - 1, 0)
    samples = played(waveforms, found["rx_t"], spins, field_hz, settings["hz_per_s"])
    if settings["has_labels"]:
        adcs = [interpreter._adc_events[one["adc"]] for one in interpreter._blocks.values() if one["adc"]]
        samples *= np.exp(1j * np.array([adc["phase"] for adc in adcs]))[:, None, None]
    rng = np.random.default_rng(run)
    noise = rng.normal(0, settings["noise"], (*samples.shape, 2)) @ [1, 1j]
    if run == settings["burst_run"]:
        noise[len(noise) // 2] *= 30
    np.save(out, (samples + noise) * np.exp(1j * settings["rad_per_run"] * run))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
