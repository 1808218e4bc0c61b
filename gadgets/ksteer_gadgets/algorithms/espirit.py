"""The public form of ESPIRiT."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.espirit import espirit


def estimate_sensitivities(kspace: np.ndarray, mask: np.ndarray, *, crop: float = 0.0) -> np.ndarray:
    """Maps with unit norm over coils, from the sampled centre of `kspace`; both are (coil, [z,] y, x).

    `crop` zeroes them where the eigenvalue is below it; 0.8 removes most of the background.
    """
    maps, eigenvalue = espirit(kspace, mask, find_overlap=False)
    return maps[0] * (eigenvalue >= crop) if crop else maps[0]
