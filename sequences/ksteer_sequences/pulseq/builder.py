"""The events and bookkeeping that all of ksteer's sequences share."""

import copy
import math
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol, TrainProtocol
from ksteer_sequences.pulseq.definitions import SCOUT_DEFINITION, record_protocol
from ksteer_sequences.steady_state import Excitation, dummy_shots

Event = SimpleNamespace
Pulse = tuple[Event, Event | None]
"""With its slice-selecting gradient."""

_TIME_BANDWIDTH = 4
_SHORTEST_PULSE_S = 0.8e-3
_BLOCK_S_PER_DEG, _SHORTEST_BLOCK_S = 5e-6, 0.1e-3
"""A block pulse then has a B1 of 13 µT at most."""
_USUAL_DWELL_S = 4e-6
_RF_SPOILING_DEG = 117
_SPOILER_CYCLES_PER_SLICE = 4
_SAMPLE_MULTIPLE = 4  # Siemens' interpreter refuses other numbers of samples.
_MARGIN = 0.98  # Keeps amplitudes within the limits after a file has rounded them.


class Builder:
    """Collects the shots of one slice and frame into `sequence`."""

    def __init__(
        self,
        protocol: Protocol,
        name: str,
        usual: Excitation,
        frame: int,
        slice_index: int,
        scout: bool = False,
        flip_deg: float | None = None,
    ) -> None:
        if slice_index >= protocol.slices:
            raise KsteerError(f"slice {slice_index} is not among the protocol's {protocol.slices} slices")
        self.protocol = protocol
        self.system = pp.Opts(
            max_grad=_MARGIN * protocol.max_gradient_mt_per_m,
            grad_unit="mT/m",
            max_slew=_MARGIN * protocol.max_slew_t_per_m_s,
            slew_unit="T/m/s",
            grad_raster_time=protocol.gradient_raster_us * 1e-6,
            block_duration_raster=protocol.gradient_raster_us * 1e-6,
            rf_dead_time=protocol.rf_dead_time_us * 1e-6,
            rf_ringdown_time=protocol.rf_ringdown_us * 1e-6,
            adc_dead_time=protocol.adc_dead_time_us * 1e-6,
        )
        self.sequence = pp.Sequence(self.system)
        settles = frame == 0 or protocol.dummy_shots is None or protocol.probes
        self.dummy_shots = dummy_shots(protocol, usual) if settles else 0
        self.time_s = 0.0
        self._scout, self._usual_tr_ms = scout, usual.tr_ms
        self.counters = {"REP": frame, "SLC": slice_index} | ({"NAV": 1} if scout else {})
        self._is_volume = isinstance(protocol, TrainProtocol) and protocol.partitions > 1
        self.shot_count = 0
        self._shot_start_s = self._phase_rad = 0.0
        self._excitation = self.pulse(flip_deg or protocol.flip_deg or usual.flip_deg, "excitation")
        rf, select = self._excitation
        self.rephasing_per_m = -select.area / 2 if select else 0.0
        self.spoiling_per_m = _SPOILER_CYCLES_PER_SLICE * 1e3 / protocol.thickness_mm
        self.excitation_s, self.usual_dwell_s = self.duration_s(rf, select), _USUAL_DWELL_S
        self.after_excitation_s = self.excitation_s - rf.delay - rf.center
        """From the centre of the excitation to the end of its block."""

        record_protocol(self.sequence, protocol, name)
        if scout:
            self.sequence.set_definition(SCOUT_DEFINITION, 1)

    def on_raster(self, time_s: float) -> float:
        """Rounded up to the gradient raster."""
        return math.ceil(time_s / self.system.grad_raster_time - 1e-6) * self.system.grad_raster_time

    def duration_s(self, *events: Event | None) -> float:
        return self.on_raster(pp.calc_duration(*filter(None, events)))

    def trapezoid(self, *areas_per_m: float) -> Event:
        """The shortest timing in which gradients of these areas can play together on different axes."""
        return pp.make_trapezoid("x", area=math.hypot(*areas_per_m), system=self.system)

    def move(self, timing: Event, areas_per_m: Iterable[float], duration_s: float = 0.0) -> None:
        """Add a block of gradients with these areas (x, y, z), as long as `timing` even if all are zero."""
        gradients = (
            scaled(timing, axis, area / timing.area) for axis, area in zip("xyz", areas_per_m, strict=True)
        )
        self.add(*gradients, duration_s=max(duration_s, self.duration_s(timing)))

    def pulse(self, flip_deg: float, use: str) -> Pulse:
        """Selective, on the slice at the isocentre; for a volume, a short block without a gradient."""
        dead_s = self.on_raster(self.system.rf_dead_time)
        if self._is_volume:
            duration_s = 2 * self.on_raster(max(flip_deg * _BLOCK_S_PER_DEG, _SHORTEST_BLOCK_S) / 2)
            block = pp.make_block_pulse(
                math.radians(flip_deg), dead_s, duration_s, system=self.system, use=use
            )
            return block, None
        thickness_m = self.protocol.thickness_mm * 1e-3
        # Larger angles take longer, which keeps the peak B1 below about 20 µT.
        duration_s = max(
            _SHORTEST_PULSE_S, flip_deg * 15e-6, _TIME_BANDWIDTH / thickness_m / self.system.max_grad
        )
        rf, select, _ = pp.make_sinc_pulse(
            math.radians(flip_deg),
            duration=2 * self.on_raster(duration_s / 2),
            slice_thickness=thickness_m,
            apodization=0.5,
            time_bw_product=_TIME_BANDWIDTH,
            delay=dead_s,
            return_gz=True,
            use=use,
            system=self.system,
        )
        return rf, select

    def add_pulse(self, pulse: Pulse, phase_rad: float) -> None:
        """On the current slice."""
        (rf, select), position_m = pulse, self.protocol.slice_position_mm(self.counters["SLC"]) * 1e-3
        offset_hz = select.amplitude * position_m if select else 0.0
        phase_rad = (phase_rad - math.tau * offset_hz * rf.center) % math.tau
        self.add(changed(rf, freq_offset=offset_hz, phase_offset=phase_rad), select)

    def dwell_s(self, shortest_s: float) -> float:
        """The protocol's dwell time, given the shortest that the gradients allow."""
        raster_s = self.system.adc_raster_time
        shortest_s = math.ceil(shortest_s / raster_s) * raster_s
        if self.protocol.dwell_us is None:
            return max(self.usual_dwell_s, shortest_s)
        dwell_s = round(self.protocol.dwell_us * 1e-6 / raster_s) * raster_s
        if dwell_s < shortest_s - 1e-12 and not self._scout:
            raise KsteerError(f"the gradient limit needs dwell_us of at least {shortest_s * 1e6:.1f}")
        return max(dwell_s, shortest_s)

    def readout(self, samples: int, span_per_m: float) -> tuple[Event, Event]:
        """An x gradient and the ADC on its flat top, whose samples cover `span_per_m` of k-space."""
        dwell_s = self.dwell_s(span_per_m / samples / self.system.max_grad)
        amplitude = span_per_m / (samples * dwell_s)
        rise_s = self.on_raster(max(amplitude / self.system.max_slew, self.system.adc_dead_time))
        gradient = pp.make_trapezoid(
            "x",
            amplitude=amplitude,
            rise_time=rise_s,
            flat_time=self.on_raster(samples * dwell_s),
            system=self.system,
        )
        return gradient, pp.make_adc(samples, dwell=dwell_s, delay=rise_s, system=self.system)

    def echo_slack_s(self, shortest_s: float) -> float:
        """What must be added to the shortest echo time to reach the protocol's."""
        if self.protocol.te_ms is None:
            return 0.0
        slack_s = self.protocol.te_ms * 1e-3 - shortest_s
        if slack_s < -1e-9 and not self._scout:
            raise KsteerError(f"te_ms must be at least {math.ceil(shortest_s * 1e5) / 100} for this sequence")
        return max(slack_s, 0.0)

    def add(self, *events: Event | None, duration_s: float = 0.0) -> None:
        """Add a block that lasts at least `duration_s`. Events that are None are left out."""
        present = [event for event in events if event is not None]
        duration_s = self.on_raster(max(duration_s, pp.calc_duration(*present)))
        if duration_s > 0:
            self.sequence.add_block(*present, pp.make_delay(duration_s))
            self.time_s += duration_s

    def excite(self, rf_spoiling: bool) -> None:
        """Begin a shot."""
        self._shot_start_s = self.time_s
        steps = self.shot_count * (self.shot_count + 1) // 2 if rf_spoiling else 0
        self._phase_rad = math.radians(_RF_SPOILING_DEG * steps % 360)
        self.shot_count += 1
        self.add_pulse(self._excitation, self._phase_rad)

    def acquire(
        self, adc: Event | None, *gradients: Event | None, duration_s: float = 0.0, **labels: int
    ) -> None:
        """Add a readout with its counter labels, or with `adc` None a dummy."""
        if adc is None:
            self.add(*gradients, duration_s=duration_s)
            return
        counters = [pp.make_label(name, "SET", value) for name, value in (self.counters | labels).items()]
        self.add(*gradients, changed(adc, phase_offset=self._phase_rad), *counters, duration_s=duration_s)

    def end_shot(self) -> None:
        """Wait for the end of TR. A scout, or a TR that was not asked for, takes longer if it must."""
        tr_ms, used_s = self.protocol.tr_ms, self.time_s - self._shot_start_s
        if tr_ms and tr_ms * 1e-3 < used_s - 1e-9 and not self._scout:
            raise KsteerError(f"tr_ms must be at least {math.ceil(used_s * 1e5) / 100} for this sequence")
        self.add(duration_s=(self._usual_tr_ms if tr_ms is None else tr_ms) * 1e-3 - used_s)


def playable_samples(samples: int) -> int:
    return math.ceil(samples / _SAMPLE_MULTIPLE) * _SAMPLE_MULTIPLE


def changed(event: Event, **values: Any) -> Event:
    event = copy.copy(event)
    vars(event).update(values)
    return event


def scaled(trapezoid: Event, channel: str, factor: float) -> Event | None:
    """The same timing on another channel at another amplitude; None where that is zero."""
    if abs(factor) < 1e-9:
        return None
    return changed(pp.scale_grad(trapezoid, factor), channel=channel)
