"""Spatio-temporal constrained reconstruction with reordering (Adluru and DiBella, 2008).

It minimises Σ |A_t S x_t - y_t|² + α TV_time(x) + β TV_space(x), with differences taken in chosen orders.
All functions take the keyword options of `stcr`.
Images are on the scale of an orthonormal inverse FFT combined over coils.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries, series_along, series_on_grid
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.stcr.l_curve import STRENGTHS, LCurve, plot_l_curves, trace_l_curve
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.reconstruct import reconstruct
from ksteer_gadgets.errors import naming_nearest

__all__ = ["LCurve", "StcrOptions", "plot_l_curves", "stcr", "stcr_image", "stcr_l_curve", "stcr_radial"]


@naming_nearest
def stcr(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    noise_std: float | None = None,
    sensitivities: np.ndarray | None = None,
    orders: str = "auto",
    training: np.ndarray | None = None,
    strength: float = 1.0,
    temporal_strength: float = 1.0,
    iterations: int | None = None,
) -> np.ndarray:
    """Images (frame, y, x) from centred k-space (frame, [coil,] y, x).

    Args:
        mask: What was acquired: (y, x) or (y,) for all frames, or (frame, y, x) or (frame, y).
        noise_std: Of one complex sample; estimated from the data if not given.
        sensitivities: S, as ([set,] coil, y, x); estimated from the data if not given.
        orders: Where the orders come from: "none", "low-rank", "centre", "earlier-pass" or "training".
            "auto" tries `training`, or else "low-rank", against "none".
        training: Images ([frame,] y, x) to take the orders from. A single image gives only spatial orders.
        strength: Multiplies both weights, which are chosen from the noise.
        temporal_strength: Multiplies the temporal weight alone.
        iterations: The steps of each pass, in place of stopping on convergence.
    """
    series, options = _problem(
        series_on_grid(kspace, mask),
        noise_std=noise_std,
        sensitivities=sensitivities,
        orders=orders,
        training=training,
        strength=strength,
        temporal_strength=temporal_strength,
        iterations=iterations,
    )
    return reconstruct(series, options).outcome.image


def stcr_radial(
    samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...], **options: Any
) -> np.ndarray:
    """Images (frame, *shape) from samples (frame, [coil,] readout, sample).

    The trajectory ([frame,] readout, sample, 2 or 3), in cycles per pixel, need not be radial.
    """
    return reconstruct(*_problem(series_along(samples, trajectory, shape), **options)).outcome.image


def stcr_image(
    kspace: np.ndarray, mask: np.ndarray, *, training: np.ndarray | None = None, **options: Any
) -> np.ndarray:
    """One image from k-space ([coil,] y, x) and a mask (y, x), or one signal where the mask is 1D."""
    shape = mask.shape
    if mask.ndim == 1:
        kspace, mask = kspace[..., None], mask[:, None]
        training = None if training is None else training[:, None]
    return stcr(kspace[None], mask[None], training=training, **options).reshape(shape)


def stcr_l_curve(
    kspace: np.ndarray, mask: np.ndarray, *, strengths: Sequence[float] = STRENGTHS, **options: Any
) -> LCurve:
    """The L-curve of `stcr` with the same arguments."""
    return trace_l_curve(*_problem(series_on_grid(kspace, mask), **options), strengths)


def _problem(
    frames: list[Measurement],
    noise_std: float | None = None,
    sensitivities: np.ndarray | None = None,
    **options: Any,
) -> tuple[PreparedSeries, StcrOptions]:
    return PreparedSeries.of([frame.knowing(noise_std, sensitivities) for frame in frames]), StcrOptions(
        **options
    )
