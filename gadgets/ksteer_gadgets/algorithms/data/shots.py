"""A frame's readouts one by one with their shots, and what a pose does to them.

A pose is a row: a shift in pixels along each of x, y and any z; a turn in radians; a phase; and a gain. The
object is turned about the image's centre, and then shifted; and its signal is multiplied by exp(gain + i
phase). A slice turns from +x towards +y, and a volume by a right-handed rotation vector. The coils stay.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.data.compression import mix_coils
from ksteer_gadgets.algorithms.operators.rigid import shift_phases_rad, turned
from ksteer_gadgets.algorithms.trajectories.density import density_weights
from ksteer_gadgets.algorithms.trajectories.spokes import path_numbers

X_PX, Y_PX, TURN_RAD, PHASE_RAD, LOG_GAIN = range(5)
POSE_SIZE = 5
"""Of a slice."""
SHIFT, TURN, MOVE, PHASE, GAIN = slice(3), slice(3, 6), slice(6), 6, 7
VOLUME_POSE_SIZE = 8
TURN_RADIUS_MM = 50
"""A turn counts as the shift that it causes this far from the centre (Power et al., 2012)."""


@dataclass(frozen=True, kw_only=True)
class Shots:
    """In the order of arrival, with navigators and repeats."""

    samples: np.ndarray
    """complex64 (coil, readout, sample)."""
    trajectory: np.ndarray
    """(readout, sample, axis): (kx, ky[, kz]) in cycles per pixel."""
    shape: tuple[int, ...]
    pixel_mm: tuple[float, ...]
    """(x, y[, z])."""
    segments: np.ndarray
    """(readout,): the label of its shot."""
    is_navigator: np.ndarray
    rows: np.ndarray | None = None
    """(readout,), if they are Cartesian lines. A volume's rows count on from partition to partition."""
    calibration: np.ndarray | None = None
    """Separately acquired reference lines, zero-filled to (coil, y, x); of a volume, only the centre."""

    def __len__(self) -> int:
        return len(self.segments)

    @property
    def aspect(self) -> float:
        """A pixel's height over its width."""
        return self.pixel_mm[1] / self.pixel_mm[0]

    @cached_property
    def shows_gain(self) -> np.ndarray:
        """(readout,): other shots measure the same strong signal, so its strength can be compared."""
        if self.rows is None or self.is_navigator.any():
            return self.is_navigator | (self.rows is None)
        candidates = self.is_repeated
        if not self.has_lone_lines:
            # With several coils a repeat may be of a spoiled line, unless it spans the frame.
            is_late = self.numbers >= self.numbers[-1] - 1
            candidates = candidates & is_late & np.isin(self.entries, self.entries[self.numbers == 0])
        chosen = np.argmax(self.shares.sum(axis=1) * candidates) if candidates.any() else -1
        return self.is_repeated & (self.entries == self.entries[chosen])

    @property
    def has_lone_lines(self) -> bool:
        """Lines from one coil, which say little of one another."""
        return len(self.samples) == 1 and self.rows is not None

    @cached_property
    def is_repeated(self) -> np.ndarray:
        """(readout,): it is an imaging readout, and so is another of its entry."""
        imaging = ~self.is_navigator
        return imaging & (np.bincount(self.entries, imaging)[self.entries] > 1)

    @cached_property
    def numbers(self) -> np.ndarray:
        """(readout,): its shot, counted from 0."""
        return np.cumsum(np.diff(self.segments, prepend=self.segments[0]) != 0)

    @cached_property
    def contiguity(self) -> float:
        """The share of neighbouring lines that belong to one shot: near 1 in a rising order, 0 for spokes."""
        if self.rows is None:
            return 0.0
        lines = ~self.is_navigator
        by_row = self.numbers[lines][np.argsort(self.rows[lines], kind="stable")]
        return float(np.sum(np.diff(by_row) == 0) / len(by_row))

    @cached_property
    def entries(self) -> np.ndarray:
        """(readout,): a number that only its repeats share."""
        return path_numbers(self.trajectory) if self.rows is None else self.rows

    @cached_property
    def shares(self) -> np.ndarray:
        """(readout, sample): each sample's share of the image's energy."""
        if self.rows is None:
            weights = density_weights(self.trajectory, self.shape)
        else:
            copies = np.bincount(self.rows, ~self.is_navigator)[self.rows]
            weights = (~self.is_navigator / copies.clip(1))[:, None]
        energies = np.square(np.abs(self.samples), dtype=float).sum(axis=0) * weights
        return energies / (energies.sum() or 1)

    def mixed(self, mixing: np.ndarray) -> "Shots":
        calibration = None if self.calibration is None else mix_coils(mixing, self.calibration)
        return replace(self, samples=mix_coils(mixing, self.samples), calibration=calibration)

    def taking(self, chosen: np.ndarray) -> "Shots":
        return replace(
            self,
            samples=self.samples[:, chosen],
            trajectory=self.trajectory[chosen],
            segments=self.segments[chosen],
            is_navigator=self.is_navigator[chosen],
            rows=None if self.rows is None else self.rows[chosen],
        )

    def cropped(self, cells: int) -> "Shots":
        """The centre of k-space, on a grid with at most so many voxels across the field of view."""
        fov_mm = np.multiply(self.shape[::-1], self.pixel_mm)
        sizes = np.minimum(2 * np.ceil(cells / 2 * fov_mm / fov_mm.max()), self.shape[::-1])
        zoom = (self.shape[::-1] / sizes).astype(np.float32)
        reach = np.abs(self.trajectory * zoom).max(axis=-1)
        readouts = np.flatnonzero(reach.min(axis=1) <= 0.5)
        count = int((reach <= 0.5).sum(axis=1).max() if self.rows is None else sizes[0])
        middles = np.linalg.norm(self.trajectory[readouts] * zoom, axis=-1).argmin(axis=1)
        firsts = (middles - count // 2).clip(0, reach.shape[1] - count)
        chosen = readouts[:, None], firsts[:, None] + np.arange(count)
        return replace(
            self,
            samples=np.ascontiguousarray(self.samples[:, *chosen]),
            trajectory=self.trajectory[chosen] * zoom,
            shape=tuple(sizes[::-1].astype(int).tolist()),
            pixel_mm=tuple((fov_mm / sizes).tolist()),
            segments=self.segments[readouts],
            is_navigator=self.is_navigator[readouts],
            rows=None if self.rows is None else self.rows[readouts],
        )

    def unshifted(self, poses: np.ndarray) -> np.ndarray:
        """The samples without the poses' shift, phase and gain."""
        phases_rad = self._phases_rad(poses).astype(np.float32)
        gains = np.exp(-poses[:, -1, None]).astype(np.float32)
        return self.samples * (gains * (np.cos(phases_rad) - 1j * np.sin(phases_rad)))

    def levelled(self, poses: np.ndarray) -> np.ndarray:
        """With gains of zero mean. All readouts would fit better merely by being weaker."""
        shown = poses[self.shows_gain, LOG_GAIN]
        return poses - (np.arange(POSE_SIZE) == LOG_GAIN) * (shown.mean() if len(shown) else 0)

    def turned(self, poses: np.ndarray) -> np.ndarray:
        """Where the samples lie in the k-space of the object at rest."""
        return turned(self.trajectory, self._turns_rad(poses), self.pixel_mm)

    def in_mm(self, poses: np.ndarray) -> np.ndarray:
        """A volume's poses, with their shifts in mm. A slice's get a shift along z and two turns of zero."""
        shifts_mm, turns_rad = poses[:, : len(self.shape)] * self.pixel_mm, self._turns_rad(poses)
        return np.hstack([_padded(shifts_mm, (0, 3 - len(self.shape))), turns_rad, poses[:, -2:]])

    def in_pixels(self, poses_mm: np.ndarray) -> np.ndarray:
        return poses_mm / (*self.pixel_mm, *[1] * (VOLUME_POSE_SIZE - 3))

    def _turns_rad(self, poses: np.ndarray) -> np.ndarray:
        turns_rad = poses[:, len(self.shape) : -2]
        return _padded(turns_rad, (3 - turns_rad.shape[1], 0))

    def motion_mm(self, poses: np.ndarray) -> np.ndarray:
        return distances_mm(self.in_mm(poses))

    def damage(self, poses: np.ndarray) -> np.ndarray:
        """(readout,): its share of the squared relative error of an image that ignores these poses."""
        if not poses.any():
            return np.zeros(len(self))
        factors = np.exp(poses[:, -1, None] + 1j * self._phases_rad(poses))
        # A factor that all samples share does not show in the image.
        factors = factors / (np.sum(self.shares * factors) or 1)
        # A turn shifts the object's typical point, a fifth of the field of view from the centre.
        cells = np.linalg.norm(self.trajectory, axis=-1) * max(self.shape) / 5
        turns_rad = np.linalg.norm(self._turns_rad(poses), axis=1, keepdims=True)
        turning = np.minimum(np.square(2 * np.pi * cells * turns_rad) / 2, 2)
        return np.sum(self.shares * (np.square(np.abs(factors - 1)) + turning), axis=1)

    def _phases_rad(self, poses: np.ndarray) -> np.ndarray:
        return poses[:, -2, None] + shift_phases_rad(self.trajectory, poses[:, : len(self.shape)])


def distances_mm(poses_mm: np.ndarray) -> np.ndarray:
    """Each pose's shift plus its turn."""
    shifts_mm, turns_rad = (np.linalg.norm(poses_mm[..., part], axis=-1) for part in (SHIFT, TURN))
    return shifts_mm + TURN_RADIUS_MM * turns_rad


def _padded(rows: np.ndarray, widths: tuple[int, int]) -> np.ndarray:
    return np.pad(rows, ((0, 0), widths))
