"""Small operations on arrays with any number of spatial axes."""

import math
from collections.abc import Sequence

import numpy as np


def norm(values: np.ndarray) -> float:
    """The Euclidean norm, summed in double precision."""
    return float(np.sqrt(np.square(np.abs(values), dtype=np.float64).sum()))


def unit_phase(values: np.ndarray) -> np.ndarray:
    """values / |values|, and 1 at zeros."""
    magnitudes = np.abs(values)
    is_zero = magnitudes < 1e-30
    return (values + is_zero) * (1 / (magnitudes + is_zero))


def bright_level(image: np.ndarray) -> float:
    """The intensity that thresholds refer to: near the brightest, yet unmoved by a few hot pixels."""
    magnitudes = np.abs(image).ravel()
    return float(max(lowest(magnitudes[::3], 0.99), 0.05 * magnitudes.max()))


def lowest(values: np.ndarray, share: float) -> np.ndarray:
    """A quantile along the last axis, without interpolation and in a fraction of NumPy's time."""
    index = int(share * values.shape[-1])
    return np.partition(values, index)[..., index]


def frequencies(shape: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Along each axis of centred k-space, in cycles per pixel, shaped to broadcast."""
    return np.ix_(*((np.arange(size, dtype=np.float32) - size // 2) / size for size in shape))


def positions(shape: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Along each axis of an image, in pixels from its centre, shaped to broadcast."""
    return np.ix_(*(np.arange(size, dtype=np.float32) - size // 2 for size in shape))


def radii(shape: Sequence[int]) -> np.ndarray:
    """Each sample's distance from the centre of k-space, in cycles per pixel."""
    return np.sqrt(sum(np.square(along) for along in frequencies(shape)))


def along_axes(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply one single-precision matrix (new, old) to each of the last axes; complex64."""
    array = np.ascontiguousarray(array, np.complex64)
    steps = list(enumerate(matrices, array.ndim - len(matrices)))
    # Along the last axis a real matrix costs as much as a complex one, so do that while the array is small.
    for axis, matrix in steps[::-1] if matrices[0].shape[0] > matrices[0].shape[1] else steps:
        before, size, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        flat = array.reshape(math.prod(before), size, -1)
        product = (matrix @ flat.view(matrix.dtype)).view(np.complex64) if after else flat[..., 0] @ matrix.T
        array = product.reshape(*before, len(matrix), *after)
    return array


def flat_parts(array: np.ndarray) -> np.ndarray:
    """A contiguous complex64 array's real and imaginary parts in turn, as a view."""
    return array.reshape(-1).view(np.float32)
