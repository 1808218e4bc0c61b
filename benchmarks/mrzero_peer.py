"""`python mrzero_peer.py PHANTOM.npz IN.seq OUT.npy`, run by the Python that has MRzeroCore.

The phantom's maps are ([z,] y, x), and it may give a `turn` and a `shift_mm`. The signal is (coil, sample),
all readouts in a row.
"""

import sys

import MRzeroCore
import numpy as np
import torch

_MOST_STATES = 80
_WEAKEST_STATE = 1e-3
"""A tenth of MRzeroCore's default, so that faint unwanted echoes are simulated too."""

phantom_path, seq_path, signal_path = sys.argv[1:]
maps = np.load(phantom_path)


def volume(name: str) -> torch.Tensor:
    values = maps[name] if maps["density"].ndim == 3 else maps[name][..., None, :, :]
    return torch.tensor(values.swapaxes(-1, -3).copy())


density = volume("density")
spins = MRzeroCore.VoxelGridPhantom(
    PD=density,
    T1=volume("t1_s"),
    T2=volume("t2_s"),
    T2dash=volume("t2_prime_s"),
    D=torch.ones_like(density),
    B0=volume("b0_hz"),
    B1=volume("b1")[None],
    coil_sens=volume("coils"),
    affine=torch.diag(torch.tensor([*maps["voxel_mm"], 1])),
).build()
# Both are uniform, and one value in place of a map makes the simulation several times faster.
spins.D, spins.T2dash = spins.D[:1], spins.T2dash[:1]
if "turn" in maps:
    turn, shift_mm = (torch.tensor(maps[name], dtype=torch.float32) for name in ("turn", "shift_mm"))
    spins.voxel_pos = spins.voxel_pos @ turn.T + shift_mm / 1000
sequence = MRzeroCore.Sequence.import_file(seq_path)
# Which states to follow is decided for fluid, where they live longest.
relaxation_s = [float(times.max()) for times in (spins.T1, spins.T2, spins.T2dash)]
grid = spins.nyquist.tolist(), spins.size.tolist(), spins.avg_B1_trig
graph = MRzeroCore.compute_graph_ext(sequence, *relaxation_s, 1.0, _MOST_STATES, 1e-4, *grid)
signal = MRzeroCore.execute_graph(graph, sequence, spins, _WEAKEST_STATE, _WEAKEST_STATE, False)
np.save(signal_path, signal.numpy().T)
