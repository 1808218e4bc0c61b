"""ksteer's default angles: a budget of spokes, denser where there is more power, and never a gap."""

import numpy as np

from ksteer_gadgets.algorithms.planners.placement import frame_offset, progressive_order, quantile_positions
from ksteer_gadgets.algorithms.planners.ring_power import Ring, coil_power, periodic_interpolation

_BINS = 360
_CENTRES_RAD = (np.arange(_BINS) + 0.5) * (np.pi / _BINS)
_RADIUS_EXPONENT = 3.5
"""Power is weighted by this power of |k|, since angular gaps matter most at the edge of k-space."""
_MEMORY = 0.5
_SMOOTHING = np.exp(-0.5 * (np.arange(-14, 15) / 4) ** 2)
"""A Gaussian of 2°."""
_WRAPPED_BINS = (np.arange(_BINS + len(_SMOOTHING) - 1) - len(_SMOOTHING) // 2) % _BINS
_LEVEL = 1.5
"""Directions below this multiple of the median energy count as alike, so anatomy gets near-uniform angles."""
WIDEST_GAP = 2.0
"""In units of the gap between as many uniform spokes."""


class DirectionProfile:
    """Energy by direction, weighted towards the edge of k-space: near the centre any spokes suffice."""

    def __init__(self) -> None:
        self.energy = np.zeros(_BINS)

    def __bool__(self) -> bool:
        return bool(self.energy.any())

    def add_ring(self, ring: Ring) -> None:
        self.energy += ring.radius**_RADIUS_EXPONENT * _binned(ring.angles_rad, ring.power)

    def follow(self, angles_rad: np.ndarray, energies: np.ndarray) -> None:
        """Take in a frame's spokes, whose scale may be new; older knowledge fades."""
        seen = _binned(angles_rad, energies)
        if (level := np.median(seen)) > 0:
            before = np.median(self.energy)
            self.energy = seen / level + (_MEMORY * self.energy / before if before > 0 else 0)


def spoke_energy(spoke: np.ndarray, radii: np.ndarray) -> float:
    """What a spoke (coil, sample) adds to a `DirectionProfile`; `radii` may be in any unit."""
    return float(coil_power(spoke) @ radii.astype(float) ** _RADIUS_EXPONENT)


def _binned(angles_rad: np.ndarray, values: np.ndarray) -> np.ndarray:
    return periodic_interpolation(_CENTRES_RAD, angles_rad, values, np.pi)


def default_spoke_count(matrix: int) -> int:
    return max(8, matrix // 4)


def uniform_angles(count: int, frame: int = 0) -> np.ndarray:
    """Equal gaps, starting at 0 in frame 0, in an order of which every prefix is usable."""
    return (progressive_order(count) + (frame_offset(frame) - 0.5) % 1) * (np.pi / count)


def spread_angles(profile: DirectionProfile, count: int, frame: int = 0) -> np.ndarray:
    """`count` angles from 0 up to π, in an order of which every prefix is usable."""
    if not profile:
        return uniform_angles(count, frame)
    energy = np.convolve(profile.energy[_WRAPPED_BINS], _SMOOTHING, "valid")
    usual = max(np.sort(energy)[_BINS // 2], 1e-9 * energy.max())
    excess = np.sqrt(np.maximum(energy / (_LEVEL * usual), 1)) - 1
    # The sparsest directions have density 1, so capping the mean density bounds the widest gap.
    density = 1 + excess / max(1, excess.sum() / (_BINS * (WIDEST_GAP - 1)))
    positions = quantile_positions(density, count, (frame_offset(frame) - 0.5) % 1)
    return positions[progressive_order(count)] * (np.pi / _BINS)
