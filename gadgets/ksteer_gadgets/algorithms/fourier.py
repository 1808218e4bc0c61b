"""Centred, orthonormal Fourier transforms, for use outside inner loops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.compute.threads import run_parallel, split


def to_kspace(image: np.ndarray, axes: Sequence[int] = (-2, -1)) -> np.ndarray:
    return _centred(np.fft.fftn, image, axes)


def to_image(kspace: np.ndarray, axes: Sequence[int] = (-2, -1)) -> np.ndarray:
    return _centred(np.fft.ifftn, kspace, axes)


def in_place(transform: Callable[..., np.ndarray], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """NumPy's uncentred `fftn` or `ifftn`, orthonormal, on threads if the first axis is not transformed."""
    is_batch = all(axis % array.ndim for axis in axes)
    parts = split(len(array), array.size // 4) if is_batch else [slice(None)]
    run_parallel(lambda part: transform(array[part], axes=axes, norm="ortho", out=array[part]), parts)
    return array


def _centred(transform: Callable[..., np.ndarray], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    if not len(axes):
        return np.asarray(array)
    shifted = np.fft.ifftshift(array, axes)
    return np.fft.fftshift(
        in_place(transform, shifted.astype(np.result_type(shifted, 1j), copy=False), axes), axes
    )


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
