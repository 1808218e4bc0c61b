"""A raw file as a stream: checked, labelled from a `.seq`, and paced like the scan."""

import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.files import MessageFile
from ksteer_gadgets.mrd.header import TICK_S
from ksteer_gadgets.mrd.messages import HeaderXml, Readout

_LONGEST_GAP_S = 10.0


def open_scan(
    file: MessageFile, seq: Path | None = None, top_up: tuple[MessageFile, Path] | None = None
) -> tuple[HeaderXml, Iterator[Any]]:
    """The header, and the messages after it. A top-up is a second scan with its `.seq`."""
    messages = iter(file)
    header = next(messages, None)
    if not isinstance(header, HeaderXml):
        fault = (
            "was cut before the end of its header or first readout" if file.is_cut else "has no MRD header"
        )
        raise KsteerError(f"{file.path} {fault}")
    if seq is None:
        if top_up:
            raise KsteerError("--join needs the first scan's sequence as --seq")
        return header, messages
    from ksteer_sequences.seq_join import join_scans
    from ksteer_sequences.seq_labels import apply_sequence

    whole = chain([header], messages)
    labelled = join_scans(whole, seq, *top_up) if top_up else apply_sequence(whole, seq)
    return next(labelled), labelled


def paced(messages: Iterable[Any], tr_ms: float | None) -> Iterator[Any]:
    """Release readouts by their time stamps; without any, one per TR, or else one per readout's duration."""
    due_s, last_stamp = time.monotonic(), None
    for message in messages:
        if isinstance(message, Readout):
            head = message.head
            stamp = head.acquisition_time_stamp
            if last_stamp is not None and (stamp or last_stamp):
                due_s += _gap_s(
                    stamp - last_stamp, head.number_of_samples * head.sample_time_us * 1e-6, tr_ms
                )
            elif last_stamp is not None:
                due_s += (tr_ms or 0) / 1000 or head.number_of_samples * head.sample_time_us * 1e-6 or TICK_S
            last_stamp = stamp
            time.sleep(max(0, due_s - time.monotonic()))
        yield message


def _gap_s(ticks: int, readout_s: float, tr_ms: float | None) -> float:
    # MRD fixes no unit. Hundreds of ticks between readouts are microseconds, unless TR is that long.
    is_microseconds = ticks >= max(400, 1e6 * readout_s) and ticks * TICK_S > 2 * (tr_ms or 0) / 1000
    return min(max(ticks, 0) * (1e-6 if is_microseconds else TICK_S), _LONGEST_GAP_S)
