"""Reads Pulseq files as people save them, and names what pypulseq cannot read."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import pypulseq as pp
from pypulseq.supported_labels_rf_use import get_supported_labels

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.text import decode, one_line

_READABLE_EXTENSIONS = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS")
_OLDEST, _NEWEST = (1, 4), (1, 5)
"""The formats that pypulseq reads in full. It manages some older files."""
_DECIMAL_COMMA = re.compile(r"(?<!\S)([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)(?!\S)")


def read_sequence(path: Path) -> pp.Sequence:
    try:
        text = _plain(decode(Path(path).read_bytes()))
    except OSError as error:
        raise KsteerError(f"cannot read {path}: {error.strerror or error}") from None
    version = re.search(r"^\[VERSION\]\nmajor (\d{1,3})\nminor (\d{1,3})", text, re.MULTILINE)
    if not version:
        raise KsteerError(f"{path} is not a readable Pulseq file: it has no [VERSION] section")
    _check_extensions(text, path)
    try:
        return _parsed(text)
    except Exception as error:  # pypulseq fails on a damaged file with whatever error comes first.
        if not _OLDEST <= (int(version[1]), int(version[2])) <= _NEWEST:
            raise KsteerError(
                f"{path} is in Pulseq format {version[1]}.{version[2]}, and pypulseq cannot read it; "
                "write it again in format 1.4 or 1.5"
            ) from None
        cause = f"{type(error).__name__} {one_line(str(error), 100)}"
        raise KsteerError(
            f"{path} is not a readable Pulseq file; it is cut short or damaged ({cause})"
        ) from None


def _plain(text: str) -> str:
    """ASCII with single spaces and decimal points, which pypulseq reads alike in every locale."""
    lines = (" ".join(line.split()) for line in re.split(r"\r*\n|\r", text))
    # pypulseq ends a section at a blank line, and takes a comment within one for data.
    text = "\n".join(line for line in lines if not line.startswith("#"))
    text = re.sub(r"\n+(?=\[|extension |shape_id )", "\n\n", re.sub(r"\n+", "\n", text))
    if not re.search(r"(?<!\S)[-+]?\d+\.\d+(?!\S)", text.partition("[BLOCKS]")[2]):
        text = _DECIMAL_COMMA.sub(r"\1.\2", text)
    return text.encode("ascii", "backslashreplace").decode() + "\n\n"


def _check_extensions(text: str, path: Path) -> None:
    for name, rows in re.findall(r"^extension (\w+) \d+\n((?:.+\n)*)", text, re.MULTILINE):
        if name not in _READABLE_EXTENSIONS:
            advice = "; write it with the gradients already rotated" if name == "ROTATIONS" else ""
            raise KsteerError(f"{path} uses the extension {name[:40]}, which pypulseq cannot read{advice}")
        labels = {row.split()[-1] for row in rows.splitlines()} if name.startswith("LABEL") else set()
        if unknown := sorted(labels - set(get_supported_labels())):
            raise KsteerError(
                f"{path} uses the label {one_line(', '.join(unknown), 60)}, which pypulseq does not know"
            )


def _parsed(text: str) -> pp.Sequence:
    sequence = pp.Sequence()
    with (
        tempfile.NamedTemporaryFile("w", encoding="ascii") as plain,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        print(text, file=plain, flush=True)
        sequence.read(plain.name, detect_rf_use=True)
        for index in sequence.block_events:  # An event that a block lacks shows only here.
            sequence.get_block(index)
    return sequence
