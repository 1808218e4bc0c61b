"""Recognising radial trajectories."""

from dataclasses import dataclass

import numpy as np

# Both relative to the longest readout's length. Gradient delays move spokes slightly off the centre.
_STRAIGHTNESS = 0.002
_CENTRE_MISS = 0.03


@dataclass(frozen=True)
class Spokes:
    """Straight readouts that pass through, or start at, the centre of k-space."""

    directions: np.ndarray
    """(spoke, axis): unit vectors (x, y[, z]) from the first sample to the last."""
    positions: np.ndarray
    """(spoke, sample): signed distance from the centre along the direction, in cycles per pixel."""

    @property
    def steps(self) -> np.ndarray:
        """(spoke,): the mean distance between neighbouring samples."""
        return (self.positions[:, -1] - self.positions[:, 0]) / (self.positions.shape[1] - 1)

    @property
    def evenly_spaced(self) -> bool:
        return bool(np.abs(np.diff(self.positions) / self.steps[:, None] - 1).max() < 0.02)

    @property
    def echo_share(self) -> float:
        """The least share of a spoke on either side of the centre: 0.5 for full echoes, 0 for half spokes."""
        first, last = self.positions[:, 0], self.positions[:, -1]
        return float((np.minimum(-first, last) / (last - first)).min())


def is_stack(trajectory: np.ndarray) -> bool:
    """Whether a trajectory (readout, sample, axis) has a kz, which stays the same along each readout."""
    return trajectory.shape[2:] == (3,) and bool(np.ptp(trajectory[..., 2], axis=1).max() < 1e-4)


def find_spokes(trajectory: np.ndarray) -> Spokes | None:
    """The spokes of a trajectory (readout, sample, axis), or None if it is not radial."""
    if trajectory.ndim != 3 or trajectory.shape[1] < 4:
        return None
    k = np.ascontiguousarray(np.moveaxis(trajectory, -1, 0), np.float64)
    lengths = np.linalg.norm(k[..., -1] - k[..., 0], axis=0)
    if not lengths.min() > 0:
        return None
    directions = (k[..., -1:] - k[..., :1]) / lengths[:, None]
    along = (k * directions).sum(axis=0)
    across = k - along * directions
    straight = np.ptp(across, axis=-1).max() <= _STRAIGHTNESS * lengths.max()
    miss = max(np.abs(across).max(), along[:, 0].max() / 2, -along[:, -1].min() / 2)
    one_way = np.diff(along).min() >= -_STRAIGHTNESS * lengths.max()
    is_radial = straight and one_way and miss <= _CENTRE_MISS * lengths.max()
    return Spokes(directions[..., 0].T, along) if is_radial else None
