"""Where the signal itself puts the centre of k-space."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.mrd.messages import Readout

_CLEAR_RATIO = 4
"""In energy. Anatomy falls by more than this within a few lines of the centre."""


class Echo(NamedTuple):
    """The energy of the strongest readout at each counter of one encoding step."""

    counters: np.ndarray
    energies: np.ndarray

    @property
    def counter(self) -> int:
        return int(self.counters[self.energies.argmax()])

    def rules_out(self, centre: int, distance: int) -> bool:
        """Whether the data's echo peak is clearly stronger than `centre`, far from it, and not at an edge."""
        peak, energies = int(self.energies.argmax()), self.energies
        if abs(self.counter - centre) < distance or not 2 <= peak < len(energies) - 2:
            return False
        rivals = energies[np.abs(self.counters - centre).argsort()[:2]]
        return bool(energies[peak] > _CLEAR_RATIO * max(*rivals, energies[0], energies[-1]))


def energy(readout: Readout) -> float:
    parts = readout.data.reshape(-1).view(np.float32).astype(np.float64)
    return float(parts @ parts)


def echo_step(readouts: list[Readout], step: int) -> Echo:
    counters, which = np.unique([position(readout)[step - 1] for readout in readouts], return_inverse=True)
    energies = np.zeros(len(counters))
    np.fmax.at(energies, which, list(map(energy, readouts)))
    return Echo(counters, energies)


def echo_sample(data: np.ndarray) -> int:
    """The strongest sample of (readout, coil, sample)."""
    return int(np.abs(data[:, :4]).sum(axis=(0, 1)).argmax())


def is_blank(readout: Readout) -> bool:
    """Writers of masked arrays send the lines that were skipped as zeros."""
    return not readout.data[0, readout.data.shape[1] // 2] and not readout.data.any()
