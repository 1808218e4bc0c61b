"""Whether an object's phase is smooth enough for one side of k-space to predict the other."""

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred

_COLUMNS = 17
_FEWEST_PAIRS = 3
_PHASE_WIDTH = 1 / 24
"""In cycles per pixel: about what the central lines show of the phase."""
_DETAIL_FROM = 1 / 16
_TINY = 1e-15
"""Keeps away from zero and from denormal numbers, which are slow."""


def realness(kspace: np.ndarray, acquired: np.ndarray | None = None) -> float | None:
    """The correlation of k(ky) with conj k(-ky) beyond the centre, once the image's smooth phase is removed.

    From (coil, y, x), of which a few central columns suffice. Only the `acquired` rows are compared; the
    others should hold an estimate. Brains give 0.7 or more, and body slices with fat and B0 phase 0 to 0.5.
    None if too few rows have their mirror image.
    """
    rows = kspace.shape[1]
    strip = resize_centred(kspace, (rows, min(_COLUMNS, kspace.shape[2]) - 1 | 1))
    ky = (np.arange(rows) - rows // 2) / rows
    acquired = np.asarray(strip.any(axis=(0, 2))) if acquired is None else acquired
    is_detail = np.abs(ky) > _DETAIL_FROM
    paired = acquired & mirrored(acquired) & is_detail
    if np.count_nonzero(paired) < 2 * _FEWEST_PAIRS:
        return None
    # A plan waits for this, so it is single precision and uncentred: the shifts cancel in both products.
    scaled = (strip / (np.abs(strip).max() or 1)).astype(np.complex64).transpose(0, 2, 1)
    filters = np.array([np.exp(-0.5 * (ky / _PHASE_WIDTH) ** 2) + _TINY, is_detail], np.float32)
    profiles = np.fft.ifft(np.eye(scaled.shape[1], dtype=np.complex64), norm="ortho") @ scaled
    smooth, detail = np.fft.ifft(profiles * filters[:, None, None], norm="ortho")
    projected = (detail * smooth.conj()).sum(axis=0) / (np.linalg.norm(smooth, axis=0) + _TINY)
    lines = np.fft.fftshift(np.fft.fft(projected, norm="ortho"), -1).T
    likeness = np.sum((lines * mirrored(lines))[paired]).real / (np.linalg.norm(lines[paired]) ** 2 or 1)
    return float(np.clip(likeness, 0, 1))


def mirrored(values: np.ndarray) -> np.ndarray:
    """By row, the value at -ky."""
    return np.roll(values[::-1], 1 - len(values) % 2, 0)
