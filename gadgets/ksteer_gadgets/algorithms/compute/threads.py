"""One small thread pool for kernels that release the GIL.

OpenMP and numba's own pool spin while idle, which would hold up the planner and other scans.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from operator import call
from queue import SimpleQueue
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
# Below this many pixels of work, waking a thread costs more than it saves.
_PIXELS_WORTH_A_THREAD = 30_000
# A few complex arrays of this size fit a core's own cache.
_PIXELS_PER_BLOCK = 16_384

_local = threading.local()
_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


@cache
def thread_count() -> int:
    """`KSTEER_THREADS`, or the cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(os.environ.get("KSTEER_THREADS", min(cores, _MOST_THREADS))))


class _Task(Generic[Item, Result]):
    """Run by whichever thread claims it first. `concurrent.futures` would add 10% to a small iteration."""

    __slots__ = ("_done", "_error", "_function", "_item", "_result", "_unclaimed")

    def __init__(self, function: Callable[[Item], Result], item: Item) -> None:
        self._function, self._item = function, item
        self._unclaimed, self._done = threading.Lock(), threading.Lock()
        self._error: BaseException | None = None
        self._done.acquire()

    def run_unless_claimed(self) -> None:
        if self._unclaimed.acquire(blocking=False):
            was_in_task, _local.in_task = getattr(_local, "in_task", False), True
            try:
                self._result = self._function(self._item)
            except BaseException as error:
                self._error = error
            _local.in_task = was_in_task
            del self._function, self._item
            self._done.release()

    def wait(self) -> None:
        self._done.acquire()

    @property
    def is_done(self) -> bool:
        return not self._done.locked()

    def result(self) -> Result:
        if self._error:
            raise self._error
        return self._result


@cache
def _pool() -> SimpleQueue[_Task]:
    tasks: SimpleQueue[_Task] = SimpleQueue()

    def work() -> None:
        while True:
            tasks.get().run_unless_claimed()

    for _ in range(max(1, thread_count() - 1)):
        threading.Thread(target=work, name="ksteer-kernel", daemon=True).start()
    return tasks


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread while any of ours is inside, since its idle threads would spin."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def split(count: int, pixels: int) -> list[slice]:
    """Divide `range(count)` among the threads, unless the `pixels` of work are few or already divided."""
    is_divisible = pixels >= _PIXELS_WORTH_A_THREAD and not getattr(_local, "in_task", False)
    return even_parts(count, thread_count() if is_divisible else 1)


def cache_blocks(count: int, pixels: int) -> list[slice]:
    """Divide `range(count)`, which stands for so many `pixels`, into blocks that fit the cache."""
    # A power of two mostly gives equal blocks, which share their buffers.
    return even_parts(count, 2 ** (pixels // _PIXELS_PER_BLOCK).bit_length() // 2)


@lru_cache(maxsize=256)
def even_parts(count: int, parts: int) -> list[slice]:
    parts = max(1, min(count, parts))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def for_each(function: Callable[[Item], object], items: Sequence[Item], pixels: int) -> None:
    """Call `function` on every item, on as many threads as the `pixels` of work justify."""
    run_parallel(lambda part: list(map(function, items[part])), split(len(items), pixels))


def run_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over `items`, the caller taking the first and any that no thread has started."""
    if len(items) == 1:
        return [function(items[0])]
    tasks = [_Task(function, item) for item in items]
    for task in tasks[1:]:
        _pool().put(task)
    for task in tasks:
        task.run_unless_claimed()
    # All must end before a failure is raised, since they share buffers that the caller may reuse.
    for task in tasks:
        task.wait()
    return [task.result() for task in tasks]


class Overlapped(Generic[Result]):
    """Whole jobs that run side by side while the caller prepares the next. Results keep their order."""

    def __init__(self) -> None:
        self._tasks: deque[_Task[Callable[[], Result], Result]] = deque()

    def add(self, job: Callable[[], Result], *, is_last: bool) -> Iterator[Result]:
        """The results that are due: all of them after the last job. A lone job keeps all threads."""
        if (is_last and not self._tasks) or thread_count() == 1:
            yield job()
            return
        self._tasks.append(_Task(call, one_blas_thread()(job)))
        _pool().put(self._tasks[-1])
        while len(self._tasks) > (0 if is_last else 2 * thread_count()):
            tasks, self._tasks = self._tasks, deque()
            for task in tasks:
                if not tasks[0].is_done:
                    task.run_unless_claimed()
            tasks[0].wait()
            # A failure leaves no jobs behind.
            result, self._tasks = tasks.popleft().result(), tasks
            yield result
