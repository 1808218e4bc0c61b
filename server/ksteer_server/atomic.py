"""Output that appears whole or not at all, and never replaces a file unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ksteer_gadgets.errors import KsteerError


def refuse_existing(path: Path, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise KsteerError(f"{path} exists; give --force to replace it")


@contextmanager
def atomic_output(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same name, to be filled as a file or a folder."""
    refuse_existing(path, overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".ksteer-", dir=path.parent))
    except OSError as error:
        raise KsteerError(f"cannot write {path}: {error.strerror}") from None
    try:
        partial = scratch / path.name
        yield partial
        if partial.exists():
            _put_in_place(partial, path, overwrite)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _put_in_place(partial: Path, path: Path, overwrite: bool) -> None:
    if partial.is_file():
        with partial.open("rb") as written:
            os.fsync(written.fileno())
    # Another run may have made the file since the first check.
    refuse_existing(path, overwrite)
    if path.is_dir() and any(entry.suffix != ".dcm" or entry.is_dir() for entry in path.iterdir()):
        raise KsteerError(f"{path} is a folder with other files in it, and is not replaced")
    if path.is_dir() or (partial.is_dir() and path.exists()):
        path.rename(partial.with_name(f"replaced-{path.name}"))
    partial.replace(path)
