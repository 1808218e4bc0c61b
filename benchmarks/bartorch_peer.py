"""BART in one warm process. Runs in bartorch's own environment, once for each line on standard input."""

import sys
import time

import numpy as np
import torch
from bartorch import apps, priors, tools


def reconstruct(data: torch.Tensor, trajectory: np.ndarray) -> torch.Tensor:
    if not trajectory.size:
        kspace = data[:, None]
        wavelets = priors.Wavelet((-1, -2), 0.003)
        return apps.pics(kspace, tools.ecalib(kspace, maps=1), regularizers=wavelets, maxiter=50)
    size = data.shape[-1]
    path = torch.from_numpy(np.dstack([trajectory * size, 0 * trajectory[..., 0]]))
    maps = torch.ones((1, 1, size, size), dtype=torch.complex64)
    return apps.pics(data, maps, traj=path, regularizers=priors.TotalVariation((-1, -2), 0.005), maxiter=100)


if __name__ == "__main__":
    for line in sys.stdin:
        given = np.load(line.strip())
        data, trajectory = torch.from_numpy(given["data"]), given["trajectory"]
        started_s = time.perf_counter()
        image = reconstruct(data, trajectory)
        seconds = time.perf_counter() - started_s
        np.save(line.strip() + ".npy", image.numpy().squeeze())
        print("seconds", seconds, flush=True)
