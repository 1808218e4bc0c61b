"""Tells from radial data alone which of several angle schemes acquired it."""

import numpy as np


def centre_slopes(spokes: np.ndarray, centre: int) -> np.ndarray:
    """(spoke, coil): the slope of k-space across k = 0 along each of (spoke, coil, sample), of unit norm."""
    slopes = (spokes[..., centre + 1] - spokes[..., centre - 1]).astype(np.complex128)
    return slopes / (np.linalg.norm(slopes) or 1)


def fit_gradient(slopes: np.ndarray, angles_rad: np.ndarray) -> tuple[np.ndarray, float]:
    """k-space's gradient (2, coil) at the centre, and the share of the slopes that it fails to explain.

    With the true angles, every slope is the projection of one gradient, so the share is small.
    """
    directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=1)
    gradient = np.linalg.lstsq(directions, slopes, rcond=None)[0]
    return gradient, float(np.linalg.norm(slopes - directions @ gradient) ** 2)
