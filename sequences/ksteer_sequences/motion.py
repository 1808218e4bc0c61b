"""Motion within a frame: where the object lies during each shot, and which shots hold a spike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.scan_settings import Motion


class Pose(NamedTuple):
    """A turn about the centre pixel, from +x towards +y, and then a shift."""

    x_px: float = 0.0
    y_px: float = 0.0
    turn_deg: float = 0.0


AT_REST = Pose()


def displaced(image: np.ndarray, pose: Pose, aspect: float = 1.0) -> np.ndarray:
    """A complex image (y, x) in another pose, by sinc interpolation. `aspect`: pixel height over width."""
    if pose == AT_REST:
        return image
    ky, kx = np.meshgrid(*(np.fft.fftshift(np.fft.fftfreq(size)) for size in image.shape), indexing="ij")
    turned = (kx + 1j * ky / aspect) * np.exp(-1j * np.deg2rad(pose.turn_deg))
    sources = np.stack([turned.real, turned.imag * aspect], axis=-1)
    kspace = Nufft(sources, image.shape).forward(image) * (np.abs(sources).max(axis=-1) <= 0.5 + 1e-9)
    return to_image(kspace * np.exp(-2j * np.pi * (kx * pose.x_px + ky * pose.y_px))).astype(np.complex64)


class Disturbances:
    """The motion and spikes in one frame and slice. Random ones fall in its first `shot_count` shots."""

    def __init__(self, motion: Motion, frame: int, slice_index: int, shot_count: int) -> None:
        self._motion = motion
        self._rng = np.random.default_rng([motion.motion_seed, frame, slice_index])
        shot_count = motion.among_shots or shot_count
        self._twitches = {
            shot: _pose(self._rng, motion.twitch_px, motion.twitch_deg, motion.motion_direction_deg)
            for shot in self._shots("twitch_shots", motion.twitch_shots, motion.twitches, shot_count)
        }
        self._spikes = self._shots("spike_shots", motion.spike_shots, motion.spikes, shot_count)
        self._shift = _pose(
            np.random.default_rng(motion.motion_seed + 1),
            motion.shift_px,
            motion.shift_deg,
            motion.motion_direction_deg,
        )
        self._is_first = frame == slice_index == 0

    def pose(self, shot: int) -> Pose:
        shift_shot = self._motion.shift_shot
        has_shifted = shift_shot is not None and (shot >= shift_shot or not self._is_first)
        lasting, twitch = self._shift if has_shifted else AT_REST, self._twitches.get(shot, AT_REST)
        return Pose(*np.add(lasting, twitch).tolist())

    def spoils(self, shot: int) -> bool:
        """By a twitch or a spike."""
        return shot in self._twitches or shot in self._spikes

    def add_spike(self, shot: int, readouts: list[np.ndarray], full_scale: float) -> None:
        """To one sample of the shot's (coil, sample) arrays, if it is to have a spike.

        A sample of `full_scale` would draw stripes as strong as the image's brightest pixel.
        """
        if shot in self._spikes:
            data = readouts[self._rng.integers(len(readouts))]
            coupling = np.exp(2j * np.pi * self._rng.random(len(data))) / np.sqrt(len(data))
            data[:, self._rng.integers(data.shape[1])] += self._motion.spike_level * full_scale * coupling

    def _shots(self, name: str, chosen: str | Sequence[int], random_count: int, shot_count: int) -> list[int]:
        words = chosen.replace(",", " ").split() if isinstance(chosen, str) else list(map(str, chosen))
        if not all(word.isdecimal() and len(word) < 6 for word in words):
            raise KsteerError(f"{name} must be shot numbers from 0, such as 3,7, not {str(chosen)[:60]!r}")
        shots = sorted(set(map(int, words)))
        free = np.setdiff1d(np.arange(shot_count), shots)
        if random_count > len(free):
            raise KsteerError(f"cannot draw {random_count} of {len(free)} shots; raise among_shots")
        return shots + self._rng.choice(free, random_count, replace=False).tolist()


def _pose(rng: np.random.Generator, shift_px: float, turn_deg: float, direction_deg: float | None) -> Pose:
    if direction_deg is None:
        direction_deg, turn_deg = rng.uniform(0, 360), turn_deg * rng.choice([-1, 1])
    shift = shift_px * np.exp(1j * np.deg2rad(direction_deg))
    return Pose(shift.real, shift.imag, turn_deg)
