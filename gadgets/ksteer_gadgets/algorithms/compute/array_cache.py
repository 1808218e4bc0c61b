"""A bounded cache for results that depend on an array's contents, such as a trajectory's."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

# Enough for a rotating pattern to come round again, while one that never repeats soon stops adding memory.
_MOST_ENTRIES = 16

Result = TypeVar("Result", bound=Any)


class ArrayCache(Generic[Result]):
    """Keeps the most recently used results within a budget for their `nbytes`. Safe between threads."""

    def __init__(self, budget_bytes: int) -> None:
        self._budget_bytes = budget_bytes
        self._held_bytes = 0
        self._entries: OrderedDict[Hashable, Result] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, source: np.ndarray, options: Hashable, compute: Callable[[], Result]) -> Result:
        digest = hashlib.sha1(np.ascontiguousarray(source).data, usedforsecurity=False).digest()
        key = (digest, source.shape, source.dtype.str, options)
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        result = compute()
        with self._lock:
            if key not in self._entries:
                self._entries[key] = result
                self._held_bytes += result.nbytes
            while self._held_bytes > self._budget_bytes or len(self._entries) > _MOST_ENTRIES:
                self._held_bytes -= self._entries.popitem(last=False)[1].nbytes
        return result
