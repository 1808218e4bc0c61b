"""From a Cartesian volume's lines and their poses to the image of a subject at rest.

Lines run along x, so volumes are held as (x, z, y) here: each plane of one kx is then contiguous.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import Calibration
from ksteer_gadgets.algorithms.calibration.espirit import cubic_weights
from ksteer_gadgets.algorithms.compute.arrays import (
    along_axes,
    bright_level,
    frequencies,
    norm,
    positions,
    unit_phase,
)
from ksteer_gadgets.algorithms.compute.threads import for_each
from ksteer_gadgets.algorithms.data.shots import Shots
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.motion.correction import coil_drift
from ksteer_gadgets.algorithms.motion.shading import shading_slopes
from ksteer_gadgets.algorithms.motion.volume_check import VolumeCheck
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE
from ksteer_gadgets.algorithms.operators.planes import Planes
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.priors.edges import Edges
from ksteer_gadgets.algorithms.solvers.projections import FIRST_THRESHOLD, project_and_shrink
from ksteer_gadgets.algorithms.solvers.stopping import Outcome

_COARSE_CELLS = 64
"""The coils' drift is modelled up to this resolution, beyond which it is far below the noise."""
_RESTART = 5
"""After the coarse solve, the threshold begins at this many times its last value."""
_FAINTEST_WRAP = 0.03
_USUAL_STEPS, _COILS_AT_ONCE = 15, 4


def solve_volume(
    shots: Shots,
    check: VolumeCheck,
    noise_std: float,
    *,
    strength: float = 1.0,
    iterations: int | None = None,
    deadline_s: float | None = None,
    advance: Callable[[float], None] = lambda _: None,
) -> Outcome:
    """The coil images (coil, z, y, x), from imaging lines, which are changed. `advance` hears the share done.

    A coarse solve gives the coils' drift and a start. It still has the spoiled shots, so that they fill what
    no other can.
    """
    poses_mm, steps = check.poses_mm[shots.segments], itertools.count(1)
    coarse = replace(shots, rows=np.arange(len(shots))).cropped(_COARSE_CELLS)
    poses = coarse.in_pixels(poses_mm[coarse.rows])
    maps, phases = _coarse_maps(coarse)
    model, target = _equations(coarse, Coils(maps * phases), poses, np.ones(len(coarse), bool))
    # A transform that keeps energy gives larger voxels larger values.
    zoom = (math.prod(shots.shape) / math.prod(coarse.shape)) ** 0.5
    scale = bright_level(target[0]) / zoom or 1.0
    last, prior = strength * Edges.last_threshold(noise_std / scale), Edges(3, levels=2)
    target /= scale * zoom
    rough = (
        project_and_shrink(model.normal, target, target, prior, (FIRST_THRESHOLD, last / zoom)).image * zoom
    )
    drift = _drift(coarse, poses, rough * scale, model.coils.maps, check.has_shading)
    shots.samples[:, coarse.rows] -= resize_centred(drift, shots.shape[2:]) * (
        shots.samples[0, coarse.rows] != 0
    )

    # A second set of maps doubles the memory, and mostly holds nothing.
    sets, shape = 1 + (norm(rough[1:]) > _FAINTEST_WRAP * norm(rough[0])), (shots.shape[2], *shots.shape[:2])
    coils = Coils(_enlarged(maps[:sets], phases[:sets], shape))
    model, target = _equations(shots, coils, shots.in_pixels(poses_mm), ~check.is_spoiled[shots.segments])
    start = to_image(resize_centred(to_kspace(rough[:sets], (1, 2, 3)), shape), (1, 2, 3))
    target /= scale

    def normal(images: np.ndarray) -> np.ndarray:
        advance(min(next(steps) / _USUAL_STEPS, 1))
        return model.normal(images)

    outcome = project_and_shrink(
        normal, target, start, prior, (_RESTART * last, last), iterations, deadline_s
    )
    return replace(outcome, image=np.moveaxis(model.coils.forward(outcome.image * scale), 1, -1))


def _coarse_maps(shots: Shots) -> tuple[np.ndarray, np.ndarray]:
    """The maps, and the object's smooth phase under each set."""
    assert shots.calibration is not None
    centre = Calibration(shots.calibration)
    plain, phased = (np.moveaxis(centre.maps(shots.shape, with_phase=each), -1, -3) for each in (False, True))
    return plain, unit_phase((plain.conj() * phased).sum(axis=1, keepdims=True))


