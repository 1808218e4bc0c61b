"""ksteer's functions beside BART as a library, each in one warm process, taking turns."""

import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import peer_settings
from benchmarks.cases import SHAPE, Case, scored_cases
from benchmarks.peers import save_problem
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.compute.fused import start_compiling
from ksteer_gadgets.algorithms.focuss import focuss
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.pocs import pocs

_ROUNDS, _RUNS_PER_ROUND = 5, 3


def _ours(case: Case) -> tuple[np.ndarray, float]:
    mask, started_s = case.data.any(axis=0), time.perf_counter()
    image = pocs(case.data, mask) if case.trajectory is None else focuss(case.data, case.trajectory, SHAPE)
    return image, time.perf_counter() - started_s


def _race(peer: subprocess.Popen, path: Path, case: Case) -> tuple[object, ...]:
    assert peer.stdin and peer.stdout and case.truth is not None
    prior = peer_settings.BART[case.name]
    save_problem(path, case, prior)
    rounds = []
    for _ in range(1 + _ROUNDS):
        print(path, file=peer.stdin, flush=True)
        peer_s = float(next(line for line in peer.stdout if line.startswith("seconds")).split()[1])
        # BART's idle threads spin for a moment.
        time.sleep(0.3)
        runs = [_ours(case) for _ in range(_RUNS_PER_ROUND)]
        rounds.append((statistics.median(seconds for _, seconds in runs), peer_s))
    ours_s, peer_s = np.median(rounds[1:], axis=0)
    errors = (f"{relative_error(image, case.truth):.3f}" for image in (runs[0][0], np.load(f"{path}.npy")))
    times = f"{ours_s:.3g} / {peer_s:.3g}"
    return f"`{case.chain}`: {case.name}", " / ".join(errors), times, f"{peer_s / ours_s:.1f}", prior


def main() -> None:
    if not (python := os.environ.get("KSTEER_BARTORCH_PYTHON")):
        print("\nSkipped bartorch: set KSTEER_BARTORCH_PYTHON to a Python that has `bartorch[mkl]`.")
        return
    start_compiling()
    command = [python, "-P", str(Path(__file__).with_name("bartorch_peer.py"))]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer,
    ):
        rows = [_race(peer, Path(folder, "case.npz"), case) for case in scored_cases()]
    columns = ("Case", "Error", "Time, s", "Times faster", "BART's setting")
    print_table("In one warm process: ksteer / bartorch", columns, rows)


if __name__ == "__main__":
    main()
