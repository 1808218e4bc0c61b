"""TR, TE and flip angle, which a Pulseq interpreter's header does not know."""

from typing import NamedTuple

import numpy as np
import pypulseq as pp

from ksteer_gadgets.mrd.header import Header
from ksteer_sequences.pulseq.definitions import NAME_PREFIX, recorded_protocol
from ksteer_sequences.seq_layout import Layout


class Contrast(NamedTuple):
    tr_ms: float | None
    te_ms: list[float]
    """By contrast."""
    flip_angle_deg: float | None


def header_of(sequence: pp.Sequence, layout: Layout) -> Header:
    header = Header(encodings=[layout.encoding], **contrast_of(sequence, layout)._asdict())
    if sequence.definitions.get("Name") == f"{NAME_PREFIX}mprage":
        # By convention its TR runs from inversion to inversion.
        recorded = recorded_protocol(sequence)
        header.tr_ms, header.ti_ms = recorded.get("tr_ms") or None, [recorded.get("ti_ms", 0.0)]
    return header


def contrast_of(sequence: pp.Sequence, layout: Layout) -> Contrast:
    excitations_s, offsets, _, _ = sequence.rf_times()
    if not len(excitations_s):
        return Contrast(None, [], None)
    nearest: dict[int, tuple[float, float]] = {}
    for readout in layout.imaging:
        distances = np.hypot(*readout.trajectory[:, :2].T)
        candidate = (round(float(distances.min()), 4), float(readout.since_excitation_s[distances.argmin()]))
        nearest[readout.fields["contrast"]] = min(
            candidate, nearest.get(readout.fields["contrast"], candidate)
        )
    te_ms = [round(1e3 * nearest[echo][1], 3) if echo in nearest else 0.0 for echo in range(max(nearest) + 1)]
    # Slices differ in their excitation's frequency.
    own_s = np.asarray(excitations_s)[np.isclose(offsets[0], offsets[0][-1], atol=0.1)]
    tr_s = np.median(np.diff(own_s)) if len(own_s) > 1 else layout.duration_s
    return Contrast(round(1e3 * float(tr_s), 3), te_ms, _flip_angle_deg(sequence))


def _flip_angle_deg(sequence: pp.Sequence) -> float | None:
    """Of the last excitation, since earlier ones may ramp up to it."""
    for index, events in reversed(sequence.block_events.items()):
        if events[1] and getattr(pulse := sequence.get_block(index).rf, "use", "") in (
            "excitation",
            "undefined",
            "",
        ):
            return round(360 * float(abs(np.trapezoid(pulse.signal, pulse.t))), 1)
    return None
