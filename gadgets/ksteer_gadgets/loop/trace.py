"""The motion trace that an image carries, as the attribute `ShotPoses`."""

from typing import NamedTuple

import numpy as np

ATTRIBUTE = "ShotPoses"
COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
"""fMRIPrep's names for a pose."""


class Trace(NamedTuple):
    """Arrays run over the shots, in the order of arrival."""

    labels: np.ndarray
    poses: np.ndarray
    """Shifts in mm along the image's x, y and z; a rotation vector in radians; and a phase."""
    is_spoiled: np.ndarray

    def mirrored(self, flip: str) -> "Trace":
        """A mirror reverses a shift along its axis, and turns about the other two."""
        signs = np.array([-1 if axis in flip else 1 for axis in "xyz"])
        return self._replace(poses=self.poses[:, :7] * [*signs, *(signs * signs.prod()), 1])

    def to_text(self) -> str:
        rows = np.column_stack([self.labels, self.poses.round(5) + 0.0, self.is_spoiled])
        return "; ".join(" ".join(f"{value:.5g}" for value in row) for row in rows)

    @classmethod
    def from_text(cls, text: str) -> "Trace":
        rows = np.array([row.split() for row in text.split(";")], float)
        return cls(rows[:, 0].astype(int), rows[:, 1:-1], rows[:, -1] > 0)
