"""PR-FOCUSS (Ye et al., MRM 57:764), and its reweighting on gradients, wavelets and the temporal spectrum.

The default minimises |√W (F S x - y)|² + λ Σ |c|^(2 - 2p) over the wavelet details c of x, for density
weights W, the Fourier transform F along the trajectory, and sensitivities S.
"""

from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import series_along
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.focuss.stream import FocussStream
from ksteer_gadgets.algorithms.focuss.temporal import reconstruct_together

__all__ = ["FocussOptions", "FocussStream", "focuss", "focuss_series"]


def focuss(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, ...],
    *,
    noise_std: float | None = None,
    sensitivities: np.ndarray | None = None,
    **options: Any,
) -> np.ndarray:
    """One image of `shape`, on the scale of an orthonormal inverse FFT combined over coils.

    Args:
        samples: ([coil,] readout, sample).
        trajectory: (readout, sample, 2 or 3), holding (kx, ky[, kz]) in cycles per pixel.
        shape: The image matrix ([z,] y, x).
        noise_std: Of one complex sample; estimated from the samples if not given.
        sensitivities: S, as ([set,] coil, *shape); estimated from the samples if not given.
        options: Fields of `FocussOptions`.
    """
    frame = Measurement.along(samples, trajectory, shape).knowing(noise_std, sensitivities)
    return FocussStream(FocussOptions(**options)).reconstruct(frame).image


def focuss_series(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, ...],
    *,
    noise_std: float | None = None,
    sensitivities: np.ndarray | None = None,
    variant: str = "temporal",
    **options: Any,
) -> np.ndarray:
    """Images (frame, *shape) from samples (frame, [coil,] readout, sample).

    The trajectory is ([frame,] readout, sample, 2 or 3). Variants other than "temporal" go frame by frame,
    each starting from the one before.
    """
    frames = [frame.knowing(noise_std, sensitivities) for frame in series_along(samples, trajectory, shape)]
    chosen = FocussOptions(variant=variant, **options)
    if variant == "temporal":
        return reconstruct_together(frames, chosen).image
    stream = FocussStream(chosen)
    return np.stack([stream.reconstruct(frame).image for frame in frames])
