"""Fits each shot's rigid pose, by Gauss-Newton steps of a few central readouts against coarse volumes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from ksteer_gadgets.algorithms.compute.arrays import positions
from ksteer_gadgets.algorithms.data.shots import GAIN, MOVE, PHASE, SHIFT, TURN, Shots, distances_mm
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.operators.rigid import rotations

_SETTLED_MM, _LONGEST_STEP_MM = 0.03, 6.0
_NEAR_RAD = 0.014
"""Within a turn of this size, a template's slopes are not sampled anew."""
_RAMP_CELLS = 2
"""Samples count by their distance from the centre plus this, so that edges weigh more than shading."""
_USUAL_MOVE = np.array([10, 10, 10, 0.2, 0.2, 0.2, 3, 1])
"""Bounds a step along what a shot's readouts do not show."""
_LEAST_MISFIT = 0.003**2
_STEADYING_ROUNDS, _LEAST_JUMP = 5, 0.03
"""Even alike poses count as differing by this share of their variance."""


class Template:
    """A coarse volume as the coils see it, which can be sampled in any pose."""

    def __init__(self, image: np.ndarray, seen: np.ndarray, slopes: np.ndarray) -> None:
        """From the image (set, z, y, x), its coil images, and the slopes of its maps."""
        moments = [-2j * np.pi * at * seen for at in positions(seen.shape[1:])[::-1]]
        drifts = (slopes * image[:, None]).sum(axis=1)
        self._volumes = np.array([seen, *moments, *drifts], np.complex64)
        self._last: tuple[Shots | None, np.ndarray, np.ndarray] = None, np.zeros(0), np.zeros(0)

    def sample(self, shots: Shots, poses: np.ndarray) -> np.ndarray:
        """(1 + move, coil, readout, sample): the samples without their shift, and their slopes.

        The slopes are per mm and per radian.
        """
        turned, pixel_mm = shots.turned(poses), np.array(shots.pixel_mm, np.float32)
        fourier, (sampled, near, values) = Nufft(turned, shots.shape, COARSE_TOLERANCE), self._last
        if sampled is shots and np.quantile(np.linalg.norm((poses - near)[:, TURN], axis=1), 0.9) < _NEAR_RAD:
            values[0] = fourier.forward(self._volumes[0])
        else:
            self._last = shots, poses, (values := fourier.forward(self._volumes))
        gradient, drifts = values[1:4] * pixel_mm[:, None, None, None], values[4:]
        samples = values[0] + np.einsum("rm,mcrn->crn", poses[:, MOVE].astype(np.float32), drifts)
        per_mm, turned_per_mm = (
            np.moveaxis(k / pixel_mm, -1, 0)[:, None] for k in (shots.trajectory, turned)
        )
        shifting = -2j * np.pi * per_mm * samples + drifts[SHIFT] / pixel_mm[:, None, None, None]
        return np.array([samples, *shifting, *(drifts[TURN] - np.cross(turned_per_mm, gradient, axis=0))])


class Registration(NamedTuple):
    poses_mm: np.ndarray
    """(shot, pose)."""
    misfits: np.ndarray
    """(shot,): the share of its readouts' energy that the pose leaves unexplained."""
    noise_share: float
    """What noise alone would leave."""
    variances: np.ndarray
    """Of the poses."""
    are_guides: bool
    """All shots had the same lines, so their misfits compare well."""


