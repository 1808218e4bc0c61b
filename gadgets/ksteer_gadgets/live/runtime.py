"""Process and thread tuning that keeps the planner prompt while a reconstruction runs."""

import contextlib
import os
import sys
import threading

_SWITCH_INTERVAL_S = 1e-4
_NICENESS = 10


def tune_process() -> None:
    """Hand the GIL over quickly, and keep BLAS's spinning threads off the cores."""
    from threadpoolctl import threadpool_limits

    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    threadpool_limits(1)


def lower_thread_priority() -> None:
    """On Linux, priority is per thread, and threads started from this one inherit it."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            thread = threading.get_native_id()
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + _NICENESS)
