"""Reviews a whole volume: fits its shots' poses, says what they show, and decides whether to correct."""

from dataclasses import replace
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import KEPT_SIZE, SCANT_LINES, Calibration
from ksteer_gadgets.algorithms.data.compression import compression_matrix
from ksteer_gadgets.algorithms.data.noise import estimate_noise_std
from ksteer_gadgets.algorithms.data.shots import PHASE, Shots, distances_mm
from ksteer_gadgets.algorithms.motion.judgement import LEAST_DAMAGE, MOST_SPOILED_SHARE
from ksteer_gadgets.algorithms.motion.volume_check import Unposed, VolumeCheck, check_volume
from ksteer_gadgets.algorithms.operators.nufft import Nufft
from ksteer_gadgets.frames import CartesianVolume, FrameInfo, MovedVolume, NonCartesianFrame
from ksteer_gadgets.gadget import Progress, Scan
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.prepare.shots import volume_shots

_LOST_ENERGY, _FEWEST_COILS, _MOST_COILS = 2e-3, 8, 12
_WORST_BLUR = 1.03
"""Poses that blur a coarse image by more than this are not believed."""
_WORKING_LIMIT_MM, _NOTABLE_DAMAGE = 15.0, 0.04**2
"""Beyond a turn of about 12°, the coils' drift is no longer linear, and the gaps in k-space are wide."""


