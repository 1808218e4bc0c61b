"""Images to take orders from, other than an earlier reconstruction."""

import numpy as np

from ksteer_gadgets.algorithms.blur import Blur, unit_phase
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.series_encoding import Series, SeriesEncoding
from ksteer_gadgets.errors import KsteerError

_PHASE_BLUR = 0.04


def centre_images(encoding: SeriesEncoding) -> np.ndarray:
    """Low-resolution images from the part of k-space that every frame samples fully."""
    first = encoding.frames[0]
    if first.mask is not None:
        kept = np.logical_and.reduce(np.array([frame.mask for frame in encoding.frames]))
        centre = len(kept) // 2
        column = kept[:, kept.shape[1] // 2]
        below, above = (int(np.cumprod(side).sum()) for side in (column[centre::-1], column[centre:]))
        if not above:
            raise KsteerError("orders from the centre lines need the centre of k-space in every frame")
        kept[: centre + 1 - below] = kept[centre + above :] = False
    else:
        weights = first.weights()
        area = max(float(weights[weights < weights.max()].sum()), 9) / encoding.target[0].size
        ky, kx = (np.fft.fftshift(np.fft.fftfreq(size)) for size in first.shape)
        kept = np.pi * np.add.outer(ky**2, kx**2) <= area
    return to_image(to_kspace(encoding.target) * kept)


def fit_training(training: np.ndarray, series: Series) -> np.ndarray:
    """Training images as (1 or frame, y, x) on the series' grid, with the phase that its images have."""
    encoding = series.encoding
    images = training[None] if training.ndim == 2 else training
    if images.shape[1:] != series.shape or len(images) not in (1, len(encoding.target)):
        expected = (len(encoding.target), *series.shape)
        raise KsteerError(f"training images of shape {training.shape} do not match the series {expected}")
    images = resize_centred(images / (np.abs(images).max() or 1), encoding.target.shape[1:]).astype(
        np.complex64
    )
    # Only then is the training scan's own phase that of the images being sought.
    if np.iscomplexobj(training) and encoding.maps is None and encoding.phases is None:
        return images
    blur = Blur(images.shape, _PHASE_BLUR)
    return images * unit_phase(blur.from_nodes(blur.to_nodes(encoding.target * images.conj()).sum(axis=0)))
