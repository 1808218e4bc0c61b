"""A slice's readouts one by one with their shots, and what a pose does to them.

A pose is a row of five numbers: the object is turned about the image's centre, from +x towards +y, and then
shifted; and its signal is multiplied by exp(gain + i phase). The coils stay where they are.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.calibration.compression import mix_coils
from ksteer_gadgets.algorithms.calibration.density import density_weights
from ksteer_gadgets.algorithms.calibration.spokes import path_numbers

X_PX, Y_PX, TURN_RAD, PHASE_RAD, LOG_GAIN = range(5)
POSE_SIZE = 5
_TURN_RADIUS_MM = 50
"""A turn counts as the shift that it causes this far from the centre (Power et al., 2012)."""


@dataclass(frozen=True, kw_only=True)
class Shots:
    """In the order of arrival, with navigators and repeats."""

    samples: np.ndarray
    """complex64 (coil, readout, sample)."""
    trajectory: np.ndarray
    """(readout, sample, 2): (kx, ky) in cycles per pixel."""
    shape: tuple[int, ...]
    pixel_mm: tuple[float, float]
    """(x, y)."""
    segments: np.ndarray
    """(readout,): the label of its shot."""
    is_navigator: np.ndarray
    rows: np.ndarray | None = None
    """(readout,), if they are Cartesian lines."""
    calibration: np.ndarray | None = None
    """Separately acquired reference lines, zero-filled to (coil, y, x)."""

    def __len__(self) -> int:
        return len(self.segments)

    @property
    def aspect(self) -> float:
        """A pixel's height over its width."""
        return self.pixel_mm[1] / self.pixel_mm[0]

    @cached_property
    def shows_gain(self) -> np.ndarray:
        """(readout,): other shots measure the same strong signal, so its strength can be compared."""
        if self.has_lone_lines and not self.is_navigator.any():
            strongest = np.argmax(self.shares.sum(axis=1) * self.is_repeated)
            return self.is_repeated & (self.entries == self.entries[strongest])
        return self.is_navigator | (self.rows is None)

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

    def unshifted(self, poses: np.ndarray) -> np.ndarray:
        """The samples without the poses' shift, phase and gain."""
        phases_rad = self._phases_rad(poses).astype(np.float32)
        gains = np.exp(-poses[:, LOG_GAIN, None]).astype(np.float32)
        return self.samples * (gains * (np.cos(phases_rad) - 1j * np.sin(phases_rad)))

    def levelled(self, poses: np.ndarray) -> np.ndarray:
        """With gains of zero mean. All readouts would fit better merely by being weaker."""
        shown = poses[self.shows_gain, LOG_GAIN]
        return poses - (np.arange(POSE_SIZE) == LOG_GAIN) * (shown.mean() if len(shown) else 0)

    def turned(self, poses: np.ndarray) -> np.ndarray:
        """Where the samples lie in the k-space of the object at rest."""
        per_mm = self.trajectory @ (np.array([1, 1j]) / self.pixel_mm)
        per_mm = per_mm * np.exp(-1j * poses[:, TURN_RAD, None])
        return (np.stack([per_mm.real, per_mm.imag], axis=-1) * self.pixel_mm).astype(np.float32)

    def motion_mm(self, poses: np.ndarray) -> np.ndarray:
        """(readout,): the shift plus the turn."""
        shifts_mm = np.linalg.norm(poses[:, :TURN_RAD] * self.pixel_mm, axis=1)
        return shifts_mm + _TURN_RADIUS_MM * np.abs(poses[:, TURN_RAD])

    def damage(self, poses: np.ndarray) -> np.ndarray:
        """(readout,): its share of the squared relative error of an image that ignores these poses."""
        factors = np.exp(poses[:, LOG_GAIN, None] + 1j * self._phases_rad(poses))
        # A factor that all samples share does not show in the image.
        factors = factors / (np.sum(self.shares * factors) or 1)
        # A turn shifts the object's typical point, a fifth of the field of view from the centre.
        cells = np.linalg.norm(self.trajectory, axis=-1) * max(self.shape) / 5
        turning = np.minimum(np.square(2 * np.pi * cells * poses[:, TURN_RAD, None]) / 2, 2)
        return np.sum(self.shares * (np.square(np.abs(factors - 1)) + turning), axis=1)

    def _phases_rad(self, poses: np.ndarray) -> np.ndarray:
        return poses[:, PHASE_RAD, None] - 2 * np.pi * (self.trajectory @ poses[:, :TURN_RAD, None])[..., 0]
