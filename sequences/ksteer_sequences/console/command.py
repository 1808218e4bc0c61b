"""Runs the user's command, which plays one Pulseq file on their console and saves the samples."""

import contextlib
import os
import shlex
import signal
import subprocess
from pathlib import Path

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.text import one_line

_GRACE_S = 3.0
"""For a command that is told to end, so that it can halt its console."""
_QUOTED_BYTES = 300


def command_words(command: str) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise KsteerError(f"--play cannot be split into words: {error}") from None
    if not words:
        raise KsteerError("--play needs a command")
    return words


def play_file(
    words: list[str], part: Path, shape: tuple[int, int | None, int], timeout_s: float
) -> np.ndarray:
    """Samples of this `shape`: (readout, coil, sample), with None for any number of coils."""
    saved, log = part.with_name("out.npy"), part.with_name("command.log")
    try:
        with log.open("wb") as output:
            process = subprocess.Popen(
                [*words, part, saved],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
    except OSError as error:
        raise KsteerError(f"cannot start {words[0]!r}: {error.strerror}") from None
    try:
        status = process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        raise KsteerError(
            f"the command was killed after {timeout_s:.1f} s (see --play-timeout){_last_words(log)}"
        ) from None
    finally:
        if process.returncode != 0:
            _end_group(process)
    if status:
        ending = f"exit status {status}" if status > 0 else f"signal {-status}"
        raise KsteerError(f"the command ended with {ending}{_last_words(log)}")
    return _checked(saved, shape)


def _end_group(process: subprocess.Popen) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
            process.wait(_GRACE_S)


def _last_words(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _QUOTED_BYTES, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return f": {one_line(lines[-1])}" if lines else ""


def _checked(saved: Path, shape: tuple[int, int | None, int]) -> np.ndarray:
    try:
        found = np.lib.format.open_memmap(saved, "r")
    except FileNotFoundError:
        raise KsteerError("the command saved nothing under its last argument") from None
    except (OSError, ValueError, EOFError):
        raise KsteerError("what the command saved is not a whole .npy array of numbers") from None
    if found.dtype.kind != "c":
        raise KsteerError(f"the command saved {found.dtype} samples, which must be complex")
    readouts, coils, length = shape
    if found.ndim != 3 or not found.size or found.shape != (readouts, coils or found.shape[1], length):
        raise KsteerError(
            f"the command saved the shape {found.shape}, but (readout, coil, sample) "
            f"must be ({readouts}, {coils or 'any'}, {length})"
        )
    with np.errstate(over="ignore"):
        samples = np.array(found, np.complex64)
    if not np.isfinite(samples).all():
        raise KsteerError("the command saved samples that are NaN or infinite")
    return samples