def register(
    probes: Shots,
    templates: Sequence[Template],
    start_mm: np.ndarray,
    noise_std: float,
    *,
    is_alike: bool,
    most_steps: int = 12,
) -> Registration:
    """Unless the first template `is_alike` in contrast, each guide line takes its own mixture of them all.

    That leaves a pose which all shots share undetermined. The probes' segments number the shots.
    """
    numbers, poses_mm = probes.segments, start_mm.copy()
    members = (numbers == np.arange(len(poses_mm))[:, None]).astype(np.float32)
    are_guides = probes.is_navigator.all()
    kinds = np.unique(probes.entries if are_guides else 0 * numbers, return_inverse=True)[1]
    emphasis, weights = _emphasis(probes), np.ones(probes.samples.shape[1:], np.float32)
    noise = noise_std**2 * np.mean(emphasis**2, axis=1, keepdims=True)
    for step in range(most_steps):
        poses = probes.in_pixels(poses_mm)[numbers]
        data = to_image(probes.unshifted(poses) * emphasis, (-1,))
        models = to_image(np.array([each.sample(probes, poses) for each in templates]) * emphasis, (-1,))
        model = models[0] if is_alike else _mixed(models, data, weights, kinds)
        if not step:
            lead_rad = np.angle(members @ np.sum(model[0].conj() * data, axis=(0, 2)))
            poses_mm[:, PHASE] += lead_rad
            data = data * np.exp(-1j * lead_rad[numbers, None]).astype(np.complex64)
        left = data - model[0]
        for kind in range(kinds.max() + 1) if are_guides and not is_alike else ():
            # What the templates lack is nearly the same in every shot.
            left[:, kinds == kind] -= _median(left[:, kinds == kind])
        powers = np.square(np.abs(left)).mean(axis=0)
        weights = _weights(powers, noise + _LEAST_MISFIT * np.square(np.abs(data)).mean(), members, kinds)
        slopes = np.array([*model[1:], 1j * model[0], model[0]]).transpose(2, 0, 1, 3)
        weighed = (slopes.conj() * weights[:, None, None]).reshape(*slopes.shape[:2], -1)
        normal = np.tensordot(members, (weighed @ slopes.reshape(weighed.shape).mT).real, 1)
        right = members @ (weighed @ left.swapaxes(0, 1).reshape(len(numbers), -1, 1))[..., 0].real
        covariance = np.linalg.inv(normal + np.diag(_USUAL_MOVE**-2.0))
        change = (covariance @ right[..., None])[..., 0]
        moved_mm = distances_mm(change)
        change /= np.maximum(moved_mm / _LONGEST_STEP_MM, 1)[:, None]
        # The gain is fitted only so that it does not disturb the pose.
        poses_mm[:, :GAIN] += change[:, :GAIN]
        if np.quantile(moved_mm, 0.9) < _SETTLED_MM:
            break
    energies = members @ np.square(np.abs(data)).mean(axis=0).sum(axis=1) + 1e-30
    noise_share = np.median((members @ noise[:, 0] * data.shape[2] / energies)[members.any(axis=1)])
    return Registration(
        poses_mm,
        members @ powers.sum(axis=1) / energies,
        float(noise_share),
        np.einsum("sii->si", covariance),
        bool(are_guides),
    )


def _emphasis(probes: Shots) -> np.ndarray:
    """(readout, sample). It falls to zero at the coarse grid's edge, so that the columns stay apart."""
    radii = np.linalg.norm(probes.trajectory, axis=-1)
    return (radii * max(probes.shape) + _RAMP_CELLS) * np.cos(np.pi * radii.clip(max=0.5))


def _median(values: np.ndarray) -> np.ndarray:
    return np.median(values.real, axis=1, keepdims=True) + 1j * np.median(values.imag, axis=1, keepdims=True)


def _mixed(models: np.ndarray, data: np.ndarray, weights: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """For each kind of readout, the mixture of the templates that fits all shots best."""
    mixed, roots = np.empty_like(models[0]), np.sqrt(weights)
    for own in kinds == np.arange(kinds.max() + 1)[:, None]:
        columns = (models[:, 0][:, :, own] * roots[own]).reshape(len(models), -1)
        shares = np.linalg.lstsq(columns.T, (data[:, own] * roots[own]).ravel(), 1e-3)[0]
        mixed[:, :, own] = np.tensordot(shares, models[:, :, :, own], 1)
    return mixed


def _weights(powers: np.ndarray, floor: np.ndarray, members: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """(readout, column): little for what fits badly, such as a neck that stays, or a line's own contrast."""
    powers = powers + floor
    levels = (np.bincount(kinds, powers.mean(axis=1)) / np.bincount(kinds))[kinds, None]
    by_column = members @ (powers / levels) / members.sum(axis=1, keepdims=True).clip(1)
    return (1 / (levels * (members.T @ uniform_filter1d(by_column, 3, mode="wrap")))).astype(np.float32)


def steadied(poses_mm: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Averages the poses of successive shots as far as noise explains their difference. Jumps stay."""
    steady, usual = poses_mm.copy(), np.median(variances, axis=0)
    for part in (MOVE, slice(PHASE, GAIN)) if len(steady) > 1 else ():
        for _ in range(_STEADYING_ROUNDS):
            jumps = (np.diff(steady, axis=0) ** 2 / usual)[:, part].mean(axis=1)
            ties = np.pad(1 / (jumps + _LEAST_JUMP), 1)
            for column in range(poses_mm.shape[1])[part]:
                trust = usual[column] / variances[:, column]
                bands = np.array([-ties[:-1], trust + ties[:-1] + ties[1:]])
                steady[:, column] = solveh_banded(bands, trust * poses_mm[:, column])
    return steady


def referred_to(poses_mm: np.ndarray, first_mm: np.ndarray) -> np.ndarray:
    """The moves from the pose `first_mm` to each of these."""
    turns = rotations(poses_mm[:, TURN]) @ rotations(first_mm[TURN]).T
    shifts_mm = poses_mm[:, SHIFT] - turns @ first_mm[SHIFT]
    rest = (poses_mm - first_mm)[:, PHASE:]
    rest[:, 0] = np.angle(np.exp(1j * rest[:, 0]))
    return np.hstack([shifts_mm, Rotation.from_matrix(turns).as_rotvec(), rest])
