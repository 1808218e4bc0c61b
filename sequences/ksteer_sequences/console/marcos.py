"""What MaRCoS can play, through its interpreter marga-pulseq."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol

P = TypeVar("P", bound=Protocol)

USUAL = {"rf_dead_time_us": 500, "slices": 1}
"""The interpreter refuses a pulse that begins within its `tx_warmup`."""
_CLOCK_MHZ = 122.88
_DWELLS_US = np.arange(1, 334) / 10
"""On Pulseq's raster, up to the receiver's 4095 clock cycles."""
_MOST_SLIP = 0.1
"""In samples over a readout, from rounding the dwell to clock cycles."""


def fitted(protocol: P, dwell_us: float, samples: int) -> P:
    """With the first dwell time from `dwell_us` that the clock can keep."""
    if protocol.slices > 1:
        raise KsteerError("MaRCoS plays one frequency offset a file, so --slices must be 1")
    if (protocol.dwell_us or 0) > _DWELLS_US[-1]:
        raise KsteerError(f"MaRCoS needs a --dwell-us of at most {_DWELLS_US[-1]}")
    cycles = _DWELLS_US * _CLOCK_MHZ
    kept_us = _DWELLS_US[samples * np.abs(cycles.round() / cycles - 1) < _MOST_SLIP]
    return replace(protocol, dwell_us=float(next(iter(kept_us[kept_us > dwell_us - 1e-6]), kept_us[-1])))


def adapt(sequence: pp.Sequence) -> None:
    """Change the sequence into the one to write. It loses its labels, since extensions are refused."""
    for events in sequence.block_events.values():
        events[6] = 0
    sequence.extensions_library.data.clear()
    sequence.label_set_library.data.clear()
    # The interpreter takes these over its own rasters, which would stretch pulses and cut ramps short.
    sequence.set_definition("tx_t", sequence.rf_raster_time * 1e6)
    sequence.set_definition("grad_t", sequence.grad_raster_time * 1e6)
    # It holds each step of a ramp at the step's final value, so gradients come half a step early.
    early_s = round(sequence.grad_raster_time / 2, 6)
    for key, (samples, dwell_s, delay_s, *rest) in sequence.adc_library.data.items():
        sequence.adc_library.data[key] = (samples, dwell_s, max(delay_s - early_s, rest[-1]), *rest)
    sequence.block_cache.clear()
