"""Running a stepwise solver up to a count or a deadline."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.parallel import one_blas_thread

# Even a late frame gets these, so that it shows its own data and not the frame before.
_FEWEST_STEPS = 4


@dataclass(frozen=True)
class Outcome:
    image: np.ndarray
    """([frame,] y, x)."""
    iterations: int = 0
    cut_short: bool = False
    """Whether the deadline ended the iteration."""


def run_steps(
    steps: Iterable[np.ndarray], start: np.ndarray, limit: int, deadline_s: float | None = None
) -> Outcome:
    """The last of at most `limit` steps. `deadline_s` is a value of `time.monotonic()`."""
    outcome = Outcome(start)
    with one_blas_thread():
        for count, image in enumerate(steps, 1):
            late = deadline_s is not None and _FEWEST_STEPS <= count < limit and time.monotonic() > deadline_s
            outcome = Outcome(image, count, late)
            if late or count >= limit:
                break
    return outcome
