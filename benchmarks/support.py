"""What all benchmarks share: the public data, BART as a peer, and tables."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

DATA_DIR = Path(os.environ.get("KSTEER_DATA", Path(__file__).parents[2] / "shared")) / "data"
OUTPUT_DIR = Path("bench-output")


@dataclass
class Cost:
    seconds: float
    peak_mb: float


def write_cfl(path: Path, array: np.ndarray) -> None:
    """Write BART's format. The array's axes are BART's dimensions, in order."""
    path.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    array.astype(np.complex64).T.tofile(path.with_suffix(".cfl"))


def read_cfl(path: Path) -> np.ndarray:
    """Read BART's format, without the axes of length one."""
    shape = [int(size) for size in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(shape, order="F").squeeze()


def run_processes(folder: Path, *commands: Sequence[str]) -> Cost:
    """Run commands one after another: their whole time, and the largest one's peak memory."""
    started_s, peak_mb = time.perf_counter(), 0.0
    for command in commands:
        # GNU time, because a child of this process would inherit its peak memory.
        timed = ["time", "-f", "%M", *command]
        done = subprocess.run(timed, cwd=folder, capture_output=True, text=True, check=True)
        peak_mb = max(peak_mb, int(done.stderr.splitlines()[-1]) / 1024)
    return Cost(time.perf_counter() - started_s, peak_mb)


def bart(folder: Path, *commands: str) -> Cost:
    """Run BART commands such as "ecalib -m1 kspace maps" in `folder`."""
    return run_processes(folder, *(["bart", *command.split()] for command in commands))


def best_weights(error: Callable[..., float], *weights: float) -> tuple[float, ...]:
    """Halve or double one weight at a time, for as long as `error(*weights)` falls by 0.1% or more."""
    error = cache(error)
    while True:
        nearby = [
            (*weights[:index], weight * factor, *weights[index + 1 :])
            for index, weight in enumerate(weights)
            for factor in (0.5, 2)
        ]
        best = min(nearby, key=lambda candidate: error(*candidate))
        if error(*best) > 0.999 * error(*weights):
            return weights
        weights = best


def best_prior(error: Callable[[str, float], float], weight: float) -> tuple[str, float]:
    """Wavelets (W) or total variation (T), whichever has less error at its best weight, and that weight."""
    candidates = [(kind, best_weights(partial(error, kind), weight)[0]) for kind in "WT"]
    return min(candidates, key=lambda candidate: error(*candidate))


def print_table(title: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print Markdown, ready for the manual."""
    print(f"\n### {title}\n")
    for row in (columns, ["---"] * len(columns), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )
