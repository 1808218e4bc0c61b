"""Kernels that are written once, and run on NumPy until there is enough work to repay loading numba.

A kernel loops over `lanes`. For NumPy that is one pass with a slice as the index; for numba, a `range`.
"""

import contextlib
import importlib
import sys
from collections.abc import Callable
from functools import cached_property, partial
from types import FunctionType
from typing import Any

import numpy as np

from ksteer_gadgets.cache import cache_dir

# Over this many pixels times solver steps, NumPy loses about the time that numba takes to load.
_PIXELS_WORTH_LOADING = 100 * 256**2
_LEAST_PIXELS = 200**2
"""A smaller step loses as much as this one, to the overhead of NumPy's calls."""
_pixels_done = 0

summed: Callable[[Any], Any] = np.sum


def lanes(*bounds: Any) -> tuple[Any]:
    return (slice(*bounds),)


def is_compiling() -> bool:
    """Whether kernels run on numba, as they do in a server from the start."""
    return "numba" in sys.modules


def free_pixels(pixels: int) -> int:
    """Of a kernel's work, what threads can share. On NumPy they would lose more in waiting for the GIL."""
    return pixels if is_compiling() else 0


def start_compiling(pixels: int = _PIXELS_WORTH_LOADING) -> None:
    """Switch to numba: at once, or when the `pixels` of solver steps add up to enough."""
    global _pixels_done
    _pixels_done += max(pixels, _LEAST_PIXELS)
    if _pixels_done >= _PIXELS_WORTH_LOADING and not is_compiling():
        importlib.import_module("numba")


def compiled(function: Callable[..., Any], fastmath: bool = True) -> Callable[..., Any]:
    """Releases the GIL. It is cached where numba chooses, or else in ksteer's folder, or not at all."""
    import numba

    jit = partial(numba.njit, nogil=True, fastmath=fastmath, error_model="numpy")
    for _ in range(2):
        with contextlib.suppress(RuntimeError):  # There is no writable folder.
            return jit(cache=True)(function)
        numba.config.CACHE_DIR = str(cache_dir() / "numba")  # type: ignore[attr-defined]
    return jit()(function)


class Fused:
    """Decorates a kernel, which may call others. Compiled, it releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.chosen(*arguments)

    @property
    def chosen(self) -> Callable[..., Any]:
        return self._compiled if is_compiling() else self._function

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        code, names = self._function.__code__, self._function.__globals__
        called = {name: names[name]._compiled for name in code.co_names if isinstance(names.get(name), Fused)}
        function = FunctionType(code, names | called | {"lanes": range, "summed": np.float32})
        return compiled(function)
