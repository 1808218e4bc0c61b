"""What the fit of poses needs to know about a kind of readout."""

from typing import Protocol

import numpy as np

from ksteer_gadgets.algorithms.data.shots import Shots


class Evidence(Protocol):
    """The misfit of samples y (coil, readout, sample) is yᴴ Q y, where Q is the inverse of their covariance.

    The image is eliminated from it, so that no pose can hide in the image.
    """

    shots: Shots
    """Cut to the samples that are used."""
    slopes: np.ndarray
    """(3, *samples): what a unit shift along x and y, and a turn, add beyond phase ramps and `turning`."""
    temper: float
    """Errors of the model are correlated, so this many samples count as one."""
    coil_errors: np.ndarray
    """(readout,): its error per field of view moved, since the coils' shading stays behind."""

    def learn(self, poses: np.ndarray, errors: np.ndarray) -> None:
        """Estimate the image and Q. `errors` is each readout's own error, as a share of its energy."""

    def at_rest(self, poses: np.ndarray) -> np.ndarray:
        """The samples with the poses undone."""

    def turning(self, samples: np.ndarray) -> np.ndarray:
        """Their change per radian, as far as a turn can be undone without the image."""

    def weigh(self, samples: np.ndarray) -> np.ndarray:
        """Q y."""

    def curvature(self, effects: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Re Tᴴ Q T as (course, effect, course, effect), for effects T and courses (readout, course)."""

    def surprise(self, weighed: np.ndarray) -> np.ndarray:
        """(3, readout), from Q y: the misfit found, that expected, and its rise per unit of own error."""
