"""Whether readouts that seem to repeat each other can be averaged."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.trajectories.spokes import SAME_POSITION
from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.layout.echo import energy
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout

_COMPARED_READOUTS = 16
_COMPARED_SAMPLES = 256
_LARGEST_LOSS = 0.02
"""The share of the signal's energy that a complex average may lose to differences in phase."""


class Averages(NamedTuple):
    phases_rad: dict[int, float]
    """By average counter: the constant phase relative to the first."""
    cancel: bool
    """The averages would partly cancel even after that phase is removed."""
    are_whole: bool
    """Each has all the frame's lines."""


def compare_averages(readouts: list[Readout]) -> Averages | None:
    """By the strongest samples that all averages share. None if they share none."""
    slots: dict[tuple[object, ...], dict[int, Readout]] = defaultdict(dict)
    seen: Counter[tuple[object, ...]] = Counter()
    for readout in readouts:
        average = readout.head.idx.average
        place = (*position(readout), readout.data.shape, readout.head.flags & flags.REVERSE)
        slots[*place, seen[*place, average]][average] = readout
        seen[*place, average] += 1
    numbers = sorted({average for slot in slots.values() for average in slot})
    shared = [[slot[number] for number in numbers] for slot in slots.values() if len(slot) == len(numbers)]
    strongest = sorted(shared, key=lambda slot: -energy(slot[0]))[:_COMPARED_READOUTS]
    strongest = [slot for slot in strongest if _share_a_path(slot)]
    if not strongest:
        return None
    data = np.hstack([[readout.data.ravel() for readout in slot] for slot in strongest]).astype(np.complex128)
    power = (np.abs(data) ** 2).mean(axis=0)
    signal = data[:, np.argsort(-power)[: max(min(_COMPARED_SAMPLES, len(power) // 32), 1)]]
    phases_rad = np.angle(signal @ signal[0].conj())
    aligned = signal * np.exp(-1j * phases_rad)[:, None]
    # Averages may differ in strength without cancelling, and noise makes any two differ.
    sizes = np.linalg.norm(aligned, axis=1)
    lost = (
        sizes.mean() ** 2 - np.linalg.norm(aligned.mean(axis=0)) ** 2 - _noise_power(data) * signal.shape[1]
    )
    return Averages(
        dict(zip(numbers, phases_rad.tolist(), strict=True)),
        cancel=bool(lost > _LARGEST_LOSS * sizes.mean() ** 2),
        are_whole=len(shared) == len(slots),
    )


def _noise_power(data: np.ndarray) -> float:
    """Of one sample, erring high: the weakest quarter of all samples holds little else."""
    return float(np.quantile(np.abs(data) ** 2, 0.25) / -np.log(0.75))


def _share_a_path(readouts: list[Readout]) -> bool:
    first = readouts[0].trajectory
    tolerance = SAME_POSITION * np.abs(first).max(initial=0)
    return all(
        r.trajectory.shape == first.shape and np.allclose(r.trajectory, first, atol=tolerance)
        for r in readouts
    )
