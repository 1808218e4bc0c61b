"""Centred, orthonormal Fourier transforms, for use outside inner loops."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def to_kspace(image: np.ndarray, axes: Sequence[int] = (-2, -1)) -> np.ndarray:
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def to_image(kspace: np.ndarray, axes: Sequence[int] = (-2, -1)) -> np.ndarray:
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def resize_centred(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Crop or zero-pad the last axes to `shape`, keeping index N // 2 at the centre."""
    if array.shape[-len(shape) :] == tuple(shape):
        return array
    resized = np.zeros((*array.shape[: -len(shape)], *shape), array.dtype)
    source: list[Any] = [...]
    target: list[Any] = [...]
    for old, new in zip(array.shape[-len(shape) :], shape, strict=True):
        kept = min(old, new)
        source.append(slice(old // 2 - kept // 2, old // 2 - kept // 2 + kept))
        target.append(slice(new // 2 - kept // 2, new // 2 - kept // 2 + kept))
    resized[tuple(target)] = array[tuple(source)]
    return resized


def root_sum_of_squares(coil_images: np.ndarray) -> np.ndarray:
    """Combine the first axis, at any data scale; float32."""
    magnitudes = np.abs(coil_images)
    energy = np.einsum("c...,c...->...", magnitudes, magnitudes)
    if not 1e-20 < energy.max(initial=0) < 1e36:
        energy = np.square(magnitudes, dtype=np.float64).sum(axis=0)
    return np.sqrt(energy).astype(np.float32, copy=False)
