"""Coil sensitivities by ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014).

The per-pixel operator is a trigonometric polynomial of low degree, so its eigenvectors are found on
a coarse grid and interpolated.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.errors import KsteerError

_CALIBRATION_SIZE = 32
_COARSE_SIZE = 48
_MOST_COILS = 12
"""More coils are calibrated in the span of this many principal components."""
_SINGULAR_VALUE_CUT = 0.01
_POWER_ITERATIONS = 6
_OVERLAP_EIGENVALUES = (0.75, 0.92)
"""The second set of maps fades in between these."""


class EigenMaps(NamedTuple):
    maps: np.ndarray
    """complex64 (set, coil, y, x). The first set has unit norm over coils; a second is orthogonal to
    it, and zero except where two parts of the object overlap."""
    eigenvalue: np.ndarray
    """float32 (y, x), of the first set: near 1 on the object and lower outside it."""


def calibration_shape(mask: np.ndarray) -> tuple[int, int]:
    """Size of the largest fully sampled block that covers the centre of k-space, up to 32 x 32."""
    centre = resize_centred(np.asarray(mask, bool), np.minimum(mask.shape, _CALIBRATION_SIZE).tolist())
    row, column = centre.shape[0] // 2, centre.shape[1] // 2
    left = np.cumprod(centre[:, column::-1], axis=1).sum(axis=1)
    right = np.cumprod(centre[:, column:], axis=1).sum(axis=1)
    # Widths for every choice of rows above (first axis) and below (second axis) the centre.
    to_left, to_right = (
        np.minimum.outer(np.minimum.accumulate(reach[row::-1]), np.minimum.accumulate(reach[row:]))
        for reach in (left, right)
    )
    widths = to_left + to_right - 1
    heights = np.indices(widths.shape).sum(axis=0) + 1
    best = np.argmax(widths * heights * np.minimum(widths, heights))
    return (int(heights.flat[best]), int(widths.flat[best])) if centre[row, column] else (0, 0)


def estimate_sensitivities(kspace: np.ndarray, mask: np.ndarray, *, crop: float = 0.0) -> np.ndarray:
    """Maps (coil, y, x) with unit norm over coils, from the sampled centre of `kspace` (coil, y, x).

    `crop` zeroes them where the eigenvalue is below it; 0.8 removes most of the background.
    """
    maps, eigenvalue = espirit(kspace, mask, find_overlap=False)
    return maps[0] * (eigenvalue >= crop) if crop else maps[0]


def espirit(kspace: np.ndarray, mask: np.ndarray, *, find_overlap: bool = True) -> EigenMaps:
    """Maps and their eigenvalue, with a second set if the object reaches the edge of the field of view."""
    coil_count, *shape = kspace.shape
    if coil_count == 1:
        return EigenMaps(np.ones((1, *kspace.shape), np.complex64), np.ones(shape, np.float32))
    block = calibration_shape(mask)
    if block[0] < min(2, shape[0]) or block[1] < min(2, shape[1]):
        raise KsteerError("coil sensitivities need at least 2 adjacent lines through the centre of k-space")

    size = np.minimum(shape, _CALIBRATION_SIZE).tolist()
    sampled = resize_centred(np.asarray(mask, bool), size)
    centre = resize_centred(kspace, size).astype(np.complex128) * sampled
    if not centre.any():
        uniform = np.full((1, *kspace.shape), coil_count**-0.5, np.complex64)
        return EigenMaps(uniform, np.ones(shape, np.float32))
    centre /= np.abs(centre).max()
    flat = centre.reshape(coil_count, -1)
    components = np.linalg.eigh(flat @ flat.conj().T)[1][:, : -_MOST_COILS - 1 : -1]
    centre = np.tensordot(components.conj().T, centre, 1).astype(np.complex64)

    widest = 6 if len(centre) <= 6 else 5
    kernel = (_kernel_size(block[0], widest), _kernel_size(block[1], widest))
    coarse_shape = np.minimum(shape, _COARSE_SIZE).tolist()
    operator = _pixel_operators(_signal_projector(centre, sampled, kernel), coarse_shape)
    blurred = _blurred_images(centre, block, coarse_shape)
    vectors, eigenvalues = _leading_eigenvectors(operator, blurred, 2 if find_overlap else 1)
    brightness = np.linalg.norm(blurred, axis=-1)
    _align_phase(vectors[0], brightness)

    def fine(coarse_vectors: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return _interpolate(
            np.tensordot(components.astype(np.complex64), coarse_vectors, (1, 2)), shape, rows
        )

    low, high = _OVERLAP_EIGENVALUES
    overlap = ((eigenvalues[-1] - low) / (high - low)).clip(0, 1)
    has_overlap = find_overlap and np.sum(overlap * brightness**2) > 1e-3 * np.sum(brightness**2)
    maps = np.zeros((2 if has_overlap else 1, *kspace.shape), np.complex64)
    _normalise(fine(vectors[0]), axis=0, out=maps[0])
    if has_overlap:
        _align_phase(vectors[1], brightness * overlap)
        weight = _interpolate(overlap, shape).real.clip(0, 1)
        rows = np.flatnonzero(weight.max(axis=1) > 0.05)
        first, second = maps[0][:, rows], fine(vectors[1], rows)
        second -= first * (first.conj() * second).sum(axis=0)
        maps[1][:, rows] = _normalise(second, axis=0, floor=1e-4) * weight[rows]
    return EigenMaps(maps, np.ascontiguousarray(_interpolate(eigenvalues[0], shape).real))


def _kernel_size(block_size: int, widest: int) -> int:
    """A kernel needs room to slide, or the signal subspace is incomplete."""
    return min(block_size, widest, max(2, (block_size + 1) // 3))


def _signal_projector(centre: np.ndarray, sampled: np.ndarray, kernel: tuple[int, int]) -> np.ndarray:
    """(coil, ky, kx, coil, ky, kx): projects a patch of k-space onto the span of the sampled patches."""
    complete = sliding_window_view(sampled, kernel).all(axis=(-2, -1))
    patches = np.moveaxis(sliding_window_view(centre, kernel, (1, 2)), 0, 2)[complete]
    rows = patches.reshape(len(patches), -1).astype(np.complex128)
    energies, vectors = np.linalg.eigh(rows.T @ rows.conj())
    # Noise alone spreads the energies between two known edges (Marchenko and Pastur).
    rank = min(rows.shape)
    ratio = (rank / max(rows.shape)) ** 0.5
    noise_edge = energies[-rank:][rank // 4] * ((1 + ratio) / (1 - 0.6 * ratio)) ** 2
    fewest = min(rank, kernel[0] * kernel[1])
    cut = max(_SINGULAR_VALUE_CUT**2 * energies[-1], min(noise_edge, energies[-fewest]))
    signal = vectors[:, energies >= cut].astype(np.complex64)
    return (signal @ signal.conj().T).reshape(patches.shape[1:] * 2)


def _waves(frequencies: np.ndarray, size: int) -> np.ndarray:
    """(pixel, frequency) of the centred inverse transform."""
    return np.exp(2j * np.pi * np.outer(np.arange(size) - size // 2, frequencies) / size).astype(np.complex64)


def _evaluate(coefficients: np.ndarray, shape: list[int]) -> np.ndarray:
    """The centred Fourier series with `coefficients` (ky, kx, ...) on a grid, as (y, x, ...)."""
    height, width, *rest = coefficients.shape
    along_x = _waves(np.arange(width) - width // 2, shape[1]) @ coefficients.reshape(height, width, -1)
    values = _waves(np.arange(height) - height // 2, shape[0]) @ along_x.reshape(height, -1)
    return values.reshape(*shape, *rest)


def _pixel_operators(projector: np.ndarray, shape: list[int]) -> np.ndarray:
    """(y, x, coil, coil): the projector averaged over all patch positions, in the image domain."""
    coil_count, height, width = projector.shape[:3]
    lags = np.zeros((2 * height - 1, 2 * width - 1, coil_count, coil_count), np.complex64)
    for y, x in np.ndindex(height, width):
        lags[y : y + height, x : x + width] += projector[:, y, x, :, ::-1, ::-1].transpose(2, 3, 0, 1)
    return _evaluate(lags / np.float32(height * width), shape)


def _blurred_images(centre: np.ndarray, block: tuple[int, int], shape: list[int]) -> np.ndarray:
    """(y, x, coil), through a Gaussian window as wide as the calibration block."""
    y, x = (
        np.exp(-8 * ((np.arange(size) - size // 2) / width) ** 2, dtype=np.float32)
        for size, width in zip(centre.shape[1:], block, strict=True)
    )
    return _evaluate(np.moveaxis(centre * np.outer(y, x), 0, -1), shape)


def _normalise(
    vectors: np.ndarray, axis: int = -1, out: np.ndarray | None = None, floor: float = 1e-30
) -> np.ndarray:
    """Vectors with less energy than `floor` stay short: all that is left of them is rounding error."""
    energy = sum(np.square(np.abs(part)) for part in np.moveaxis(vectors, axis, 0))
    gain = (1 / np.sqrt(np.maximum(energy, np.float32(floor)))).astype(np.complex64)
    return np.multiply(vectors, np.expand_dims(gain, axis), out=out)


def _leading_eigenvectors(
    operator: np.ndarray, start: np.ndarray, count: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Power iteration at every pixel at once, from the coil images themselves."""

    def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (matrices @ vectors[..., None])[..., 0]

    first = _normalise(start + np.float32(1e-9))
    for _ in range(_POWER_ITERATIONS):
        first = _normalise(apply(operator, first))
    vectors = [first]
    if count == 2:
        second = np.roll(first, np.array(first.shape[:2]) // 6, (0, 1)) + np.float32(0.1)
        for _ in range(6):
            second = apply(operator, second)
            second = _normalise(second - first * np.vecdot(first, second)[..., None], floor=1e-6)
        vectors.append(second)
    return vectors, [np.vecdot(vector, apply(operator, vector)).real for vector in vectors]


def _align_phase(vectors: np.ndarray, weight: np.ndarray) -> None:
    """Refer phases to the virtual coil that comes least near a null, which would leave a vortex."""
    flat, weights = vectors.reshape(-1, vectors.shape[-1]), weight.ravel()
    bright = flat[weights >= 0.1 * weights.max()]
    candidates = np.concatenate([np.eye(flat.shape[1], dtype=flat.dtype), bright[:: len(bright) // 24 + 1]])
    nearness_to_null = (1 / (np.abs(bright @ candidates.conj().T) ** 2 + 1e-3)).sum(axis=0)
    reference = vectors @ candidates[np.argmin(nearness_to_null)].conj()
    vectors *= np.exp(-1j * np.angle(reference))[..., None]


@lru_cache(maxsize=8)
def _cubic_weights(size: int, coarse_size: int) -> np.ndarray:
    """(fine, coarse) weights of periodic Catmull-Rom interpolation."""
    position = (np.arange(size) - size // 2) * coarse_size / size + coarse_size // 2
    t = np.abs((position[:, None] - np.arange(coarse_size) + coarse_size / 2) % coarse_size - coarse_size / 2)
    near, far = (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    return np.where(t < 1, near, np.where(t < 2, far, 0)).astype(np.float32)


def _interpolate(coarse: np.ndarray, shape: list[int], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    along_x = np.ascontiguousarray(coarse @ _cubic_weights(shape[1], coarse.shape[-1]).T, np.complex64)
    return (_cubic_weights(shape[0], coarse.shape[-2])[rows] @ along_x.view(np.float32)).view(np.complex64)
