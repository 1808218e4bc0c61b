"""A scan's lines in the server's log, and in a file of its own."""

import contextlib
import logging
import time
from pathlib import Path

log = logging.getLogger("ksteer")


class ScanLog:
    def __init__(self, name: str, folder: str) -> None:
        self._name = name
        self._path = Path(folder) / f"{name}.log" if folder else None

    def __call__(self, text: str) -> None:
        level = {"ERROR": logging.ERROR, "WARNING": logging.WARNING}.get(text.partition(":")[0], logging.INFO)
        log.log(level, "scan %s: %s", self._name, text)
        if self._path:
            # A full disk must not stop the scan, and standard error still has the line.
            with contextlib.suppress(OSError), self._path.open("a", encoding="utf-8") as file:
                file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")
