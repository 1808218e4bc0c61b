"""Power by direction on circles around the centre of k-space: what the angle planners decide from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

PUBLISHED_RADII = (0.2, 0.9)


class Ring(NamedTuple):
    radius: float
    """As a fraction of the largest k."""
    power: np.ndarray
    """At equal steps from 0 up to π, summed over coils and over both ends of a spoke."""

    @property
    def angles_rad(self) -> np.ndarray:
        return np.arange(len(self.power)) * (np.pi / len(self.power))


def nyquist_samples(radius: float, matrix: int) -> int:
    """Samples round a ring that are at most one grid step apart; scanners want a multiple of 4."""
    return 4 * max(2, math.ceil(np.pi * radius * matrix / 4))


def coil_power(samples: np.ndarray) -> np.ndarray:
    """|samples|² summed over the first axis, in double precision so that no data scale overflows."""
    parts = np.ascontiguousarray(samples, np.complex128).view(np.float64)
    squares = np.einsum("c...,c...->...", parts, parts)
    return squares[..., ::2] + squares[..., 1::2]


def measured_ring(radius: float, angles_rad: np.ndarray, power: np.ndarray, matrix: int) -> Ring:
    """From power measured at any angles round the whole circle."""
    count = nyquist_samples(radius, matrix)
    around = periodic_interpolation(np.arange(count) * (math.tau / count), angles_rad, power, math.tau)
    return Ring(radius, around[: count // 2] + around[count // 2 :])


def periodic_interpolation(
    at: np.ndarray, known_at: np.ndarray, values: np.ndarray, period: float
) -> np.ndarray:
    """`np.interp` with a period, for `at` from 0 up to it; several times faster on nearly ordered points."""
    known_at = known_at - period * np.floor(known_at / period)
    order = known_at.argsort(kind="stable")
    order = np.concatenate([order[-1:], order, order[:1]])
    known_at = known_at[order]
    known_at[0] -= period
    known_at[-1] += period
    return np.interp(at, known_at, values[order])


def image_rings(coil_images: np.ndarray, radii: Sequence[float] | None = None) -> list[Ring]:
    """The rings that a scout of (coil, y, x) would measure; by default enough of them to miss nothing."""
    from ksteer_gadgets.algorithms.operators.nufft import Nufft

    shape = coil_images.shape[-2], coil_images.shape[-1]
    if radii is None:
        radii = np.linspace(0, 1, max(2, min(max(shape) // 2, 256)) + 1)[1:].tolist()
    counts = [nyquist_samples(radius, max(shape)) for radius in radii]
    points = np.concatenate(
        [r / 2 * np.exp(2j * np.pi * np.arange(n) / n) for r, n in zip(radii, counts, strict=True)]
    )
    power = coil_power(Nufft(np.stack([points.real, points.imag], axis=-1), shape).forward(coil_images))
    parts = np.split(power, np.cumsum(counts)[:-1])
    return [Ring(r, part.reshape(2, -1).sum(axis=0)) for r, part in zip(radii, parts, strict=True)]
