"""Runs the live methods once on made-up data, so that kernels and FFT plans are ready before a scan."""

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import start_compiling
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header, trajectory_readouts
from ksteer_sequences.phantoms import coil_sensitivities, shepp_logan

_COMMON_SIZES = (128, 256)
_SPOKES = 32


def warm_up(chain: str = "default", sizes: tuple[int, ...] = _COMMON_SIZES) -> None:
    start_compiling()
    for size in sizes:
        shape = (size, size)
        rows = [row for row in range(size) if row % 3 == 0 or abs(row - size // 2) <= 12]
        path = (np.arange(size) / size - 0.5) * np.exp(1j * np.pi * np.arange(_SPOKES) / _SPOKES)[:, None]
        spokes = np.stack([path.real, path.imag], axis=-1)
        for coil_count in (1, 4):
            images = shepp_logan(shape) * coil_sensitivities(coil_count, shape)
            frames = {
                "cartesian": line_readouts(to_kspace(images), rows),
                "radial": trajectory_readouts(Nufft(spokes, shape).forward(images), spokes),
            }
            for trajectory, frame in frames.items():
                series = (readout.replace(repetition=index) for index in range(2) for readout in frame)
                list(run_chain(chain, plain_header(shape, trajectory), series, {"iterations": 2}))


if __name__ == "__main__":
    warm_up()
    warm_up("stcr", (64,))
