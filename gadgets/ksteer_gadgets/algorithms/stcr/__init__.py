"""Spatio-temporal constrained reconstruction with reordering (Adluru and DiBella, 2008).

It minimises Σ |A_t S x_t - y_t|² + α TV_time(x) + β TV_space(x), with differences taken in chosen orders.
Keyword options are the fields of `StcrOptions`, `noise_std` (of one complex sample) and `sensitivities`.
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

__all__ = ["LCurve", "StcrOptions", "plot_l_curves", "stcr", "stcr_image", "stcr_l_curve", "stcr_radial"]


def stcr(kspace: np.ndarray, mask: np.ndarray, **options: Any) -> np.ndarray:
    """Images (frame, y, x) from centred k-space (frame, [coil,] y, x) and its mask ([frame,] y, x)."""
    return reconstruct(*_problem(series_on_grid(kspace, mask), **options)).outcome.image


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
