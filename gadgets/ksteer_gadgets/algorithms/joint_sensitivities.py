"""Coil sensitivities where even the centre of k-space is undersampled, as on a uniform spiral."""

from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.blur import Blur
from ksteer_gadgets.algorithms.descent import Descent
from ksteer_gadgets.algorithms.encoding import Encoding, bright_level, combine
from ksteer_gadgets.algorithms.local_sensitivities import unit_norm
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.reweighted_shrinkage import shrink_details

_CENTRE_RADIUS_CELLS = 5
_LEAST_COVERAGE = 0.75
# Only very smooth maps can be told from the aliases.
_BLUR = 0.1
_THRESHOLDS = np.geomspace(0.3, 0.003, 24)
_EXPONENT = 0.75
_IMAGE_STEPS = 5
_MAP_STEPS = 3


def needs_joint_estimate(frame: Measurement) -> bool:
    """Whether there are several coils, and gaps around the centre that would alias their images."""
    if frame.mask is not None or len(frame.samples) == 1 or min(frame.shape) < 4 * _CENTRE_RADIUS_CELLS:
        return False
    radii_cells = np.hypot(
        frame.trajectory[..., 0] * frame.shape[1], frame.trajectory[..., 1] * frame.shape[0]
    )
    covered = frame.weights()[radii_cells < _CENTRE_RADIUS_CELLS].sum()
    return bool(covered < _LEAST_COVERAGE * np.pi * _CENTRE_RADIUS_CELLS**2)


def joint_sensitivities(encoding: Encoding) -> np.ndarray:
    """Unit-norm maps (coil, y, x), fitted in turn with the image (Ying and Sheng, JSENSE, MRM 57:1196)."""
    coil_images = encoding.coil_images
    blur = Blur(coil_images.shape, _BLUR)

    def smooth(images: np.ndarray) -> np.ndarray:
        return blur.from_nodes(blur.to_nodes(images))

    maps = unit_norm(smooth(coil_images * coil_images[0].conj()))
    image = np.zeros_like(coil_images[0])
    level = bright_level(combine(coil_images, maps))
    for threshold in _THRESHOLDS * level:
        descent = Descent(partial(encoding.normal.apply, maps=maps), encoding.combined(maps), image)
        for _ in range(_IMAGE_STEPS):
            descent.advance(partial(shrink_details, threshold=threshold, exponent=_EXPONENT))
        image = descent.estimate
        power = smooth(np.square(np.abs(image))).real
        for _ in range(_MAP_STEPS):
            residuals = coil_images - encoding.normal.apply_each(maps * image)
            maps = maps + smooth(residuals * image.conj()) / (power + 0.01 * power.max() + 1e-30)
        maps = unit_norm(maps)
    return maps
