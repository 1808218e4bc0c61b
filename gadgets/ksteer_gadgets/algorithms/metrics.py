"""The project's one measure of image error."""

import numpy as np


def relative_error(image: np.ndarray, truth: np.ndarray) -> float:
    """Relative L2 distance of the magnitudes after fitting one gain. MSE is its square."""
    estimate = np.abs(image).astype(np.float64).ravel()
    target = np.abs(truth).astype(np.float64).ravel()
    energy = estimate @ estimate
    gain = estimate @ target / energy if energy else 0.0
    return float(np.linalg.norm(gain * estimate - target) / np.linalg.norm(target))