class VolumeReview:
    """Of one scan. Later echoes take the poses of the first if they have no guide lines."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._guided: tuple[object, int, VolumeCheck] | None = None

    def __call__(self, frame: CartesianVolume | NonCartesianFrame, correct_motion: bool | None) -> Any:
        """The frame that is to be reconstructed."""
        scan, info = self._scan, frame.info
        plain = (
            replace(frame, by_shot=()) if isinstance(frame, CartesianVolume) else replace(frame, shots=None)
        )
        labels, shots, mixing = _numbered(frame)
        if shots is None:
            if correct_motion:
                scan.warn("motion is not corrected: the volume has no scout or reference lines")
            return plain
        noise_std = info.noise_std or estimate_noise_std(shots.samples, Nufft(shots.trajectory, shots.shape))
        check = self._check(frame, shots, labels, noise_std * info.averages**0.5)
        if isinstance(check, Unposed):
            if check.shows_motion or correct_motion:
                scan.warn(
                    f"{'the subject seems to have moved, but ' * check.shows_motion}motion is not corrected: "
                    "that needs guide lines, or shots that each spread over k-space"
                )
            return plain
        lines, poses_mm = shots.taking(~shots.is_navigator), check.poses_mm
        strongest = replace(lines, samples=lines.samples[:2])
        damage = strongest.damage(lines.in_pixels(poses_mm)[lines.segments]).sum()
        is_wanted = bool(correct_motion or damage > LEAST_DAMAGE or check.is_spoiled.any())
        obstacle = self._obstacle(frame, check, correct_motion) if is_wanted else None
        is_corrected = is_wanted and not obstacle
        self._report(info, lines, labels, check, is_corrected=is_corrected)
        if obstacle and (damage > _NOTABLE_DAMAGE or check.is_spoiled.any()):
            scan.warn(f"motion of up to {info.meta['MotionMm']} mm is not corrected: {obstacle}")
        if not is_corrected:
            return plain
        if isinstance(frame, CartesianVolume):
            if frame.calibration is None and len(lines.samples) > 1 and damage > _NOTABLE_DAMAGE:
                scan.warn(
                    "without a scout, the coil maps come from the moving shots, so some motion may remain"
                )
            # Earlier gadgets still hold the frame's own lines, so their memory is put to use.
            if len(spare := frame.by_shot[0].grid.data.reshape(-1)) >= lines.samples.size:
                spare[: lines.samples.size] = lines.samples.ravel()
                lines = replace(lines, samples=spare[: lines.samples.size].reshape(lines.samples.shape))
            return MovedVolume(
                info=replace(info, mixing=mixing), shots=lines, check=check, noise_std=noise_std
            )
        lines = lines.taking(~check.is_spoiled[lines.segments])
        poses = lines.in_pixels(poses_mm)[lines.segments]
        return replace(frame, samples=lines.unshifted(poses), trajectory=lines.turned(poses), shots=None)

    def _check(
        self, frame: CartesianVolume | NonCartesianFrame, shots: Shots, labels: list[int], noise_std: float
    ) -> VolumeCheck | Unposed:
        idx, te_ms = frame.info.head.idx, self._scan.header.te_ms
        excitations = idx.slice, idx.repetition, idx.phase, idx.set, labels
        if not shots.is_navigator.any() and self._guided and self._guided[0] == excitations:
            _, echo, first = self._guided
            poses_mm = first.poses_mm.copy()
            # A drifting field turns the phase in proportion to the echo time.
            poses_mm[:, PHASE] *= (
                te_ms[idx.contrast] / (te_ms[echo] or np.inf) if max(echo, idx.contrast) < len(te_ms) else 1
            )
            return replace(first, poses_mm=poses_mm)
        has_scout = isinstance(frame, CartesianVolume) and frame.calibration is not None
        check = check_volume(shots, noise_std, has_scout=has_scout)
        if isinstance(check, VolumeCheck) and shots.is_navigator.any():
            self._guided = excitations, idx.contrast, check
        return check

    def _obstacle(self, frame: object, check: VolumeCheck, correct_motion: bool | None) -> str | None:
        if isinstance(frame, CartesianVolume) and "pocs" not in self._scan.methods:
            return "for a Cartesian volume, that takes the chain default or pocs"
        if correct_motion is False:
            return "correct_motion is false"
        if check.is_spoiled.mean() > MOST_SPOILED_SHARE:
            return "the subject moved within too many shots"
        if check.blur_share > _WORST_BLUR and not correct_motion:
            return "the poses would blur the image; correct_motion=true applies them anyway"
        return None

    def _report(
        self, info: FrameInfo, lines: Shots, labels: list[int], check: VolumeCheck, *, is_corrected: bool
    ) -> None:
        scan, meta, moved_mm = self._scan, info.meta, distances_mm(check.poses_mm)
        meta["MotionMm"] = f"{moved_mm.max():.2f}"
        meta[ATTRIBUTE] = (
            Trace(np.array(labels), check.poses_mm, check.is_spoiled).mirrored(info.flip).to_text()
        )
        scan.show(Progress(None, lines.shape, moved_mm.round(3).tolist()))
        if is_corrected:
            scan.note(
                f"correcting motion of up to {meta['MotionMm']} mm (correct_motion=false turns this off)"
            )
        if is_corrected and moved_mm[~check.is_spoiled].max() > _WORKING_LIMIT_MM:
            scan.warn(f"motion of {meta['MotionMm']} mm can be corrected only in part")
        is_spoiled = check.is_spoiled[lines.segments]
        lost = np.unique(lines.segments[is_spoiled & ~np.isin(lines.entries, lines.entries[~is_spoiled])])

        def names(numbers: np.ndarray) -> str:
            return ", ".join(str(labels[number]) for number in numbers)

        if is_corrected and len(replaced := np.setdiff1d(np.flatnonzero(check.is_spoiled), lost)):
            scan.note(f"the spoiled shots {names(replaced)} were replaced by their repeats")
        if len(lost):
            meta["SpoiledShots"] = names(lost)
            outcome = "; they are left out" * is_corrected
            scan.warn(f"the subject moved within the shots {meta['SpoiledShots']}{outcome}")


def _numbered(
    frame: CartesianVolume | NonCartesianFrame,
) -> tuple[list[int], Shots | None, np.ndarray | None]:
    """The shots' labels; the readouts, with shots numbered from 0; and the mixing to their virtual coils."""
    if isinstance(frame, NonCartesianFrame):
        assert frame.shots
        labels = list(dict.fromkeys(frame.shots.segments.tolist()))
        return labels, replace(frame.shots, segments=frame.shots.numbers), None
    labels = list(dict.fromkeys(frame.by_shot[0].labels.tolist()))
    centre = (frame.calibration or frame.lines).centre(KEPT_SIZE)
    if not gives_maps(centre):
        return labels, None, None
    mixing = virtual_coils(centre)
    return labels, volume_shots(frame.by_shot, labels, centre, mixing, frame.info), mixing


def gives_maps(centre: np.ndarray) -> bool:
    return bool(centre.any()) and (len(centre) == 1 or Calibration(centre).line_count >= SCANT_LINES)


def virtual_coils(centre: np.ndarray) -> np.ndarray:
    return compression_matrix(centre, _LOST_ENERGY, fewest=_FEWEST_COILS)[:_MOST_COILS]
