"""Finds where a head lay during each shot of a volume, and the shots in which it moved."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ksteer_gadgets.algorithms.data.shots import (
    PHASE,
    TURN,
    TURN_RADIUS_MM,
    VOLUME_POSE_SIZE,
    Shots,
    distances_mm,
)
from ksteer_gadgets.algorithms.motion.coarse_volume import CoarseVolume
from ksteer_gadgets.algorithms.motion.registration import Registration, referred_to, register, steadied

_LEAST_SPREAD_CELLS, _SPREAD_SHOTS = 1.0, 0.8
"""So far must a shot's central readouts spread in every direction to fix its pose, in this share of shots."""
_ALIKE_NOISE, _ALIKE_MISFIT = 3, 0.08**2
"""A scout of the same contrast leaves at most this many times the noise, plus this share."""
_MOST_ROUNDS, _REMEMBERED_ROUNDS, _SETTLED_MM = 14, 5, 0.05
_STILL_MM, _STILL_RAD = 0.25, 0.015
_NEIGHBOURS, _SOUND_SHARE, _JUMP = 8, 0.25, 1.5
"""A shot's misfit is compared with the lower ones among its neighbours', which may be spoiled too."""
_OWN_FIT_BLUR = 1.04
"""Poses from the imaging readouts must sharpen the image, since nothing else vouches for them."""
_LEAST_MISFIT, _MISFIT_PER_MM = 0.08**2, 0.02
"""The share of its probes' energy that a sound shot may leave, and of their signal for each mm of motion."""
_UNLIKE_LINES = 6
_SHADING_DOUBT = 1.25
"""Real coils have a shading, so it is given up only if motion then raises the misfit this much more."""
_SEAM_MISFIT = 0.03**2
_SEEN_MM = 1.5
"""Poses that the order leaves partly unknown show motion from this distance on."""


@dataclass(frozen=True)
class VolumeCheck:
    """Arrays run over the shots."""

    poses_mm: np.ndarray
    is_spoiled: np.ndarray
    """The subject moved within it."""
    has_shading: bool = True
    """The coils' common shading, as their maps imply it, agrees with the fit."""
    blur_share: float = 1.0
    """The blur of a coarse image under the poses, over that with no motion."""


@dataclass(frozen=True)
class Unposed:
    """The readouts of a shot lie too close together to give its pose."""

    shows_motion: bool


def check_volume(shots: Shots, noise_std: float, *, has_scout: bool) -> VolumeCheck | Unposed:
    """The segments must number the shots from 0. Without guide lines, imaging readouts take their place.

    `has_scout`: the calibration was acquired apart from the shots, so that they can be compared with it.
    """
    volume, count = CoarseVolume(shots, noise_std, has_scout=has_scout), int(shots.segments.max()) + 1
    is_guided = is_spread(volume.shots.taking(volume.shots.is_navigator), count)
    probes = volume.shots.taking(volume.shots.is_navigator == is_guided)
    is_posed, scouted = is_guided or is_spread(probes, count), volume.within_scout(probes)
    is_scouted = has_scout and len(scouted) > 0 and is_spread(scouted, count) == is_posed
    rest, nothing = np.zeros((count, VOLUME_POSE_SIZE)), np.zeros(count, bool)
    fit, is_alike = scout_fit(volume, scouted, rest) if is_scouted else (None, False)
    poses_mm, is_spoiled = judged(fit, is_alike) if fit else (rest, nothing)
    if not is_posed:
        # Where the subject moved, the lines of neighbouring shots do not fit together.
        misfits, energies = volume.solve(rest, nothing)
        has_seam = _stands_out(misfits, _SEAM_MISFIT * energies + 1.5 * np.median(misfits[misfits > 0])).any()
        return Unposed(bool(has_seam or distances_mm(poses_mm).max() > _SEEN_MM))
    if fit and _is_still(poses_mm):
        return VolumeCheck(poses_mm, is_spoiled)
    has_scout, probes = fit is not None, scouted if is_alike else probes
    volume.solve(rest, is_spoiled)
    unposed_blur = volume.blur

    def refit(start_mm: np.ndarray) -> Registration:
        templates = [volume.scout] if is_alike else [volume.image, volume.scout][: 1 + has_scout]
        return register(probes, templates, start_mm, volume.noise_std, is_alike=is_alike)

    def improved(poses_mm: np.ndarray) -> np.ndarray:
        nonlocal fit
        volume.solve(poses_mm, is_spoiled)
        return judged(fit := refit(poses_mm), is_alike)[0]

    if not is_alike:
        _settle(improved, poses_mm)
    assert fit
    poses_mm, is_spoiled = judged(fit, is_alike)
    if _is_still(poses_mm):
        return VolumeCheck(poses_mm, is_spoiled)
    volume.shade(has_shading=False)
    unshaded = refit(poses_mm)
    shaded_rise, plain_rise = (
        np.mean(sound := each.misfits[~is_spoiled]) - sound.min() for each in (fit, unshaded)
    )
    if has_shading := bool(shaded_rise < _SHADING_DOUBT * plain_rise):
        volume.shade(has_shading=True)
    else:
        poses_mm, is_spoiled = judged(unshaded, is_alike)
    volume.solve(poses_mm, is_spoiled, afresh=True)
    blur_share = volume.blur / (unposed_blur or 1) * (1 if is_guided else _OWN_FIT_BLUR)
    return VolumeCheck(poses_mm, is_spoiled, has_shading, blur_share)


