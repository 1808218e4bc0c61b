"""One small thread pool for kernels that release the GIL.

OpenMP and numba's own pool spin while idle, which would hold up the planner and other scans.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8


@cache
def thread_count() -> int:
    """`KSTEER_THREADS`, or the cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(os.environ.get("KSTEER_THREADS", min(cores, _MOST_THREADS))))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="ksteer-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def split(count: int) -> list[slice]:
    """Divide `range(count)` into one contiguous part per thread."""
    parts = max(1, min(count, thread_count()))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def run_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over `items`, the caller taking the first and any that no thread has started."""
    first, *others = items
    futures = [_pool().submit(function, item) for item in others]
    try:
        results = [function(first)]
        for item, future in zip(others, futures, strict=True):
            results.append(function(item) if future.cancel() else future.result())
        return results
    except BaseException:
        # The items share buffers that the caller may reuse.
        wait([future for future in futures if not future.cancel()])
        raise
