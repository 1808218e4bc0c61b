"""Images to take orders from, other than an earlier reconstruction."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries, Series
from ksteer_gadgets.algorithms.compute.arrays import radii, unit_phase
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.operators.blur import Blur
from ksteer_gadgets.algorithms.trajectories.density import covered_cells
from ksteer_gadgets.errors import KsteerError

_PHASE_BLUR = 0.04


def centre_images(series: Series) -> np.ndarray:
    """Low-resolution images from the part of k-space that every frame samples fully."""
    fourier = series.frames[0].fourier
    if fourier.on_grid:
        kept = np.logical_and.reduce(np.array([frame.grid.mask for frame in series.frames]))
        centre, column = len(kept) // 2, kept[:, *np.array(kept.shape[1:]) // 2]
        below, above = (int(np.cumprod(side).sum()) for side in (column[centre::-1], column[centre:]))
        if not above:
            raise KsteerError("orders from the centre lines need the centre of k-space in every frame")
        kept[: centre + 1 - below] = kept[centre + above :] = False
    else:
        distances, covered = radii(fourier.shape), covered_cells(fourier.sampling, fourier.shape)
        cells = max(float(covered[covered < covered.max()].sum()), 9)
        kept = distances <= np.quantile(distances, min(cells / distances.size, 1))
    axes = range(-kept.ndim, 0)
    return to_image(to_kspace(series.target, axes) * kept, axes)


def fit_training(training: np.ndarray, prepared: PreparedSeries) -> np.ndarray:
    """Training images as (1 or frame, set, *spatial) on the series' grid, with its images' phase."""
    target, operator, shape = prepared.series.target, prepared.series.operator, prepared.given[0].shape
    images = training[None] if training.ndim == len(shape) else training
    if images.shape[1:] != shape or len(images) not in (1, len(target)):
        raise KsteerError(
            f"training images of shape {training.shape} do not match the series {(len(target), *shape)}"
        )
    images = resize_centred(images[:, None] / (np.abs(images).max() or 1), target.shape[2:]).astype(
        np.complex64
    )
    # Only in this case does the training scan have the same phase as the series.
    if np.iscomplexobj(training) and len(prepared.given[0].samples) == 1 and operator.phases is None:
        return images
    return images * unit_phase(
        Blur(target.shape[2:], _PHASE_BLUR).normal((target * images.conj()).sum(axis=0))
    )