def scout_fit(volume: CoarseVolume, probes: Shots, start_mm: np.ndarray) -> tuple[Registration | None, bool]:
    """Also says whether the scout has the probes' contrast. If it does not, only guide lines can use it."""
    if volume.is_alike is None:
        first = probes.taking(probes.segments <= probes.segments[0] + 1)
        fit = register(first, [volume.scout], start_mm, volume.noise_std, is_alike=True, most_steps=3)
        volume.is_alike = bool(
            fit.misfits[fit.misfits > 0].min(initial=1) < _ALIKE_NOISE * fit.noise_share + _ALIKE_MISFIT
        )
    if not (volume.is_alike or probes.is_navigator.all()):
        return None, False
    fit = register(probes, [volume.scout], start_mm, volume.noise_std, is_alike=volume.is_alike)
    return fit, volume.is_alike


def is_spread(probes: Shots, count: int) -> bool:
    cells = probes.trajectory * probes.shape[::-1]
    is_central = np.linalg.norm(probes.trajectory, axis=-1) < 0.45
    points = [cells[own][is_central[own]] for own in probes.segments == np.arange(count)[:, None]]
    spreads = [np.linalg.eigvalsh(np.cov(own.T))[0] if len(own) > 3 else 0 for own in points]
    return bool(np.mean(np.array(spreads) > _LEAST_SPREAD_CELLS**2) >= _SPREAD_SHOTS)


def judged(fit: Registration, is_alike: bool) -> tuple[np.ndarray, np.ndarray]:
    """The poses, and which shots fit theirs far worse than their neighbours do.

    Poses count from the scout if that has the probes' contrast, and otherwise from the first sound shot.
    """
    moved_mm = distances_mm(fit.poses_mm - np.median(fit.poses_mm, axis=0))
    allowed = _LEAST_MISFIT + np.square(_MISFIT_PER_MM * moved_mm)
    is_spoiled = _stands_out(fit.misfits, allowed * (1 if fit.are_guides else _UNLIKE_LINES))
    first, is_phase = int(np.argmax(~is_spoiled & (fit.misfits > 0))), np.arange(VOLUME_POSE_SIZE) == PHASE
    poses_mm = steadied(referred_to(fit.poses_mm, fit.poses_mm[first] * is_phase), fit.variances)
    return referred_to(poses_mm, poses_mm[first] * (is_phase | (not is_alike))), is_spoiled


def restless_so_far(fit: Registration) -> np.ndarray:
    """For a scan still running: which shots fit far worse than two others, allowing for their distance."""
    apart_mm = distances_mm(fit.poses_mm[:, None] - fit.poses_mm)
    allowed = _JUMP * fit.misfits + _LEAST_MISFIT + np.square(_MISFIT_PER_MM * apart_mm)
    return (fit.misfits[:, None] > allowed).sum(axis=1) >= np.clip(len(allowed) - 1, 1, 2)


def _stands_out(misfits: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Above the shots both before and after, since a lasting move raises the misfit too."""
    runs = sliding_window_view(np.pad(misfits, _NEIGHBOURS, "reflect"), _NEIGHBOURS)
    levels = np.quantile(runs, _SOUND_SHARE, axis=1)
    return misfits > _JUMP * np.maximum(levels[: len(misfits)], levels[_NEIGHBOURS + 1 :]) + allowed


def _is_still(poses_mm: np.ndarray) -> bool:
    return bool(distances_mm(poses_mm).max() < _STILL_MM and np.ptp(poses_mm[:, PHASE]) < _STILL_RAD)


def _settle(improved: Callable[[np.ndarray], np.ndarray], poses_mm: np.ndarray) -> None:
    """Iterates with Anderson's mixing: an image takes up much of its readouts' error, so steps fall short."""
    units = np.ones(VOLUME_POSE_SIZE)
    units[TURN], units[PHASE] = TURN_RADIUS_MM, 10
    results, steps = (deque[np.ndarray](maxlen=_REMEMBERED_ROUNDS) for _ in range(2))
    for _ in range(_MOST_ROUNDS):
        result = improved(poses_mm)
        if np.quantile(distances_mm(result - poses_mm), 0.9) < _SETTLED_MM:
            return
        results.append(result)
        steps.append(((result - poses_mm) * units).ravel())
        shares = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], 1e-3)[0]
        poses_mm = result - np.tensordot(shares, np.diff(results, axis=0), 1)
