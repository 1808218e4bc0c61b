"""Runs the live methods once on made-up data, so that their kernels are compiled and loaded before a scan."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd.header import Encoding, Header, Space
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import coil_sensitivities, shepp_logan


def _readouts(trajectory_type: str, size: int, coil_count: int, frame_count: int) -> Iterator[Readout]:
    coil_images = shepp_logan((size, size)) * coil_sensitivities(coil_count, (size, size))
    if trajectory_type == "cartesian":
        kspace = to_kspace(coil_images)
        rows = [row for row in range(size) if row % 3 == 0 or abs(row - size // 2) <= 12]
        readouts = [Readout.from_array(kspace[:, row], kspace_encode_step_1=row) for row in rows]
    else:
        angles_rad = np.pi * np.arange(size // 4) / (size // 4)
        directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=1)
        spokes = (np.arange(size) / size - 0.5)[:, None] * directions[:, None]
        samples = Nufft(spokes, (size, size)).forward(coil_images)
        readouts = [
            Readout.from_array(samples[:, i], spoke, kspace_encode_step_1=i) for i, spoke in enumerate(spokes)
        ]
    return (readout.replace(repetition=frame) for frame in range(frame_count) for readout in readouts)


def warm_up(size: int = 64, chains: tuple[str, ...] = ("default",)) -> None:
    space = Space((1, size, size), (5, size, size))
    for chain in chains:
        for trajectory_type in ("cartesian", "radial"):
            header = Header(encodings=[Encoding(encoded=space, recon=space, trajectory=trajectory_type)])
            for coil_count in (1, 4):
                for _ in run_chain(
                    chain, header, _readouts(trajectory_type, size, coil_count, frame_count=2)
                ):
                    pass
