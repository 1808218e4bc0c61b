"""From a Cartesian volume's lines and their poses to the image of a subject at rest.

Lines run along x, so volumes are held as (x, z, y) here: each plane of one kx is then contiguous.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import Calibration
from ksteer_gadgets.algorithms.compute.arrays import bright_level, frequencies, positions
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.motion.correction import coil_drift
from ksteer_gadgets.algorithms.motion.shading import shading_slopes
from ksteer_gadgets.algorithms.motion.shots import Shots
from ksteer_gadgets.algorithms.motion.volume_check import VolumeCheck
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE
from ksteer_gadgets.algorithms.operators.planes import Planes
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.priors.edges import Edges
from ksteer_gadgets.algorithms.solvers.projections import FIRST_THRESHOLD, project_and_shrink
from ksteer_gadgets.algorithms.solvers.stopping import Outcome

_ROUGH_ITERATIONS, _RESTART = 6, 3
"""The second solve begins at this many times the last threshold."""
_USUAL_STEPS = 20
_DRIFT_CELLS = 64
"""The coils' drift is modelled up to this resolution, beyond which it is far below the noise."""

_Normal = Callable[[np.ndarray], np.ndarray]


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
    """The coil images (coil, z, y, x) from imaging lines. `advance` hears roughly what share is done.

    A rough solve gives the coils' drift. It still has the spoiled shots, so that they fill what no other can.
    """
    assert shots.calibration is not None
    (depth, height, width), calibration = shots.shape, Calibration(shots.calibration)
    poses_mm, is_sound = check.poses_mm[shots.segments], ~check.is_spoiled[shots.segments, None]
    coils, steps = Coils(np.moveaxis(calibration.maps(shots.shape), -1, -3)), itertools.count(1)

    def equations(lines: Shots, is_wanted: np.ndarray | bool) -> tuple[_Normal, np.ndarray]:
        samples, points, is_measured = _on_planes(lines, shots.in_pixels(poses_mm))
        weights = _shared_weights(points, is_measured & is_wanted, (depth, height))
        model = Sense(Planes(points, (width, depth, height), weights, COARSE_TOLERANCE), coils)
        samples *= np.sqrt(weights)

        def normal(images: np.ndarray) -> np.ndarray:
            advance(min(next(steps) / _USUAL_STEPS, 1))
            return model.normal(images)

        return normal, model.adjoint(samples)

    normal, target = equations(shots, True)
    scale = bright_level(target[0]) or 1.0
    target /= scale
    last, prior = strength * Edges.last_threshold(noise_std / scale), Edges(3, levels=2)
    rough = project_and_shrink(
        normal, target, target, prior, (FIRST_THRESHOLD, last), _ROUGH_ITERATIONS
    ).image
    del normal, target
    steady = _without_drift(
        shots, poses_mm, np.moveaxis(rough, 1, -1) * scale, calibration, check.has_shading
    )
    normal, target = equations(steady, is_sound)
    del steady
    outcome = project_and_shrink(
        normal, target / scale, rough, prior, (_RESTART * last, last), iterations, deadline_s
    )
    return replace(outcome, image=np.moveaxis(coils.forward(outcome.image * scale), 1, -1))


def _on_planes(shots: Shots, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each turned line, resampled along itself to where it crosses the planes of kx.

    Returns the samples, their (ky, kz), and which of them were measured.
    """
    width = shots.shape[2]
    (kx,), (x_px,) = frequencies((width,)), positions((width,))
    turned = shots.turned(poses)
    middles, slopes = turned[:, width // 2], (turned[:, -1] - turned[:, 0]) * (width / (width - 1))
    along = (kx - middles[:, :1]) / slopes[:, :1]
    points = middles[:, None, 1:] + along[..., None] * slopes[:, None, 1:]
    nearest = np.rint(along * width).astype(int) + width // 2
    acquired = np.pad(shots.samples[0] != 0, ((0, 0), (1, 1)))
    is_measured = np.take_along_axis(acquired, nearest.clip(-1, width) + 1, 1)
    is_measured &= np.abs(points).max(axis=-1) <= 0.5
    samples = np.empty_like(shots.samples, order="C")
    for own in map(np.flatnonzero, shots.numbers == np.unique(shots.numbers)[:, None]):
        profiles = to_image(shots.samples[:, own], (-1,)) * _waves(along[own, width // 2], x_px)
        lines = profiles @ _waves(x_px / slopes[own[0], 0], kx) / np.float32(width**0.5)
        moved = np.stack(
            np.broadcast_arrays(along[own], *shots.trajectory[own, :1, 1:].transpose(2, 0, 1)), -1
        )
        samples[:, own] = replace(shots, samples=lines, trajectory=moved).unshifted(poses[own])
    return samples, points, is_measured


def _waves(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(first, second)).astype(np.complex64)


def _shared_weights(points: np.ndarray, is_used: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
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


def _without_drift(
    shots: Shots, poses_mm: np.ndarray, image: np.ndarray, calibration: Calibration, has_shading: bool
) -> Shots:
    """Takes off what the lines gained because the coils stayed behind."""
    numbered = replace(shots, samples=shots.samples[:1], rows=np.arange(len(shots)))
    coarse = numbered.cropped(_DRIFT_CELLS)
    image = to_image(resize_centred(to_kspace(image, (1, 2, 3)), coarse.shape), (1, 2, 3))
    poses = coarse.in_pixels(poses_mm[coarse.rows])
    maps = calibration.maps(coarse.shape)
    shading = shading_slopes(maps, image, coarse.pixel_mm) if has_shading else None
    values = coil_drift(coarse, poses, maps, shading).forward(image)
    values = values * (np.abs(coarse.turned(poses)).max(axis=-1) <= 0.5)
    values = replace(coarse, samples=values).unshifted(-poses)
    samples = shots.samples.copy()
    samples[:, coarse.rows] -= resize_centred(values, shots.shape[2:]) * (samples[0, coarse.rows] != 0)
    return replace(shots, samples=samples)
