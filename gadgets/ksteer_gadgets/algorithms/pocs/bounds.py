"""The published constraints' thresholds, from a reference scan or else from the data itself."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.calibration.low_resolution import (
    blurred_images,
    expected_power,
    object_support,
)
from ksteer_gadgets.algorithms.compute.arrays import norm
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.pocs.projections import difference_response, differences, lorentzian_cost


@dataclass
class Bounds:
    """Prior knowledge of the image, on the scale of the data."""

    support: np.ndarray
    energy: float
    smoothness: float
    lorentzian_width: float
    lorentzian_cost: float


def bounds_from_image(image: np.ndarray, noise_std: float = 0.0) -> Bounds:
    """Section 4.5: what holds for a real-valued reference of full resolution."""
    blurred = np.abs(blurred_images(to_kspace(image)))
    return _bounds(image, np.abs(to_kspace(image)) ** 2, object_support(blurred, noise_std))


def bounds_from_data(frame: Measurement, image: np.ndarray) -> Bounds:
    """Energies follow from the power that the missing samples can be expected to have.

    The edge statistics are those of `image`, the zero-filled one.
    """
    kspace, noise_std = frame.kspace, frame.noise_std
    power = np.maximum(expected_power(kspace, frame.grid.mask) - len(kspace) * noise_std**2, 0)
    return _bounds(image, power, object_support(root_sum_of_squares(blurred_images(kspace)), noise_std))


def _bounds(image: np.ndarray, power: np.ndarray, support: np.ndarray) -> Bounds:
    # The half-width of a Lorentzian distribution is the median of its magnitudes.
    edges = np.abs(differences(image))[:, support]
    width = max(float(np.median(edges)), 5e-3 * float(np.abs(image).max()), 1e-12)
    amplitude = np.sqrt(power)
    smoothness = norm(difference_response(power.shape) * amplitude)
    return Bounds(support, norm(amplitude), smoothness, width, lorentzian_cost(image * support, width))
