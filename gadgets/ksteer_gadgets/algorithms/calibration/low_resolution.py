"""What the centre of k-space tells about the object: its phase, support and spectrum."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import along_axes, radii, unit_phase
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.operators.coils import Coils

_SUPPORT_LEVEL = 0.04
_SUPPORT_MARGIN_PX = 2
_PHASE_WINDOW_LINES = 6.0
"""Standard deviation of the Gaussian window through which the phase is seen."""


def waves(count: int, size: int, width: float = np.inf) -> np.ndarray:
    """(pixel, frequency) of the centred inverse transform of `count` samples, through a Gaussian window."""
    k, position = np.arange(count) - count // 2, np.arange(size) - size // 2
    return np.exp(2j * np.pi * np.outer(position, k) / size - 0.5 * (k / width) ** 2).astype(np.complex64)


def blurred_images(kspace: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Coil images from the centre lines alone, whose phase stands for the object's (Margosian)."""
    shape = shape or kspace.shape[-2:]
    reach = [min(size, int(6 * _PHASE_WINDOW_LINES)) for size in shape]
    # In a small matrix a wider window would reach into the missing side of partial Fourier data.
    matrices = [
        waves(k, n, min(_PHASE_WINDOW_LINES, n / 8)) / n**0.5 for k, n in zip(reach, shape, strict=True)
    ]
    return along_axes(matrices, resize_centred(kspace, reach))


def absorb_phase(maps: np.ndarray, kspace: np.ndarray) -> np.ndarray:
    """Give maps (set, coil, *spatial) the object's smooth phase, in place; the image is then real."""
    maps *= unit_phase(Coils(maps).adjoint(blurred_images(kspace, maps.shape[2:])))[:, None]
    return maps


def expected_power(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Summed over coils: as measured where acquired, and elsewhere the mean at that radius.

    Beyond the acquired radii it falls as an edge's spectrum does.
    """
    power = np.square(np.abs(kspace), dtype=np.float64).sum(axis=0)
    ring = np.rint(radii(mask.shape) * min(mask.shape)).astype(int)
    counts = np.bincount(ring[mask], minlength=ring.max() + 1)
    typical = (1.0 + np.arange(len(counts))) ** -3
    seen = np.flatnonzero(counts)
    means = np.bincount(ring[mask], power[mask])[seen] / counts[seen]
    expected = typical * np.interp(np.arange(len(counts)), seen, means / typical[seen])
    return np.where(mask, power, expected[ring])


def object_support(blurred: np.ndarray, noise_std: float) -> np.ndarray:
    """Whatever lies between bright pixels of a blurred magnitude along every axis, and a margin."""
    level = min(max(_SUPPORT_LEVEL * blurred.max(), 0.3 * noise_std), 0.2 * blurred.max())
    bright, support = blurred >= level, np.ones(blurred.shape, bool)
    for axis in range(blurred.ndim):
        seen = np.cumsum(bright, axis)
        support &= (seen > 0) & (seen - bright < bright.sum(axis, keepdims=True))
    for axis in [*range(blurred.ndim)] * _SUPPORT_MARGIN_PX:
        support = support | np.roll(support, 1, axis) | np.roll(support, -1, axis)
    return support
