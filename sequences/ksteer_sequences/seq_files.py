"""Reads Pulseq files as people save them, and names what pypulseq cannot read."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pypulseq as pp
from pypulseq.supported_labels_rf_use import get_supported_labels

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.text import decode, one_line, read_bounded
from ksteer_sequences.pulseq.definitions import NAME_PREFIX

_READABLE_EXTENSIONS = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS")
_OLDEST, _NEWEST = (1, 4), (1, 5)
"""The formats that pypulseq reads in full. It manages some older files."""
_LARGEST_FILE_MB = 64
_MOST_EVENT_SAMPLES = 1_000_000
_MOST_CACHED_SAMPLES, _BLOCK_OVERHEAD_SAMPLES = 10_000_000, 200
_COUNT = r"\+?(\d+\.?\d*(?:[eE]\+?\d+)?)"
_DECIMAL_COMMA = re.compile(r"(?<!\S)([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)(?!\S)")


def read_sequence(path: Path) -> pp.Sequence:
    text = _plain(decode(read_bounded(Path(path), _LARGEST_FILE_MB)))
    version = re.search(r"^\[VERSION\]\nmajor (\d{1,3})\nminor (\d{1,3})", text, re.MULTILINE)
    if not version:
        raise KsteerError(f"{path} is not a readable Pulseq file: it has no [VERSION] section")
    _check_extensions(text, path)
    _check_sizes(text, path)
    try:
        return _parsed(text, states_uses=(int(version[1]), int(version[2])) >= (1, 5))
    except MemoryError:
        raise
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


def _check_sizes(text: str, path: Path) -> None:
    """A few bytes can declare an event that would fill the memory."""
    adcs = text.partition("\n[ADC]\n")[2].partition("\n\n")[0]
    sizes = {
        "an ADC event": re.findall(rf"(?m)^\S+ {_COUNT}", adcs),
        "a shape": re.findall(rf"\nnum_samples {_COUNT}", text),
    }
    for kind, counts in sizes.items():
        if (count := max(map(float, counts), default=0)) > _MOST_EVENT_SAMPLES:
            raise KsteerError(
                f"{path} has {kind} of {count:.0f} samples, over the limit of {_MOST_EVENT_SAMPLES}"
            )


def _parsed(text: str, states_uses: bool) -> pp.Sequence:
    sequence = pp.Sequence(use_block_cache=False)
    with (
        tempfile.NamedTemporaryFile("w", encoding="ascii") as plain,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        print(text, file=plain, flush=True)
        sequence.read(plain.name, detect_rf_use=False)
        if not states_uses:
            _tell_uses(sequence)
        # The cache saves time, but keeps a copy of its waveforms for every block.
        longest = max(
            [_BLOCK_OVERHEAD_SAMPLES, *(shape[0] for shape in sequence.shape_library.data.values())]
        )
        sequence.use_block_cache = len(sequence.block_events) * longest < _MOST_CACHED_SAMPLES
        for index in sequence.block_events:  # An event that a block lacks shows only here.
            sequence.get_block(index)
    return sequence


def _tell_uses(sequence: pp.Sequence) -> None:
    """Before format 1.5, a file does not say which pulses excite.

    pypulseq takes those up to 90°. That stands, but where there are none, the smallest pulses excite.
    """
    library, flips_deg = sequence.rf_library, {}
    for number, values in library.data.items():
        pulse = sequence.rf_from_lib_data(values)
        flip_deg = 360 * abs(np.sum(pulse.signal[:-1] * np.diff(pulse.t)))
        offset_ppm = 1e6 * pulse.freq_offset / (sequence.system.B0 * sequence.system.gamma)
        if flip_deg > 90.01 and pulse.shape_dur > 6e-3 and -3.5 <= offset_ppm <= -3.4:
            library.type[number] = "s"  # Fat saturation.
        else:
            flips_deg[number] = flip_deg
    largest_deg = max(90.01, 1.001 * min(flips_deg.values(), default=0))
    library.type |= {number: "e" if flip <= largest_deg else "r" for number, flip in flips_deg.items()}
    if sequence.definitions.get("Name") == f"{NAME_PREFIX}radial-se":
        # Its excitation may be 180° too, and differs from the refocusing pulse only in phase.
        played = [events[1] for events in sequence.block_events.values() if events[1]]
        library.type |= dict(zip(played[:2], "er", strict=False))
