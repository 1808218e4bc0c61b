"""Finds shifts along y and phases that are too large for a linear step: on outer lines they wrap around."""

import numpy as np

from ksteer_gadgets.algorithms.data.shots import PHASE_RAD, Y_PX

_STEP_PX = 0.25
_LEAST_GAIN = 25
# A jump costs log(1 + (jump / size)²) times the charge. A phase is dearer, since it can mimic any shift.
_JUMPS = {Y_PX: (1.0, 5), PHASE_RAD: (0.3, 30)}


def search_shifts(
    gram: np.ndarray, ky: np.ndarray, poses: np.ndarray, runs: np.ndarray, reach_px: float
) -> np.ndarray:
    """Moves one span of consecutive runs at a time, for as long as that lowers the misfit clearly.

    The misfit is zᴴ G z, for the `gram` matrix G of the lines at rest and further phase factors z.
    """
    count, poses = runs[-1] + 1, poses.copy()
    shifts_px = np.arange(-reach_px, reach_px + _STEP_PX / 2, _STEP_PX)[:, None]
    ramps, still = np.exp(2j * np.pi * shifts_px * ky), len(shifts_px) // 2
    members = (runs[:, None] == np.arange(count)) * ramps[..., None]
    first, end = (edge + 1 for edge in np.triu_indices(count, 1))
    inside = (np.arange(count) >= first[:, None]) & (np.arange(count) < end[:, None])
    starts = np.searchsorted(runs, np.arange(count + 1)).clip(1, len(runs) - 1)

    def charge(change: np.ndarray, index: int) -> np.ndarray:
        (size, price), jumps = _JUMPS[index], poses[starts, index] - poses[starts - 1, index]

        def rise(before: np.ndarray, step: np.ndarray) -> np.ndarray:
            after = np.angle(np.exp(1j * (before + step))) if index == PHASE_RAD else before + step
            return price * np.log((size**2 + after**2) / (size**2 + before**2))

        return rise(jumps[first], change) + (end < count) * rise(jumps[end], -change)

    for _ in range(count if len(first) else 0):
        half = gram @ members
        own = np.sum((inside @ (members.conj().mT @ half)) * inside, axis=-1).real
        crossed = np.sum((~inside @ (members[still].T @ half)) * inside, axis=-1)
        shifted, phases_rad = own + 2 * crossed.real, np.angle(-crossed)
        misfits = np.array([shifted, own - 2 * np.abs(crossed) + charge(phases_rad, PHASE_RAD)])
        gains = shifted[still] - misfits - charge(shifts_px, Y_PX)
        with_phase, shift, span = np.unravel_index(gains.argmax(), gains.shape)
        if not gains.max() > _LEAST_GAIN:
            break
        moved, phase_rad = inside[span][runs], phases_rad[shift, span] * with_phase
        poses[moved, Y_PX] += shifts_px[shift]
        poses[moved, PHASE_RAD] += phase_rad
        factors = np.where(moved, ramps[shift] * np.exp(-1j * phase_rad), 1)
        gram = factors.conj()[:, None] * gram * factors
    return poses
