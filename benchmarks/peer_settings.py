"""Each peer's best settings for each case. `python -m benchmarks.peer_settings` finds them again.

The search may see the truth, which ksteer never does. It takes the prior and weight with the least error
after 100 iterations, and then the fewest iterations that stay within 2% of that error.
"""

import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, line_cases, scored_cases
from benchmarks.peers import Prior, run_bart, run_sigpy
from benchmarks.support import Cost, best_prior
from ksteer_gadgets.algorithms.metrics import relative_error

BART = {
    "Real brain, 4 coils, R = 4": Prior("W", 0.0005, 70),
    "Real phantom, 4 coils, 32 spokes": Prior("T", 0.004, 50),
    "Head slice, 8 coils, R = 4": Prior("W", 0.0005, 100),
    "Shepp-Logan, 45 spokes": Prior("T", 0.004, 100),
}
SIGPY = {
    "Real brain, 4 coils, R = 4": Prior("W", 0.002, 50),
    "Head slice, 8 coils, R = 4": Prior("W", 0.001, 30),
}

_ITERATIONS = (20, 30, 50, 70, 100)

Peer = Callable[[Path, Case, Prior], tuple[np.ndarray, Cost]]


def search(peer: Peer, folder: Path, case: Case) -> Prior:
    @cache
    def error(kind: str, weight: float, iterations: int = _ITERATIONS[-1]) -> float:
        return relative_error(peer(folder, case, Prior(kind, weight, iterations))[0], np.asarray(case.truth))

    best = best_prior(error, 0.001 if case.trajectory is None else 0.004)
    enough = (count for count in _ITERATIONS[:-1] if error(*best, count) <= 1.02 * error(*best))
    return Prior(*best, next(enough, _ITERATIONS[-1]))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, peer, cases in (("BART", run_bart, scored_cases()), ("SIGPY", run_sigpy, line_cases())):
            for case in cases:
                print(f"{name}[{case.name!r}] = {search(peer, Path(folder), case)!r}", flush=True)


if __name__ == "__main__":
    main()
