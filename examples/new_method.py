"""A new method in a few lines: compressed-sensing SENSE of a head that nods, whose poses are known."""

import numpy as np

import ksteer
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_sequences.phantoms import coil_sensitivities, head_slice


def solve(model: ksteer.Sense, samples: np.ndarray, threshold: float = 0.002) -> np.ndarray:
    target = model.adjoint(samples)
    descent = ksteer.Descent(model.normal, target, start=target)
    for _ in range(60):
        descent.advance(ksteer.Wavelets(), threshold)
    return descent.estimate[0]


truth, rows = head_slice((96, 96)), np.arange(96)
is_acquired = (rows % 2 == 0) | (abs(rows - 48) < 6)
lines = ksteer.Cartesian(np.broadcast_to(is_acquired[:, None], truth.shape))
coils = ksteer.Coils(coil_sensitivities(8, truth.shape)[None])
poses = np.outer(rows[is_acquired] > 52, [2.0, -1.0, np.deg2rad(3)])  # x, y and turn for each line
moving = ksteer.Sense(ksteer.Motion(lines, poses), coils)
samples = moving.forward(truth[None])

for name, model in (("ignoring the motion", ksteer.Sense(lines, coils)), ("with it", moving)):
    print(f"{name}: {relative_error(solve(model, samples), truth):.3f}")
