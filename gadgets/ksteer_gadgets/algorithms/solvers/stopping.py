"""Running a stepwise solver up to a count or a deadline."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import start_compiling
from ksteer_gadgets.algorithms.compute.threads import one_blas_thread


@dataclass(frozen=True)
class Outcome:
    image: np.ndarray
    iterations: int = 0
    cut_short: bool = False
    """Whether the deadline ended the iteration."""
    maps: np.ndarray | None = None
    """(virtual coil, *spatial): the sensitivities that the image's phase is relative to."""
    mixing: np.ndarray | None = None
    """(virtual coil, coil), if the solver compressed the coils."""


def run_steps(
    steps: Iterable[np.ndarray],
    start: np.ndarray,
    limit: int,
    deadline_s: float | None = None,
    fewest: int = 1,
) -> Outcome:
    """Run at most `limit` steps; past `deadline_s`, a value of `time.monotonic()`, stop after `fewest`."""
    outcome = Outcome(start)
    with one_blas_thread():
        for count, image in enumerate(steps, 1):
            late = deadline_s is not None and fewest <= count < limit and time.monotonic() > deadline_s
            outcome = Outcome(image, count, late)
            if late or count >= limit:
                break
            start_compiling(image.size)
    return outcome
