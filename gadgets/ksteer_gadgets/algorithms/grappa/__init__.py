"""GRAPPA (Griswold et al., MRM 47:1202), unmixed in the image domain (Breuer et al., MRM 62:739).

Each skipped sample is a linear combination of its acquired neighbours in all coils. The weights w minimise
‖D (A w - b)‖² + λ ‖w‖² over the calibration data.
"""

import numpy as np

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.grappa.kernel import DEFAULT_REGULARISATION
from ksteer_gadgets.algorithms.grappa.lattice import Sampling, find_sampling
from ksteer_gadgets.algorithms.grappa.unmixing import Unmixer
from ksteer_gadgets.errors import KsteerError, naming_nearest

_LARGEST_BLOCK = (48, 128)
"""More calibration data than this only costs time."""


@naming_nearest
def grappa(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    calibration: np.ndarray | None = None,
    regularisation: float = DEFAULT_REGULARISATION,
) -> tuple[np.ndarray, np.ndarray]:
    """The image, complex64 (y, x), and its g-factor map.

    Args:
        kspace: Centred, (coil, y, x), regularly undersampled along either axis or both.
        mask: What was acquired, (y, x) or (y,).
        calibration: Separately acquired reference lines, zero-filled like `kspace`.
        regularisation: λ, relative to the mean energy of the calibration data.
    """
    frame = Measurement.on_grid(kspace, mask, calibration)
    if len(frame.shape) != 2:
        raise KsteerError("grappa takes one plane at a time: transform a volume along its readout first")
    sampling = regular_sampling(frame.grid.mask, len(frame.samples))
    block = calibration_block(frame.kspace, frame.grid.mask, frame.calibration)
    unmixer = Unmixer(block, sampling, regularisation)
    return unmixer.image(frame.kspace, sampling), unmixer.g_factor(sampling)


def regular_sampling(mask: np.ndarray, coil_count: int) -> Sampling:
    sampling = find_sampling(mask)
    if sampling is None:
        raise KsteerError("grappa needs regular undersampling, and these lines are irregular; use pocs")
    if (folds := sampling.lattice.acceleration) > coil_count:
        raise KsteerError(f"undersampling by {folds} cannot be unfolded with {coil_count} coil(s); try pocs")
    return sampling


def calibration_block(kspace: np.ndarray, mask: np.ndarray, separate: np.ndarray | None) -> np.ndarray:
    """The largest fully sampled centre, of the frame itself or of its separate reference lines."""
    sources = [(kspace, mask)] + ([] if separate is None else [(separate, separate.any(axis=0))])
    return max(
        (_full_centre(*source) for source in sources), key=lambda block: min(*block.shape[1:], 24)
    ).copy()


def _full_centre(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Grows from the centre, a row or column at a time, on whichever side still has all its samples."""
    if not mask[len(mask) // 2, mask.shape[1] // 2]:
        return kspace[:, :0, :0]
    (top, left), (most_rows, most_columns) = (size // 2 for size in mask.shape), _LARGEST_BLOCK
    box, is_growing = [top, top + 1, left, left + 1], True
    while is_growing:
        is_growing = False
        for side, step in enumerate((-1, 1, -1, 1)):
            top, bottom, left, right = (edge + step * (index == side) for index, edge in enumerate(box))
            fits = top >= 0 and left >= 0 and bottom <= len(mask) and right <= mask.shape[1]
            if (
                fits
                and bottom - top <= most_rows
                and right - left <= most_columns
                and mask[top:bottom, left:right].all()
            ):
                box, is_growing = [top, bottom, left, right], True
    return kspace[:, box[0] : box[1], box[2] : box[3]]
