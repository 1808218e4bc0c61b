"""The bounded queue between the thread that reads and the one that reconstructs."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import Any

from ksteer_gadgets.prepare.parts import RawFrame

_OVERHEAD_BYTES = 1024


def _size(message: Any) -> int:
    parts = (*message.imaging, *message.calibration) if isinstance(message, RawFrame) else (message,)
    return sum(getattr(getattr(part, "data", None), "nbytes", 0) + _OVERHEAD_BYTES for part in parts)


class Backlog:
    """`put` waits while the queue holds `capacity_bytes`, which stops reading and so slows the sender."""

    def __init__(self, capacity_bytes: int) -> None:
        self._room = capacity_bytes
        self._items: deque[tuple[Any, int]] = deque()
        self._changed = threading.Condition()
        self._is_closed = False

    def put(self, message: Any) -> None:
        size = _size(message)
        with self._changed:
            self._changed.wait_for(lambda: self._room > 0 or self._is_closed)
            if not self._is_closed:
                self._items.append((message, size))
                self._room -= size
                self._changed.notify_all()

    def close(self) -> None:
        """Take no more. What is queued can still be had."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Any]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._is_closed)
                if not self._items:
                    return
                message, size = self._items.popleft()
                self._room += size
                self._changed.notify_all()
            yield message
