"""Finds pseudoperiodic patterns, which are sparse in the spectrum and not in edges.

Left to the edge prior, stripes would turn into a few bright lines with the same acquired samples.
"""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import frequencies, radii
from ksteer_gadgets.algorithms.fourier import to_image

_LOWEST_CYCLES_PER_PX = 0.09
_LOWEST_CYCLES = 4
"""Across the field of view. The samples below these limits show how strong the edges are."""
_RINGS_PER_CYCLE = 32
_SECTORS = 16
_PEAK_RATIO, _SKIRT_RATIO = 10.0, 3.0
"""Of power, to the median at the same radius."""
_EDGE_RATIO = 2.0
"""A peak must be this many times stronger than an edge's ridge in the same direction."""
_SKIRT_SAMPLES = 12


def _smooth(power: np.ndarray, axis: int) -> np.ndarray:
    return (power + np.roll(power, 1, axis) + np.roll(power, -1, axis)) / 3


def _spectral_peaks(kspace: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Where centred k-space (coil, y, x) has narrow peaks, and the power around them; both (y, x)."""
    rows = np.flatnonzero(mask.any(axis=1))
    sampled = mask[rows]
    power = _smooth(np.square(np.abs(kspace[:, rows])).sum(axis=0), 1)
    (ky, kx), radius = frequencies(mask.shape), radii(mask.shape)
    rings = (radius * _RINGS_PER_CYCLE).astype(np.uint8)
    ring_of, values = rings[rows][sampled], power[sampled]
    parts = np.split(values[np.argsort(ring_of, kind="stable")], np.cumsum(np.bincount(ring_of))[:-1])
    medians = np.full(rings.max() + 1, np.inf, np.float32)
    medians[: len(parts)] = [np.sort(part)[len(part) // 2] if len(part) else np.inf for part in parts]
    background = np.maximum(medians[rings], 1e-12 * power.max())

    is_fine = radius[rows] > max(_LOWEST_CYCLES_PER_PX, _LOWEST_CYCLES / min(mask.shape))
    peaks = sampled & is_fine & (power > _PEAK_RATIO * background[rows])
    if peaks.any():
        # A straight edge makes a ridge, along which power falls at least as 1 / k² from the centre.
        sectors = np.rint(np.arctan2(ky[rows], kx) * (_SECTORS / np.pi)).astype(int) % _SECTORS
        strength, envelope = power * radius[rows] ** 2, np.zeros(_SECTORS, np.float32)
        np.maximum.at(envelope, sectors[~is_fine], strength[~is_fine])
        peaks &= strength > _EDGE_RATIO * envelope[sectors]
    if not peaks.any():
        return None
    found, skirts = np.zeros_like(mask), np.zeros_like(mask)
    found[rows], skirts[rows] = peaks, sampled & is_fine & (power > _SKIRT_RATIO * background[rows])
    for axis in (0, 1) * _SKIRT_SAMPLES:
        found = skirts & (found | np.roll(found, 1, axis) | np.roll(found, -1, axis))
    return found, np.minimum(background, power.max())


class Texture:
    """The part of a real image that lies in some spectral peaks or their mirror images."""

    def __init__(self, pattern: np.ndarray, background: np.ndarray) -> None:
        """`pattern` is the image of the peaks alone; `background` is centred power (y, x)."""
        self._shape = pattern.shape
        power = 4 * np.square(np.abs(np.fft.fft2(pattern.real, norm="ortho")))
        power = _smooth(power, 1)
        share = power / (power + np.fft.ifftshift(background) + np.float32(1e-30))
        self._share = share[:, : self._shape[1] // 2 + 1]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft2(image.real, norm="ortho")
        return np.fft.irfft2(spectrum * self._share, self._shape, norm="ortho")


def find_texture(kspace: np.ndarray, mask: np.ndarray, maps: np.ndarray) -> Texture | None:
    """From zero-filled k-space of brightness near 1 and its maps, both (coil, y, x); None if it has none."""
    found = _spectral_peaks(kspace, mask) if mask.ndim == 2 else None
    if found is None:
        return None
    peaks, background = found
    # The maps carry the object's phase, which moves the peaks; so they are looked at after combining.
    return Texture((maps.conj() * to_image(kspace * peaks)).sum(axis=0), background)
