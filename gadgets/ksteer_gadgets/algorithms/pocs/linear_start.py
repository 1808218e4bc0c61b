"""The damped SENSE solution, for frames whose undersampled centre would take the descent far longer."""

import math
from itertools import islice

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import SCANT_LINES, calibration_lines
from ksteer_gadgets.algorithms.calibration.espirit import cubic_weights
from ksteer_gadgets.algorithms.compute.array_cache import ArrayCache
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients

_STEPS = 60
"""At R = 4 with 12 coils, these halve the error of a frame without central lines."""
_LEAST_DAMPING = 1e-4
_G_FACTORS, THRESHOLD_FACTORS = (2.5, 3.5), (2.4, 10.0)
"""The more the unfolding amplifies noise and the maps' errors, the higher the threshold must begin."""

_unmixings: ArrayCache[np.ndarray] = ArrayCache(64 << 20)


def suits_linear_start(grid: Cartesian) -> bool:
    """Even lines unfold at once. Others repay the conjugate gradients only if they are few."""
    return calibration_lines(grid.mask) < SCANT_LINES and bool(grid.mask.mean() < 0.45 or _even_folds(grid))


def linear_start(frame: Measurement, coils: Coils, target: np.ndarray) -> tuple[np.ndarray, float]:
    """Images (set, *spatial) of brightness 1, like the `target`, and the factor on the first threshold."""
    damping = (frame.noise_std / frame.brightness) ** 2
    if folds := _even_folds(frame.grid):
        images, g_factor = _unfolded(frame, coils.maps, folds, damping)
        return images / np.float32(frame.brightness), float(
            np.interp(g_factor, _G_FACTORS, THRESHOLD_FACTORS)
        )
    normal = Sense(frame.fourier, coils).normal
    steps = conjugate_gradients(lambda images: normal(images) + damping * images, target, 1e-4)
    return [target, *islice(steps, _STEPS)][-1], THRESHOLD_FACTORS[-1]


def _even_folds(grid: Cartesian) -> int:
    """The gap between whole lines that are evenly spaced from edge to edge; otherwise 0."""
    gaps = np.diff(grid.lines)
    is_even = len(grid.shape) == 2 and len(gaps) and not np.ptp(gaps) and grid.has_whole_lines
    return int(gaps[0]) if is_even and len(grid.lines) >= grid.shape[0] // gaps[0] else 0


def _unfolded(frame: Measurement, maps: np.ndarray, folds: int, damping: float) -> tuple[np.ndarray, float]:
    """Evenly spaced lines fold a few pixels onto each other, on a grid whose rows are a multiple of those."""
    rows, columns = frame.shape
    height, ky = -(-rows // folds), frame.grid.lines - rows // 2
    # Rounded, so that the frames of a series share their unmixing.
    damping = 4.0 ** round(math.log(max(damping, _LEAST_DAMPING), 4))
    unmixing = _unmixings.get(maps, (folds, damping), lambda: _unmixing(maps, folds, height, damping))
    places = (np.arange(folds * height) - folds * height // 2) / (folds * height)
    waves = np.exp(2j * np.pi * np.outer(places[:height], ky)) * (folds / rows**0.5)
    folded = waves.astype(np.complex64) @ to_image(frame.samples, (-1,))
    images = np.einsum("icyx,cyx->iyx", unmixing, folded).reshape(len(maps), folds, height, columns)
    images *= np.exp(2j * np.pi * ky[0] * np.arange(folds) / folds).astype(np.complex64)[:, None, None]
    images = images.reshape(len(maps), -1, columns)
    if folds * height > rows:
        kspace = resize_centred(to_kspace(images, (-2,)), frame.shape)
        images = to_image(kspace, (-2,)) * np.float32((rows / folds / height) ** 0.5)
    return images, float(np.linalg.norm(unmixing[:folds])) / images[0].size ** 0.5


def _unmixing(maps: np.ndarray, folds: int, height: int, damping: float) -> np.ndarray:
    """(set and fold, coil, y, x): each folded pixel's damped pseudoinverse."""
    (sets, coil_count, rows, columns) = maps.shape
    maps = (cubic_weights(folds * height, rows) @ maps).reshape(sets, coil_count, folds, height, columns)
    model = maps.transpose(3, 4, 1, 0, 2).reshape(height, columns, coil_count, -1)
    gram = model.mT.conj() @ model + folds * damping * np.eye(sets * folds, dtype=np.float32)
    return np.ascontiguousarray(np.linalg.solve(gram, model.mT.conj()).transpose(2, 3, 0, 1))
