"""Planned FFTW transforms on reused buffers, with the plans' wisdom kept between runs."""

import contextlib
import os
import threading
from collections.abc import Callable

import numpy as np

from ksteer_gadgets.cache import cache_dir
from ksteer_gadgets.deferred import deferred_init

# The package itself would load SciPy and Dask.
with deferred_init("pyfftw"):
    from pyfftw import pyfftw

_PLANNING_LIMIT_S = 0.25
_planner_lock = threading.Lock()


def plan_fft(
    source: np.ndarray, target: np.ndarray, inverse: bool, measure: bool, axes: tuple[int, ...] = (-1,)
) -> Callable[[], None]:
    """An unnormalised, uncentred transform along `axes`, which frees the GIL.

    To `measure` finds a quicker plan, takes time once per machine, and may overwrite both arrays.
    """

    def plan(*flags: str) -> Callable[[], None]:
        direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
        return pyfftw.FFTW(source, target, axes, direction, flags, 1, _PLANNING_LIMIT_S).execute

    with _planner_lock:
        if not measure:
            return plan("FFTW_ESTIMATE")
        for _ in range(2):
            with contextlib.suppress(RuntimeError):
                return plan("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
            # Another process may have measured it meanwhile.
            _load_wisdom()
        measured = plan("FFTW_MEASURE")
        _save_wisdom()
        return measured


def _load_wisdom() -> None:
    with contextlib.suppress(OSError):
        pyfftw.import_wisdom((b"", (cache_dir() / "fftw-wisdom").read_bytes(), b""))


def _save_wisdom() -> None:
    with contextlib.suppress(OSError):
        cache_dir().mkdir(parents=True, exist_ok=True)
        partial = cache_dir() / f"fftw-wisdom.{os.getpid()}"
        partial.write_bytes(pyfftw.export_wisdom()[1])
        partial.replace(cache_dir() / "fftw-wisdom")
