"""Coil sensitivities by ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014).

The per-pixel operator is a trigonometric polynomial of low degree, so its eigenvectors are found on
a coarse grid and interpolated.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ksteer_gadgets.algorithms.calibration.low_resolution import waves
from ksteer_gadgets.algorithms.compute.arrays import along_axes, unit_phase
from ksteer_gadgets.algorithms.data.compression import mix_coils, principal_coils
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares
from ksteer_gadgets.algorithms.trajectories.coverage import CENTRE_SIZE, calibration_shape
from ksteer_gadgets.errors import KsteerError

_MOST_COILS = 12
"""More coils are calibrated in the span of this many principal components."""
_SINGULAR_VALUE_CUT = 0.01
_POWER_ITERATIONS = 6
_OVERLAP_EIGENVALUES = (0.75, 0.92)
"""The second set of maps fades in between these."""


class EigenMaps(NamedTuple):
    maps: np.ndarray
    """complex64 (set, coil, *spatial). The first set has unit norm over coils; a second is orthogonal to
    it, and zero except where two parts of the object overlap."""
    eigenvalue: np.ndarray
    """float32, of the first set: near 1 on the object and lower outside it."""


def espirit(
    kspace: np.ndarray, mask: np.ndarray, shape: tuple[int, ...] | None = None, *, find_overlap: bool = True
) -> EigenMaps:
    """Maps of `shape`, or that of k-space, with a second set if the object wraps or nearly does."""
    coil_count, shape, block = len(kspace), shape or kspace.shape[1:], calibration_shape(mask)
    if coil_count > 1 and (block < np.minimum(shape, 2)).any():
        raise KsteerError("coil sensitivities need at least 2 adjacent lines through the centre of k-space")
    # The kernel and the grid cost far more with many coils, and in a volume, which has ample patches.
    # The planes of a volume, with their small square of reference lines, do as well with a narrower kernel.
    is_plane = len(shape) == 2 and (block < np.minimum(mask.shape, CENTRE_SIZE)).all()
    slice_sizes = (CENTRE_SIZE, 6, 48) if coil_count <= 6 else (CENTRE_SIZE, 4 if is_plane else 5, 32)
    centre_size, widest, coarse_size = slice_sizes if len(shape) < 3 else (20, 4, 28)
    sampled = resize_centred(np.asarray(mask, bool), np.minimum(mask.shape, centre_size).tolist())
    centre = resize_centred(kspace, sampled.shape) * sampled
    if coil_count == 1 or not centre.any():
        return EigenMaps(
            np.full((1, coil_count, *shape), coil_count**-0.5, np.complex64), np.ones(shape, np.float32)
        )
    mixing = principal_coils(centre)[0][:_MOST_COILS]
    centre = mix_coils(mixing, (centre / np.abs(centre).max()).astype(np.complex64))

    # The kernel must be well below the calibration size, or too few patches span the signal subspace.
    kernel = tuple(min(size, widest, max(2, (size + 1) // 3)) for size in block)
    coarse_shape = np.minimum(shape, coarse_size).tolist()
    operator = _pixel_operators(_signal_projector(centre, sampled, kernel), coarse_shape)
    blurred = along_axes(list(map(waves, sampled.shape, coarse_shape, np.divide(block, 4))), centre)
    brightness = root_sum_of_squares(blurred)
    cubic = list(map(cubic_weights, shape, coarse_shape))

    first, eigenvalue = _eigenvectors(operator, blurred + np.float32(1e-9))
    overlap = np.zeros_like(eigenvalue)
    if find_overlap:
        start = np.roll(first, np.array(coarse_shape) // 6, tuple(range(1, first.ndim))) + np.float32(0.1)
        second, second_value = _eigenvectors(operator, start, first)
        overlap = np.interp(second_value, _OVERLAP_EIGENVALUES, (0, 1))
    has_overlap = np.sum(overlap * brightness**2) > 1e-3 * np.sum(brightness**2)
    maps = np.zeros((1 + has_overlap, coil_count, *shape), np.complex64)
    maps[0] = unit_norm(along_axes(cubic, mix_coils(mixing.conj().T, _aligned(first, brightness))))
    if has_overlap:
        weight = along_axes(cubic, overlap).real.clip(0, 1)
        rows = np.flatnonzero(weight.reshape(len(weight), -1).max(axis=1) > 0.05)
        second = mix_coils(mixing.conj().T, _aligned(second, brightness * overlap))
        second = along_axes([cubic[0][rows], *cubic[1:]], second)
        maps[1][:, rows] = unit_norm(_orthogonal(second, maps[0][:, rows]), 1e-2) * weight[rows]
    return EigenMaps(maps, along_axes(cubic, eigenvalue).real)


def unit_norm(maps: np.ndarray, floor: float = 1e-15) -> np.ndarray:
    """Over the first axis. Vectors below `floor` stay short: all that is left of them is rounding error."""
    return maps * (1 / np.maximum(root_sum_of_squares(maps), np.float32(floor))).astype(np.complex64)


def _signal_projector(centre: np.ndarray, sampled: np.ndarray, kernel: tuple[int, ...]) -> np.ndarray:
    """(coil, *kernel, coil, *kernel): projects a patch of k-space onto the span of the sampled patches."""
    axes = tuple(range(-len(kernel), 0))
    complete = sliding_window_view(sampled, kernel).all(axis=axes)
    patches = np.moveaxis(sliding_window_view(centre, kernel, axes), 0, len(kernel))[complete]
    rows = patches.reshape(len(patches), -1)
    # SciPy's single precision would take half the time, but holds up the other threads.
    energies, vectors = np.linalg.eigh(rows.T @ rows.conj())
    # Noise alone spreads the energies between two known edges (Marchenko and Pastur).
    rank = min(rows.shape)
    ratio = (rank / max(rows.shape)) ** 0.5
    noise_edge = energies[-rank:][rank // 4] * ((1 + ratio) / (1 - 0.6 * ratio)) ** 2
    cut = max(_SINGULAR_VALUE_CUT**2 * energies[-1], min(noise_edge, energies[-min(rank, math.prod(kernel))]))
    signal = vectors[:, energies >= cut].astype(np.complex64)
    return (signal @ signal.conj().T).reshape(patches.shape[1:] * 2)


def _pixel_operators(projector: np.ndarray, shape: list[int]) -> np.ndarray:
    """(coil, coil, *shape): the projector averaged over all patch positions, in the image domain."""
    coil_count, *kernel = projector.shape[: len(shape) + 1]
    lags = np.zeros((coil_count, coil_count, *(2 * size - 1 for size in kernel)), np.complex64)
    mirrored = np.flip(projector, tuple(range(-len(shape), 0)))
    for place in np.ndindex(*kernel):
        lags[:, :, *map(slice, place, np.add(place, kernel))] += mirrored[:, *place]
    return along_axes(list(map(waves, lags.shape[2:], shape)), lags / np.float32(math.prod(kernel)))


def _orthogonal(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    return vectors - others * (others.conj() * vectors).sum(axis=0)


def _eigenvectors(
    operator: np.ndarray, vectors: np.ndarray, found: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvector at right angles to those `found`, and its eigenvalue, by power iteration."""
    product = (operator * unit_norm(vectors)).sum(axis=1)
    for _ in range(_POWER_ITERATIONS):
        vectors = unit_norm(product) if found is None else unit_norm(_orthogonal(product, found), 1e-3)
        product = (operator * vectors).sum(axis=1)
    return vectors, (vectors.conj() * product).real.sum(axis=0)


def _aligned(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Refer phases to the virtual coil with the fewest dark spots: a null would leave a phase singularity."""
    bright = vectors[:, weights >= 0.1 * weights.max()].T
    candidates = np.concatenate([np.eye(len(vectors), dtype=vectors.dtype), bright[:: len(bright) // 24 + 1]])
    nearness_to_null = (1 / (np.abs(bright @ candidates.conj().T) ** 2 + 1e-3)).sum(axis=0)
    return vectors * unit_phase(mix_coils(candidates[[np.argmin(nearness_to_null)]].conj(), vectors)).conj()


@lru_cache(maxsize=8)
def cubic_weights(size: int, coarse_size: int) -> np.ndarray:
    """(fine, coarse) weights of periodic Catmull-Rom interpolation."""
    position = (np.arange(size) - size // 2) * coarse_size / size + coarse_size // 2
    t = np.abs((position[:, None] - np.arange(coarse_size) + coarse_size / 2) % coarse_size - coarse_size / 2)
    near, far = (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    return np.where(t < 1, near, np.where(t < 2, far, 0)).astype(np.float32)
