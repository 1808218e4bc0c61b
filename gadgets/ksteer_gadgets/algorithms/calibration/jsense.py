"""Coil sensitivities where even the centre of k-space is undersampled, as on a uniform spiral."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.espirit import unit_norm
from ksteer_gadgets.algorithms.compute.arrays import bright_level
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.blur import Blur
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.priors.wavelets import Wavelets
from ksteer_gadgets.algorithms.solvers.descent import Descent
from ksteer_gadgets.algorithms.trajectories.density import covered_cells

_CENTRE_RADIUS_CELLS = 5
_LEAST_COVERAGE = 0.75
# The maps are held very smooth, or they would absorb the aliasing.
_BLUR = 0.1
_THRESHOLDS = np.geomspace(0.3, 0.003, 24)
_IMAGE_STEPS, _MAP_STEPS = 5, 3


def has_central_gaps(fourier: Fourier) -> bool:
    """Whether there are gaps around the centre that would alias even blurred coil images."""
    radii_cells = np.linalg.norm(fourier.sampling * np.array(fourier.shape[::-1], np.float32), axis=-1)
    ball = np.pi * _CENTRE_RADIUS_CELLS**2 * (4 / 3 * _CENTRE_RADIUS_CELLS) ** (len(fourier.shape) - 2)
    covered = covered_cells(fourier.sampling, fourier.shape)[radii_cells < _CENTRE_RADIUS_CELLS].sum()
    return min(fourier.shape[-2:]) >= 4 * _CENTRE_RADIUS_CELLS and bool(covered < _LEAST_COVERAGE * ball)


def jsense(frame: Measurement) -> np.ndarray:
    """Maps fitted in turn with the image (Ying and Sheng, MRM 57:1196)."""
    coil_images, smooth, prior = (
        frame.coil_images,
        Blur(frame.shape, _BLUR).normal,
        Wavelets(len(frame.shape)),
    )
    coils = Coils(unit_norm(smooth(coil_images * coil_images[0].conj()), 1e-30)[None])
    image = np.zeros_like(coil_images[:1])
    for threshold in _THRESHOLDS * bright_level(coils.adjoint(coil_images)):
        descent = Descent(Sense(frame.fourier, coils).normal, coils.adjoint(coil_images), image)
        for _ in range(_IMAGE_STEPS):
            descent.advance(prior, threshold)
        image, maps = descent.estimate, coils.maps[0]
        power = smooth(np.square(np.abs(image))).real
        for _ in range(_MAP_STEPS):
            residuals = coil_images - frame.fourier.normal(maps * image)
            maps = maps + smooth(residuals * image.conj()) / (power + 0.01 * power.max() + 1e-30)
        coils = Coils(unit_norm(maps)[None])
    return coils.maps
