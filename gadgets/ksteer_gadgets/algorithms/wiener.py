"""Linear extrapolation of missing lines (Boiman et al. 2004, Eq. 7): the estimate of least E|k̂ - k|²."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.extrapolation import extrapolate
from ksteer_gadgets.algorithms.data.compression import combine_coils
from ksteer_gadgets.algorithms.data.measurement import Measurement, checked_scan
from ksteer_gadgets.algorithms.fourier import to_image


def wiener(
    kspace: np.ndarray,
    mask: np.ndarray,
    reference: np.ndarray | None = None,
    *,
    noise_std: float | None = None,
    decay: np.ndarray | None = None,
) -> np.ndarray:
    """The image (y, x) after extrapolating each coil's lines; the arguments are those of `published_pocs`."""
    frame = Measurement.on_grid(*checked_scan(kspace, mask)).knowing(noise_std)
    return combine_coils(to_image(extrapolate(frame, reference, decay).kspace))
