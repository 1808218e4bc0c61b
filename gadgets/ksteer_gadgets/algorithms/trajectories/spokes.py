"""Recognising radial trajectories."""

from dataclasses import dataclass

import numpy as np

# Both relative to the longest readout's length. Gradient delays move spokes slightly off the centre.
_STRAIGHTNESS = 0.002
_CENTRE_MISS = 0.03
SAME_POSITION = 1e-4
"""In cycles per pixel."""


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


def path_numbers(trajectory: np.ndarray) -> np.ndarray:
    """For (readout, sample, axis): a number for each readout, shared only by those alike at every sample."""
    flat = trajectory.reshape(len(trajectory), -1)
    # Equal paths have equal projections on any direction, so sorting makes them neighbours.
    order = np.argsort(flat @ np.sin(np.arange(1, flat.shape[1] + 1) ** 2), kind="stable")
    is_new = np.abs(np.diff(flat[order], axis=0)).max(axis=1, initial=0) > SAME_POSITION
    groups = np.empty(len(flat), int)
    groups[order] = np.concatenate([[0], np.cumsum(is_new)])
    firsts = np.unique(groups, return_index=True)[1]
    return np.argsort(np.argsort(firsts))[groups]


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
