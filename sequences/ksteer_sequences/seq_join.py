"""Joins a stock interpreter's scan and the scan that tops it up into one frame."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.loop.messages import ESTIMATES_PARAMETER
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Limit
from ksteer_gadgets.mrd.header_xml import parse_header, with_parameter
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_sequences.protocol import TRAIN_SEQUENCES
from ksteer_sequences.pulseq.definitions import NAME_PREFIX, recorded_protocol
from ksteer_sequences.seq_contrast import contrast_of
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_labels import label_messages
from ksteer_sequences.seq_layout import Layout, layout_of

_SAME_TIME_MS = 0.021
"""Two gradient rasters."""
_IMAGE_COUNTERS = ("repetition", "slice", "contrast", "phase", "set")
_SAME_POSITION_MM, _SAME_DIRECTION = 0.1, 1e-3
_NOT_THE_SEQUENCES = flags.NOISE | flags.SURFACE_COIL_CORRECTION


def check_joinable(first: pp.Sequence, second: pp.Sequence) -> tuple[Layout, Layout]:
    """Their layouts, if both acquire the same image with the same contrast."""
    layouts = layout_of(first), layout_of(second)
    if len(kinds := {layout.encoding.trajectory for layout in layouts}) > 1:
        raise KsteerError(
            f"a top-up needs the first scan's trajectory, and these are {' and '.join(sorted(kinds))}"
        )
    ours, theirs = map(_identity, (first, second), layouts)
    for name, value in ours.items():
        if name not in theirs:
            raise KsteerError("a top-up needs the first scan's sequence")
        if np.shape(value) != np.shape(theirs[name]) or not np.allclose(
            value, theirs[name], 0, _SAME_TIME_MS
        ):
            raise KsteerError(f"the top-up's {name} is {theirs[name]}, but the first scan's is {value}")
    return layouts


def _identity(sequence: pp.Sequence, layout: Layout) -> dict[str, Any]:
    images = {tuple(readout.fields[name] for name in _IMAGE_COUNTERS) for readout in layout.imaging}
    shared = {
        "matrix": layout.encoding.encoded.matrix,
        "field of view (mm)": np.round(layout.encoding.encoded.fov_mm, 3).tolist(),
        "dwell time (µs)": round(layout.imaging[0].fields["sample_time_us"], 3),
    }
    if sequence.definitions.get("Name") in [NAME_PREFIX + kind for kind in TRAIN_SEQUENCES]:
        # A few shots need not hold the centre of k-space, so the recorded settings stand in for its timing.
        recorded, ends_s = recorded_protocol(sequence), [readout.end_s for readout in layout.readouts]
        shared["echo spacing (ms)"] = round(1e3 * np.diff(ends_s).min(initial=0.1), 3)
        return shared | {
            name: recorded.get(name, 0) for name in ("tr_ms", "te_ms", "ti_ms", "flip_deg", "slices")
        }
    if len(images) > 1 or layout.encoding.trajectory not in ("cartesian", "radial"):
        raise KsteerError("only one image of Cartesian lines or spokes can be topped up, and no EPI or scout")
    tr_ms, te_ms, flip_deg = contrast_of(sequence, layout)
    return shared | {
        "frame and slice": images.pop()[:2],
        "TR (ms)": tr_ms or 0,
        "TE (ms)": te_ms,
        "flip angle": flip_deg or 0,
    }


def join_scans(
    first: Iterable[Any], first_seq: Path, second: Iterable[Any], second_seq: Path
) -> Iterator[Any]:
    """Like `apply_sequence`, slice by slice. The second scan's shots and spokes count on from the first's."""
    sequences = read_sequence(first_seq), read_sequence(second_seq)
    layouts = check_joinable(*sequences)
    _continue(*layouts)
    header, *earlier = label_messages(first, sequences[0], layouts[0], first_seq)
    later_header, *later = label_messages(second, sequences[1], layouts[1], second_seq)
    yield HeaderXml(with_parameter(header.xml, ESTIMATES_PARAMETER, "true"))
    yield from (message for message in earlier if not _played([message]))
    for index in dict.fromkeys(readout.head.idx.slice for readout in _played(earlier)):
        own, again = (
            [one for one in _played(scan) if one.head.idx.slice == index] for scan in (earlier, later)
        )
        yield from own
        if again:
            _check_setup(header, own[0], later_header, again[0])
            # A volume's guide lines give each shot's phase.
            is_slice = layouts[0].encoding.encoded.matrix[0] == 1
            turn = np.exp(-1j * _phase_step_rad(own, again)) if is_slice else 1
            yield from (readout.replace(readout.data * turn) for readout in again)


def _continue(first: Layout, second: Layout) -> None:
    slices = {readout.fields["slice"] for readout in second.imaging}
    for readout in first.imaging:
        readout.fields["flags"] &= ~(flags.LAST_IN_SLICE * (readout.fields["slice"] in slices))
    shots = 1 + max(readout.fields["segment"] for readout in first.readouts)
    for readout in second.readouts:
        readout.fields["segment"] += shots
        readout.fields["flags"] &= ~flags.FIRST_IN_SLICE
    if first.encoding.trajectory == "radial":
        for readout in second.imaging:
            readout.fields["kspace_encode_step_1"] += len(first.imaging)
        spokes = len(first.imaging) + len(second.imaging)
        first.encoding.limits["kspace_encoding_step_1"] = Limit(0, spokes - 1, 0)


def _played(messages: list[Any]) -> list[Readout]:
    return [one for one in messages if isinstance(one, Readout) and not one.head.flags & _NOT_THE_SEQUENCES]


def _check_setup(header: HeaderXml, first: Readout, later_header: HeaderXml, second: Readout) -> None:
    labels = [parse_header(one.xml).coil_labels for one in (header, later_header)]
    if len(first.data) != len(second.data) or labels[0] != labels[1]:
        raise KsteerError("the top-up was received with other coils than the first scan")
    tolerances = {"position": _SAME_POSITION_MM, "read_dir": _SAME_DIRECTION, "phase_dir": _SAME_DIRECTION}
    for name, tolerance in tolerances.items():
        if not np.allclose(getattr(first.head, name), getattr(second.head, name), 0, tolerance, True):
            raise KsteerError(f"the top-up's slice lies elsewhere than the first scan's: its {name} differs")


def _phase_step_rad(first: list[Readout], second: list[Readout]) -> float:
    """A new frequency adjustment turns the phase of a whole scan. Navigators show by how much."""
    typical = []
    for scan in (first, second):
        navigators = np.array([readout.data for readout in scan if readout.head.flags & flags.NAVIGATOR])
        if not len(navigators):
            return 0.0
        typical.append(np.median(navigators.real, axis=0) + 1j * np.median(navigators.imag, axis=0))
    return float(np.angle(np.vdot(*np.array(typical, np.complex128))))
