"""From a stock interpreter's first scan to the plan and protocol of the scan that tops it up."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ksteer_gadgets.chain import check_settings
from ksteer_gadgets.chains import find_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Tell
from ksteer_gadgets.loop.top_up import lost_shots, top_up
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.protocol import TRAIN_SEQUENCES
from ksteer_sequences.pulseq.definitions import NAME_PREFIX, recorded_protocol
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_labels import label_messages
from ksteer_sequences.seq_layout import layout_of

_SEQUENCES = {"lines": ("gre", *TRAIN_SEQUENCES), "angles": ("radial-gre", "radial-se")}
_CHAINS = {"lines": "planned-pocs", "angles": "planned-focuss"}


class TopUp(NamedTuple):
    plan: Plan | list[tuple[int, int]] | None
    """For `mprage` and `tse`, the shots by slice and segment. None if the first scan needs nothing more."""
    sequence: str
    protocol: dict[str, Any]
    """The first scan's settings."""


def plan_top_up(
    kind: str | None, raw: Path, seq: Path, settings: Mapping[str, object], report: Tell
) -> TopUp:
    """`kind` is "lines" or "angles", by default the first scan's. The settings are its closed loop's."""
    sequence = read_sequence(seq)
    protocol = recorded_protocol(sequence)
    if "shot_readouts" not in protocol:
        raise KsteerError(f"{seq} does not record its protocol, so no top-up could match its contrast")
    name = str(sequence.definitions.get("Name")).removeprefix(NAME_PREFIX)
    kind = kind or ("angles" if name in _SEQUENCES["angles"] else "lines")
    check_settings(find_chain(_CHAINS[kind]), settings)
    if name not in _SEQUENCES[kind]:
        raise KsteerError(f"a top-up of {kind} follows {' or '.join(_SEQUENCES[kind])}, not {name[:40]}")
    layout = layout_of(sequence)
    header, *readouts = label_messages(read_messages(raw, report=report), sequence, layout, seq)
    if name in TRAIN_SEQUENCES:
        return TopUp(lost_shots(parse_header(header.xml), readouts, settings, report) or None, name, protocol)
    plan = top_up(parse_header(header.xml), readouts, settings, report)
    counters = layout.imaging[0].fields
    place = {"frame": counters["repetition"], "slice": counters["slice"]}
    return TopUp(plan and replace(plan, scan="", **place), name, protocol)
