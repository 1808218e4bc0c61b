"""Records a connection's bytes before they are parsed, so that whatever happens next they can be replayed."""

import contextlib
import os
import threading
from pathlib import Path


class Journal:
    """Unbuffered, so that a killed process loses nothing. A failure ends the journal, never the scan."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.failure: str | None = None
        self._descriptor: int | None = None

    def write(self, received: memoryview) -> None:
        if self.failure:
            return
        try:
            if self._descriptor is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            while received:
                received = received[os.write(self._descriptor, received) :]
        except OSError as error:
            self.failure = f"raw data is no longer being saved: {error.strerror}"

    def close(self, *, keep: bool) -> None:
        """Syncs in the background, so that the next scan need not wait for the disk."""
        if self._descriptor is None:
            return
        if not keep:
            with contextlib.suppress(OSError):
                self.path.unlink()
        threading.Thread(target=_sync_and_close, args=(self._descriptor,)).start()


def _sync_and_close(descriptor: int) -> None:
    with contextlib.suppress(OSError):
        os.fsync(descriptor)
    os.close(descriptor)
