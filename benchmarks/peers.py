"""BART and SigPy on a `Case`. Each gives its image and what it cost."""

import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases import SHAPE, Case
from benchmarks.support import Cost, bart, read_cfl, run_processes, write_cfl
from ksteer_gadgets.algorithms.fourier import resize_centred


class Prior(NamedTuple):
    kind: str
    """W for l1 wavelets, T for total variation."""
    weight: float
    iterations: int

    def __str__(self) -> str:
        return f"{'TV' if self.kind == 'T' else 'wavelets'} {self.weight:g}, {self.iterations} iterations"


def run_bart(folder: Path, case: Case, prior: Prior | None) -> tuple[np.ndarray, Cost]:
    """`pics`, or `nlinv` if there is no prior. Estimating sensitivities counts towards the time."""
    command = f"pics -S -i {prior.iterations} -R {prior.kind}:3:0:{prior.weight}" if prior else "nlinv"
    if case.trajectory is None:
        write_cfl(folder / "data", case.data.T[:, :, None])
        cost = bart(folder, "ecalib -m1 data maps", f"{command} data maps image")
        return read_cfl(folder / "image").T, cost
    write_cfl(folder / "data", case.data.T[None])
    write_cfl(folder / "path", np.dstack([case.trajectory * SHAPE[0], 0 * case.trajectory[..., 0]]).T)
    if prior is None:
        cost = bart(folder, f"{command} -t path data image")
    elif len(case.data) == 1:
        write_cfl(folder / "maps", np.ones(SHAPE))
        cost = bart(folder, f"{command} -e -t path data maps image")
    else:
        calibration = (
            "nufft -i -d 24:24:1 -t path data low",
            "fft -u 3 low centre",
            "resize -c 0 256 1 256 centre grid",
        )
        cost = bart(folder, *calibration, "ecalib -m1 grid maps", f"{command} -e -t path data maps image")
    return resize_centred(read_cfl(folder / "image").T, SHAPE), cost


def save_problem(path: Path, case: Case, prior: Prior) -> None:
    """For a peer in another process."""
    trajectory = np.zeros(0) if case.trajectory is None else case.trajectory
    np.savez(path, data=case.data.astype(np.complex64), trajectory=trajectory, **prior._asdict())


def run_sigpy(folder: Path, case: Case, prior: Prior) -> tuple[np.ndarray, Cost]:
    """Cartesian SENSE with the prior, in a process of its own. The time leaves out imports and compilation.

    On spokes, SigPy is far from converged after 100 iterations, so it would be no fair peer.
    """
    save_problem(folder / "sigpy.npz", case, prior)
    root = str(Path(__file__).parents[1])
    cost = run_processes(folder, ["env", f"PYTHONPATH={root}", sys.executable, "-m", "benchmarks.peers"])
    result = np.load(folder / "sigpy-result.npz")
    return result["image"], Cost(float(result["seconds"]), cost.peak_mb)


def _sigpy(data: np.ndarray, prior: Prior) -> np.ndarray:
    from sigpy.mri import app

    data = data / np.abs(data).max() * 50
    maps = app.EspiritCalib(data, show_pbar=False, max_iter=1 if prior.iterations == 1 else 30).run()
    method = app.TotalVariationRecon if prior.kind == "T" else app.L1WaveletRecon
    return method(data, maps, prior.weight, show_pbar=False, max_iter=prior.iterations).run()


if __name__ == "__main__":
    given = np.load("sigpy.npz")
    asked = Prior(*(given[name].item() for name in Prior._fields))
    _sigpy(given["data"], asked._replace(iterations=1))
    started_s = time.perf_counter()
    image = _sigpy(given["data"], asked)
    np.savez("sigpy-result.npz", image=image, seconds=time.perf_counter() - started_s)