def _enlarged(maps: np.ndarray, phases: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Coil by coil, which saves memory."""
    cubic, large = (
        list(map(cubic_weights, shape, maps.shape[2:])),
        np.empty((*maps.shape[:2], *shape), np.complex64),
    )
    phases = unit_phase(along_axes(cubic, phases))
    for index in np.ndindex(maps.shape[:2]):
        np.multiply(along_axes(cubic, maps[index]), phases[index[0], 0], out=large[index])
    return large


def _equations(
    shots: Shots, coils: Coils, poses: np.ndarray, is_wanted: np.ndarray
) -> tuple[Sense, np.ndarray]:
    """The model of the wanted lines, and its adjoint of them."""
    along, points, is_measured = _crossings(shots, poses)
    weights = _shared_weights(points, is_measured & is_wanted[:, None], shots.shape[:2])
    planes, target = (
        Planes(points, coils.shape[1:], weights, COARSE_TOLERANCE),
        np.zeros(coils.shape, np.complex64),
    )
    for first in range(0, coils.count, _COILS_AT_ONCE):
        some = replace(shots, samples=shots.samples[first : first + _COILS_AT_ONCE])
        coils.accumulate(planes.adjoint(_resampled(some, poses, along) * np.sqrt(weights)), first, target)
    return Sense(planes, coils), target


def _crossings(shots: Shots, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each turned line crosses the planes of kx: its kx, the (ky, kz), and whether it got so far."""
    width, turned = shots.shape[2], shots.turned(poses)
    middles, slopes = turned[:, width // 2], (turned[:, -1] - turned[:, 0]) * (width / (width - 1))
    along = (frequencies((width,))[0] - middles[:, :1]) / slopes[:, :1]
    points = middles[:, None, 1:] + along[..., None] * slopes[:, None, 1:]
    nearest = np.rint(along * width).astype(int) + width // 2
    acquired = np.pad(shots.samples[0] != 0, ((0, 0), (1, 1)))
    is_measured = np.take_along_axis(acquired, nearest.clip(-1, width) + 1, 1)
    return along, points, is_measured & (np.abs(points).max(axis=-1) <= 0.5)


def _resampled(shots: Shots, poses: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The lines at those evenly spaced kx, without their shift and phase. A shot's lines share a spacing."""
    width, samples = shots.shape[2], np.empty(shots.samples.shape, np.complex64)
    (x_px,) = positions((width,))

    def resample(own: np.ndarray) -> None:
        profiles = to_image(shots.samples[:, own], (-1,)) * _waves(along[own, 0], x_px)
        lines = profiles @ _waves(x_px, along[own[0]] - along[own[0], 0]) / np.float32(width**0.5)
        crossings = np.dstack([along[own], shots.trajectory[own, :, 1:]])
        samples[:, own] = replace(shots, samples=lines, trajectory=crossings).unshifted(poses[own])

    for_each(
        resample, np.split(np.arange(len(shots)), np.flatnonzero(np.diff(shots.numbers)) + 1), samples.size
    )
    return samples


def _waves(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    phases_rad = np.outer(first, second) * np.float32(-2 * np.pi)
    return np.cos(phases_rad) + 1j * np.sin(phases_rad)


def _shared_weights(points: np.ndarray, is_used: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Samples that crowd a cell share its weight, which keeps the operator's norm near 1."""
    weights, sizes = is_used.astype(np.float32), np.array(shape[::-1])
    for plane, own in zip(points.swapaxes(0, 1), weights.T, strict=True):
        cells, rest = np.divmod(plane * sizes, 1)
        corners = [
            (
                np.ravel_multi_index((cells.astype(int) + corner).T, sizes, "wrap"),
                np.abs(1 - rest - corner).prod(axis=1),
            )
            for corner in np.ndindex(2, 2)
        ]
        counts = np.sum([np.bincount(cell, share * own, sizes.prod()) for cell, share in corners], axis=0)
        own /= np.maximum(sum(counts[cell] * share for cell, share in corners), 1)
    return weights


def _drift(
    shots: Shots, poses: np.ndarray, image: np.ndarray, maps: np.ndarray, has_shading: bool
) -> np.ndarray:
    """What the lines gained because the coils stayed behind."""
    image, maps = np.moveaxis(image, -3, -1), np.moveaxis(maps, -3, -1)
    shading = shading_slopes(maps, image, shots.pixel_mm) if has_shading else None
    values = coil_drift(shots, poses, maps, shading).forward(image)
    values *= np.abs(shots.turned(poses)).max(axis=-1) <= 0.5
    return replace(shots, samples=values).unshifted(-poses)
