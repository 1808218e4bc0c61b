"""PR-FOCUSS (Ye et al., MRM 57:764), and its reweighting on gradients, wavelets and the temporal spectrum."""

from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.focuss.stream import FocussStream
from ksteer_gadgets.algorithms.focuss.temporal import reconstruct_together
from ksteer_gadgets.algorithms.measurement import Measurement, series_along

__all__ = ["FocussOptions", "FocussStream", "focuss", "focuss_series"]


def focuss(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, int],
    *,
    noise_std: float | None = None,
    **options: Any,
) -> np.ndarray:
    """One image (y, x), on the scale of an orthonormal inverse FFT combined over coils.

    Args:
        samples: ([coil,] readout, sample).
        trajectory: (readout, sample, 2), holding (kx, ky) in cycles per pixel.
        shape: The image matrix (y, x).
        noise_std: Of one complex sample; estimated from the samples if not given.
        options: Fields of `FocussOptions`.
    """
    frame = Measurement.along(samples, trajectory, shape)
    return FocussStream(FocussOptions(**options)).reconstruct(frame, noise_std=noise_std).image


def focuss_series(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, int],
    *,
    noise_std: float | None = None,
    variant: str = "temporal",
    **options: Any,
) -> np.ndarray:
    """Images (frame, y, x) from samples (frame, [coil,] readout, sample).

    The trajectory is ([frame,] readout, sample, 2). Variants other than "temporal" go frame by frame,
    each starting from the one before.
    """
    frames, chosen = series_along(samples, trajectory, shape), FocussOptions(variant=variant, **options)
    if variant == "temporal":
        return reconstruct_together(frames, chosen, noise_std=noise_std).image
    stream = FocussStream(chosen)
    return np.stack([stream.reconstruct(frame, noise_std=noise_std).image for frame in frames])
