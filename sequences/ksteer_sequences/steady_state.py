"""How the signal of a spoiled sequence approaches its steady state."""

import math
from typing import NamedTuple

import numpy as np

from ksteer_sequences.protocol import Protocol

_FLUID_T1_MS = 4000
_SETTLED = 0.02
_FEWEST_DUMMIES, _MOST_DUMMIES = 2, 2000


class Excitation(NamedTuple):
    flip_deg: float
    tr_ms: float

    def signal(self, earlier: np.ndarray, t1_ms: float) -> np.ndarray:
        """Relative to the steady state, after this many earlier excitations from equilibrium."""
        excess, remaining = self._approach(t1_ms)
        return 1 + excess * remaining**earlier

    @property
    def dummy_shots(self) -> int:
        """Enough to bring even fluid within 2% of its steady state."""
        excess, remaining = map(abs, self._approach(_FLUID_T1_MS))
        count = math.log(_SETTLED / excess) / math.log(remaining) if excess > _SETTLED and remaining else 0
        return min(max(math.ceil(count), _FEWEST_DUMMIES), _MOST_DUMMIES)

    def _approach(self, t1_ms: float) -> tuple[float, float]:
        """The first signal's excess over the steady state, and the share of it that each TR leaves."""
        unrecovered = math.exp(-self.tr_ms / t1_ms)
        remaining = unrecovered * math.cos(math.radians(self.flip_deg))
        return (1 - remaining) / (1 - unrecovered) - 1, remaining


GRADIENT_ECHO = Excitation(15, 10)
SPIN_ECHO = Excitation(90, 500)
ECHO_PLANAR = Excitation(90, 2000)


def dummy_shots(protocol: Protocol, usual: Excitation) -> int:
    if protocol.dummy_shots is not None:
        return protocol.dummy_shots
    return Excitation(protocol.flip_deg or usual.flip_deg, protocol.tr_ms or usual.tr_ms).dummy_shots
