"""Raw data from a stock Pulseq interpreter, completed from the `.seq` file that it played."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import tostring

import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import NO_TRAJECTORY, HeaderXml, Readout
from ksteer_gadgets.text import decode, parse_xml
from ksteer_sequences.seq_layout import Layout, layout_of

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
_SCANNERS_OWN = flags.NOISE | flags.SURFACE_COIL_CORRECTION


def read_sequence(path: Path) -> pp.Sequence:
    sequence = pp.Sequence()
    try:
        # pypulseq reports to the terminal, and fails on a damaged file with whatever error comes first.
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            sequence.read(str(path), detect_rf_use=True)
    except OSError as error:
        raise KsteerError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:
        raise KsteerError(f"{path} is not a readable Pulseq file: {str(error)[:100]}") from None
    return sequence


def apply_sequence(messages: Iterable[Any], seq_path: Path) -> Iterator[Any]:
    """The messages with the sequence's encoding in the header, and its counters, flags and trajectory.

    Readouts pair with ADC events in order. Geometry and time stamps stay as the scanner wrote them.
    """
    layout = layout_of(read_sequence(seq_path))
    expected, taken, has_header = len(layout.readouts), 0, False
    for message in messages:
        if isinstance(message, HeaderXml):
            has_header = True
            yield _header(message.xml, layout)
        elif not isinstance(message, Readout) or _is_scanners_own(message, layout, taken):
            yield message
        elif taken == expected:
            raise KsteerError(f"the raw data has more readouts than the {expected} of {seq_path}")
        else:
            if not has_header:
                has_header = True
                yield _header(b"", layout)
            sampling = layout.readouts[taken]
            if message.data.shape[1] != len(sampling.trajectory):
                raise KsteerError(
                    f"readout {taken} has {message.data.shape[1]} samples, "
                    f"but {len(sampling.trajectory)} in {seq_path}"
                )
            trajectory = sampling.trajectory if layout.needs_trajectory else NO_TRAJECTORY
            cleared = {"kspace_encode_step_2": 0, "segment": 0, "encoding_space_ref": 0}
            yield message.replace(None, trajectory, **cleared | sampling.fields)
            taken += 1
    if taken < expected:
        raise KsteerError(f"the raw data has {taken} readouts, but {seq_path} has {expected}")


def _is_scanners_own(readout: Readout, layout: Layout, taken: int) -> bool:
    """An adjustment that the scanner made, not the sequence."""
    sequence_flags = layout.readouts[taken].fields["flags"] if taken < len(layout.readouts) else 0
    return bool(readout.head.flags & _SCANNERS_OWN and not sequence_flags & flags.NOISE)


def _header(xml: bytes, layout: Layout) -> HeaderXml:
    """The scanner's header with the sequence's encoding in place of its own."""
    ours = header_to_xml(Header(encodings=[layout.encoding]))
    try:
        root = parse_xml(decode(xml), "the MRD header")
    except KsteerError:  # A placeholder: the sequence supplies all that a reconstruction needs.
        return HeaderXml(ours)
    encodings = root.findall("encoding")
    place = list(root).index(encodings[0]) if encodings else len(root)
    for outdated in encodings:
        root.remove(outdated)
    root[place:place] = parse_xml(decode(ours), "the MRD header").findall("encoding")
    root.set("xmlns", _NAMESPACE)
    return HeaderXml(tostring(root, "utf-8", xml_declaration=True))
