"""BART and SigPy on a `Case`. Each gives its image and what it cost."""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import SHAPE, Case
from benchmarks.support import Cost, bart, read_cfl, run_processes, write_cfl


def run_bart(folder: Path, case: Case, command: str) -> tuple[np.ndarray, Cost]:
    """`command` is "pics ..." or "nlinv ...". Estimating sensitivities counts towards the time."""
    if case.trajectory is None:
        write_cfl(folder / "data", case.data.T[:, :, None])
        cost = bart(folder, "ecalib -m1 data maps", f"{command} data maps image")
        return read_cfl(folder / "image").T, cost
    write_cfl(folder / "data", case.data.T[None])
    write_cfl(folder / "path", np.dstack([case.trajectory * SHAPE[0], 0 * case.trajectory[..., 0]]).T)
    if command.startswith("nlinv"):
        cost = bart(folder, f"{command} -t path data image")
    elif len(case.data) == 1:
        write_cfl(folder / "maps", np.ones(SHAPE))
        cost = bart(folder, f"{command} -t path data maps image")
    else:
        calibration = (
            "nufft -i -d 24:24:1 -t path data low",
            "fft -u 3 low centre",
            "resize -c 0 256 1 256 centre grid",
        )
        cost = bart(folder, *calibration, "ecalib -m1 grid maps", f"{command} -t path data maps image")
    return read_cfl(folder / "image").T, cost


def run_sigpy(folder: Path, case: Case, weight: float) -> tuple[np.ndarray, Cost]:
    """L1-wavelet SENSE in a process of its own. The time leaves out imports and compilation."""
    path = np.zeros(0) if case.trajectory is None else case.trajectory
    np.savez(folder / "sigpy.npz", data=case.data, trajectory=path, weight=weight)
    root = str(Path(__file__).parents[1])
    cost = run_processes(folder, ["env", f"PYTHONPATH={root}", sys.executable, "-m", "benchmarks.peers"])
    result = np.load(folder / "sigpy-result.npz")
    return result["image"], Cost(float(result["seconds"]), cost.peak_mb)


def _sigpy(data: np.ndarray, trajectory: np.ndarray, weight: float, iterations: int) -> np.ndarray:
    from sigpy.mri import app

    data = (data / np.abs(data).max() * 50).astype(np.complex64)
    options = {"show_pbar": False, "max_iter": iterations}
    if not trajectory.size:
        maps = app.EspiritCalib(data, show_pbar=False, max_iter=min(iterations, 30)).run()
        return app.L1WaveletRecon(data, maps, weight, **options).run()
    coordinates = trajectory[..., ::-1] * SHAPE[0]
    if len(data) == 1:
        maps = np.ones((1, *SHAPE), np.complex64)
    else:
        maps = app.JsenseRecon(
            data, coord=coordinates, img_shape=SHAPE, show_pbar=False, max_iter=min(iterations, 10)
        ).run()
    return app.L1WaveletRecon(data, maps, weight, coord=coordinates, **options).run()


if __name__ == "__main__":
    given = np.load("sigpy.npz")
    problem = (given["data"], given["trajectory"], float(given["weight"]))
    _sigpy(*problem, iterations=1)
    started_s = time.perf_counter()
    image = _sigpy(*problem, iterations=100 if given["trajectory"].size else 50)
    np.savez("sigpy-result.npz", image=image, seconds=time.perf_counter() - started_s)
