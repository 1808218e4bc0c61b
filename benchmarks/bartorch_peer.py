"""BART in one warm process. Runs in bartorch's own environment, once for each line on standard input."""

import sys
import time

import numpy as np
import torch
from bartorch import apps, priors, tools

SIZE = 256


def reconstruct(data: torch.Tensor, trajectory: np.ndarray, prior: object, iterations: int) -> torch.Tensor:
    if not trajectory.size:
        kspace = data[:, None]
        return apps.pics(kspace, tools.ecalib(kspace, maps=1), regularizers=prior, maxiter=iterations)
    path = torch.from_numpy(np.dstack([trajectory * SIZE, 0 * trajectory[..., 0]]))
    if len(data) == 1:
        maps = torch.ones((1, 1, SIZE, SIZE), dtype=torch.complex64)
    else:
        maps = apps.nlinv_maps(data, path, shape=(SIZE, SIZE))
    return apps.pics(data, maps, traj=path, regularizers=prior, maxiter=iterations)


if __name__ == "__main__":
    for line in sys.stdin:
        given = np.load(line.strip())
        data, trajectory = torch.from_numpy(given["data"]), given["trajectory"]
        kind = priors.TotalVariation if given["kind"] == "T" else priors.Wavelet
        started_s = time.perf_counter()
        image = reconstruct(
            data, trajectory, kind((-1, -2), float(given["weight"])), int(given["iterations"])
        )
        seconds = time.perf_counter() - started_s
        np.save(line.strip() + ".npy", image.numpy().squeeze())
        print("seconds", seconds, flush=True)
