"""PR-FOCUSS (Ye et al., MRM 57:764), and its reweighting on gradients, wavelets and the temporal spectrum.

The default minimises |√W (F S x - y)|² + λ Σ |c|^(2 - 2p) over the wavelet details c of x, for density
weights W, the Fourier transform F along the trajectory, and sensitivities S.
"""

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import series_along
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.focuss.stream import FocussStream
from ksteer_gadgets.algorithms.focuss.temporal import reconstruct_together
from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.errors import naming_nearest

__all__ = ["FocussOptions", "FocussStream", "focuss", "focuss_series"]


@naming_nearest
def focuss(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, ...] | None = None,
    *,
    noise_std: float | None = None,
    sensitivities: np.ndarray | None = None,
    variant: str = "wavelets",
    exponent: float | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    inner_iterations: int = 5,
    prior: Prior | None = None,
) -> np.ndarray:
    """One image of `shape`, on the scale of an orthonormal inverse FFT combined over coils.

    Args:
        samples: ([coil,] readout, sample).
        trajectory: (readout, sample, 2 or 3), holding (kx, ky[, kz]) in cycles per pixel.
        shape: The image matrix ([z,] y, x). Without it, the first two are k-space and a mask, as for `pocs`.
        noise_std: Of one complex sample; estimated from the samples if not given.
        sensitivities: S, as ([set,] coil, *shape); estimated from the samples if not given.
        variant: What is reweighted: "wavelets", "gradients", or the pixels ("published"). "cg" and "fbp" are
            the paper's baselines.
        exponent: The paper's p, from 0.5 to 1; by default the variant's own.
        strength: Multiplies the threshold that is chosen from the data.
        iterations: The most reweightings; for "cg", the number of steps.
        inner_iterations: Conjugate gradient steps for each reweighting of the published form.
        prior: In place of the wavelets or gradients.
    """
    frame = (
        Measurement.along(samples, trajectory, shape) if shape else Measurement.on_grid(samples, trajectory)
    )
    options = FocussOptions(
        variant=variant,
        exponent=exponent,
        strength=strength,
        iterations=iterations,
        inner_iterations=inner_iterations,
        prior=prior,
    )
    return FocussStream(options).reconstruct(frame.knowing(noise_std, sensitivities)).image


@naming_nearest
def focuss_series(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, ...],
    *,
    noise_std: float | None = None,
    sensitivities: np.ndarray | None = None,
    variant: str = "temporal",
    exponent: float | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    inner_iterations: int = 5,
    prior: Prior | None = None,
) -> np.ndarray:
    """Images (frame, *shape) from samples (frame, [coil,] readout, sample).

    The trajectory is ([frame,] readout, sample, 2 or 3). Variants other than "temporal" go frame by frame,
    each starting from the one before.
    """
    frames = [frame.knowing(noise_std, sensitivities) for frame in series_along(samples, trajectory, shape)]
    chosen = FocussOptions(
        variant=variant,
        exponent=exponent,
        strength=strength,
        iterations=iterations,
        inner_iterations=inner_iterations,
        prior=prior,
    )
    if variant == "temporal":
        return reconstruct_together(frames, chosen).image
    stream = FocussStream(chosen)
    return np.stack([stream.reconstruct(frame).image for frame in frames])
