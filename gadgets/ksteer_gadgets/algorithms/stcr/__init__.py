"""Spatio-temporal constrained reconstruction with reordering (Adluru and DiBella, 2008).

Keyword options are the fields of `StcrOptions`. `noise_std` is that of one complex sample, and is
estimated if not given. Images are on the scale of an orthonormal inverse FFT combined over coils.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.measurement import Measurement, series_along, series_on_grid
from ksteer_gadgets.algorithms.series_encoding import Series
from ksteer_gadgets.algorithms.stcr.l_curve import STRENGTHS, LCurve, plot_l_curves, trace_l_curve
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.reconstruct import reconstruct

__all__ = ["LCurve", "StcrOptions", "plot_l_curves", "stcr", "stcr_image", "stcr_l_curve", "stcr_radial"]


def stcr(
    kspace: np.ndarray, mask: np.ndarray, *, noise_std: float | None = None, **options: Any
) -> np.ndarray:
    """Images (frame, y, x) from centred k-space (frame, [coil,] y, x) and its mask ([frame,] y, x)."""
    return _images(series_on_grid(kspace, mask), noise_std, options)


def stcr_radial(
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, int],
    *,
    noise_std: float | None = None,
    **options: Any,
) -> np.ndarray:
    """Images (frame, y, x) from samples (frame, [coil,] readout, sample).

    The trajectory ([frame,] readout, sample, 2), in cycles per pixel, may be any 2D one.
    """
    return _images(series_along(samples, trajectory, shape), noise_std, options)


def stcr_image(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    training: np.ndarray | None = None,
    noise_std: float | None = None,
    **options: Any,
) -> np.ndarray:
    """One image from k-space ([coil,] y, x) and a mask (y, x), or one signal where the mask is 1D."""
    shape = mask.shape
    if mask.ndim == 1:
        kspace, mask = kspace[..., None], mask[:, None]
        training = None if training is None else training[:, None]
    return stcr(kspace[None], mask, noise_std=noise_std, training=training, **options).reshape(shape)


def stcr_l_curve(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    strengths: Sequence[float] = STRENGTHS,
    noise_std: float | None = None,
    **options: Any,
) -> LCurve:
    """The L-curve of `stcr` with the same arguments."""
    series = Series.prepare(series_on_grid(kspace, mask), noise_std)
    return trace_l_curve(series, StcrOptions(**options), strengths)


def _images(frames: list[Measurement], noise_std: float | None, options: dict[str, Any]) -> np.ndarray:
    return reconstruct(Series.prepare(frames, noise_std), StcrOptions(**options)).outcome.image
