"""The rules in Placidi, Franchi and Sotgiu's "Smart algorithm for the acquisition of the optimal set
of projections for functional MRI": ring maxima, their derivative variant, and the blind comparison.
"""

from collections.abc import Sequence

import numpy as np

from ksteer_gadgets.algorithms.planners.ring_power import Ring, coil_power

BLIND_STEP = 8
"""Spokes that the blind method acquires between two decisions."""


def ring_maxima(rings: Sequence[Ring], derivative: bool = False, most: int | None = None) -> np.ndarray:
    """Rising angles at which the power of a ring has a local maximum above that ring's mean.

    With `derivative`, the size of the change between neighbouring samples takes the place of power.
    The rule sets its own count; `most` keeps only so many of the strongest maxima.
    """
    angles_rad, strengths = [], []
    for ring in rings:
        curve, at_rad = ring.power, ring.angles_rad
        if derivative:
            curve, at_rad = np.abs(np.roll(curve, -1) - curve), at_rad + np.pi / len(curve) / 2
        peaks = (curve > np.roll(curve, 1)) & (curve >= np.roll(curve, -1)) & (curve > curve.mean())
        angles_rad.append(at_rad[peaks])
        strengths.append(curve[peaks] / curve.mean())
    # Rings that agree on a direction, to within the finest ring's step, ask for one spoke.
    finest = max(len(ring.power) for ring in rings)
    strongest_first = np.concatenate(angles_rad)[np.argsort(-np.concatenate(strengths), kind="stable")]
    steps = np.floor(strongest_first * (finest / np.pi) + 0.25).astype(int) % finest
    _, first_seen = np.unique(steps, return_index=True)
    return np.sort(strongest_first[np.sort(first_seen)[:most]])


def projection_entropy(spoke: np.ndarray) -> float:
    """The information content, in nats, of the projection that a spoke (coil, sample) measures."""
    profile = np.sqrt(coil_power(np.fft.ifft(spoke)))
    shares = profile[profile > 0] / profile.sum()
    return float(-shares @ np.log(shares))


def next_blind_angles(angles_rad: np.ndarray, entropies: np.ndarray, count: int) -> np.ndarray:
    """Halve the `count` gaps across which entropy changes most, weighted by their width.

    The paper only outlines its blind method; this is that outline, not the original's step rule.
    """
    order = np.argsort(angles_rad % np.pi)
    angles_rad, entropies = angles_rad[order] % np.pi, entropies[order]
    gaps_rad = np.diff(angles_rad, append=angles_rad[0] + np.pi)
    changes = np.abs(np.roll(entropies, -1) - entropies)
    # The small constant lets width decide where entropy is level.
    chosen = np.argsort(-gaps_rad * (changes + 1e-6), kind="stable")[:count]
    return (angles_rad[chosen] + gaps_rad[chosen] / 2) % np.pi
