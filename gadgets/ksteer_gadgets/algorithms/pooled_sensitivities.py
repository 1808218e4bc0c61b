"""One set of sensitivities for a Cartesian series, right also where the object crosses the image's edge."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from ksteer_gadgets.algorithms.espirit import calibration_shape, espirit
from ksteer_gadgets.algorithms.measurement import Measurement, pool
from ksteer_gadgets.algorithms.pocs.accelerated import solve_accelerated
from ksteer_gadgets.algorithms.pocs.calibration import AMPLE_LINES
from ksteer_gadgets.algorithms.pocs.problem import Problem

_SMOOTHING_PX = 9


def pooled_sensitivities(frames: Sequence[Measurement]) -> np.ndarray:
    """(coil, y, x) from all frames together.

    At a wrapped edge ESPIRiT needs two sets, since the centre of k-space cannot resolve the jump between
    them. The pooled frames can, so each pixel takes the blend of the two that their image shows.
    """
    pooled = pool(frames)
    if pooled.calibration is not None:
        sets = espirit(pooled.calibration, np.abs(pooled.calibration).max(axis=0) > 0).maps
    else:
        # Lines from different frames show different objects, which ESPIRiT would blame on the coils.
        common = np.logical_and.reduce([np.asarray(frame.mask) for frame in frames])
        is_enough = calibration_shape(common)[0] >= AMPLE_LINES
        sets = espirit(pooled.kspace, common if is_enough else np.asarray(pooled.mask)).maps
    if len(sets) == 1:
        return sets[0]
    problem = Problem(pooled.kspace, np.asarray(pooled.mask), sets, pooled.noise_std(), None)
    coil_images = solve_accelerated(problem).coil_images
    sizes = np.linalg.norm(sets[1], axis=0)
    unit_sets = np.stack([sets[0], sets[1] / np.maximum(sizes, 1e-3)])
    first, second = (unit_sets.conj() * coil_images).sum(axis=1)
    # The jump is across rows, so smoothing along them is safe.
    cross, excess = (
        uniform_filter1d(product, _SMOOTHING_PX, axis=-1)
        for product in (second * first.conj(), np.abs(first) ** 2 - np.abs(second) ** 2)
    )
    turn_rad = np.arctan2(2 * np.abs(cross), excess) / 2 * (sizes > 1e-3)
    blend = np.cos(turn_rad) * unit_sets[0] + np.sin(turn_rad) * np.exp(1j * np.angle(cross)) * unit_sets[1]
    return blend.astype(np.complex64)
