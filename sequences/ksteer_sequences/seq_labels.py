"""Raw data from a stock Pulseq interpreter, completed from the `.seq` file that it played."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import tostring

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import NO_TRAJECTORY, HeaderXml, Readout
from ksteer_gadgets.text import decode, parse_xml
from ksteer_sequences.seq_contrast import header_of
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_layout import Layout, Sampling, layout_of

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
_SCANNERS_OWN = flags.NOISE | flags.SURFACE_COIL_CORRECTION
_REPLACED = ("encoding", "sequenceParameters")
_CLEARED: dict[str, Any] = dict.fromkeys(
    ("kspace_encode_step_2", "encoding_space_ref", "discard_pre", "discard_post"), 0
) | {"user": (0,) * 8}


def apply_sequence(messages: Iterable[Any], seq_path: Path) -> Iterator[Any]:
    """The messages with the sequence's encoding in the header, and its counters, flags and trajectory.

    Readouts pair with ADC events in order; an event that the scanner split is joined again. Geometry and
    time stamps stay as the scanner wrote them.
    """
    sequence = read_sequence(seq_path)
    yield from label_messages(messages, sequence, layout_of(sequence), seq_path)


def label_messages(
    messages: Iterable[Any], sequence: pp.Sequence, layout: Layout, seq_path: Path
) -> Iterator[Any]:
    samplings: dict[int, list[Sampling]] = defaultdict(list)
    for sampling in layout.readouts:
        samplings[sampling.event].append(sampling)
    expected, taken, has_header = len(layout.event_sizes), 0, False
    parts: list[Readout] = []
    for message in _with_true_flags(iter(messages), layout):
        if isinstance(message, HeaderXml):
            has_header = True
            yield _header(message.xml, sequence, layout)
        elif not isinstance(message, Readout) or _is_scanners_own(message, samplings[taken]):
            yield message
        elif taken == expected:
            raise KsteerError(f"the raw data has more readouts than the {expected} of {seq_path}")
        else:
            if not has_header:
                has_header = True
                yield _header(b"", sequence, layout)
            parts.append(message)
            size, (coils, count) = layout.event_sizes[taken], message.data.shape
            if not count or size % count or (coils, count) != parts[0].data.shape:
                raise KsteerError(f"readout {taken} has {count} samples, but {size} in {seq_path}")
            if len(parts) * count == size:
                yield from _readouts(parts, samplings[taken], layout.needs_trajectory)
                parts, taken = [], taken + 1
    if taken < expected:
        raise KsteerError(f"the raw data has {taken} readouts, but {seq_path} has {expected}")


def _readouts(parts: list[Readout], samplings: list[Sampling], needs_trajectory: bool) -> Iterator[Readout]:
    data = np.hstack([part.data for part in parts])
    for sampling in samplings:
        source = parts[(sampling.samples.start or 0) // parts[0].data.shape[1]]
        trajectory = sampling.trajectory if needs_trajectory else NO_TRAJECTORY
        yield source.replace(data[:, sampling.samples], trajectory, **_CLEARED | sampling.fields)


def _with_true_flags(messages: Iterator[Any], layout: Layout) -> Iterator[Any]:
    """Clear the surface coil correction flag if the sequence's ADC events need those readouts.

    That shows only at the end of the file, so readouts are held from the first flagged one on.
    """
    missing = sum(layout.event_sizes)
    for message in messages:
        if isinstance(message, Readout) and message.head.flags & flags.SURFACE_COIL_CORRECTION:
            rest = [message, *messages]
            others = (m for m in rest if isinstance(m, Readout) and not m.head.flags & _SCANNERS_OWN)
            kept = ~flags.SURFACE_COIL_CORRECTION if sum(m.data.shape[1] for m in others) < missing else ~0
            yield from (m.replace(flags=m.head.flags & kept) if isinstance(m, Readout) else m for m in rest)
            return
        if isinstance(message, Readout) and not message.head.flags & flags.NOISE:
            missing -= message.data.shape[1]
        yield message


def _is_scanners_own(readout: Readout, due: list[Sampling]) -> bool:
    """An adjustment that the scanner made, not the sequence."""
    return bool(readout.head.flags & _SCANNERS_OWN and not (due and due[0].fields["flags"] & flags.NOISE))


def _header(xml: bytes, sequence: pp.Sequence, layout: Layout) -> HeaderXml:
    """The scanner's header with the sequence's encoding and timing in place of its own."""
    ours = header_to_xml(header_of(sequence, layout))
    try:
        root = parse_xml(decode(xml), "the MRD header")
    except KsteerError:  # A placeholder: the sequence supplies all that a reconstruction needs.
        return HeaderXml(ours)
    outdated = [element for element in root if element.tag in _REPLACED]
    place = list(root).index(outdated[0]) if outdated else len(root)
    for element in outdated:
        root.remove(element)
    root[place:place] = [
        element for element in parse_xml(decode(ours), "the MRD header") if element.tag in _REPLACED
    ]
    root.set("xmlns", _NAMESPACE)
    return HeaderXml(tostring(root, "utf-8", xml_declaration=True))
