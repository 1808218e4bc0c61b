"""Keyhole, and the iteration of Fahmy's section 3."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.data.compression import combine_coils
from ksteer_gadgets.algorithms.data.measurement import checked_scan
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.local_field.region import Region
from ksteer_gadgets.errors import KsteerError

STARTS = ("keyhole", "zero-padded")


def checked_pair(
    kspace: np.ndarray, mask: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`checked_scan` for a frame and its reference."""
    if np.shape(reference) != np.shape(kspace):
        raise KsteerError(f"the reference has shape {np.shape(reference)} and the frame {np.shape(kspace)}")
    kspace, mask = checked_scan(kspace, mask)
    return kspace, mask, checked_scan(reference, np.ones_like(mask))[0]


def keyhole(kspace: np.ndarray, mask: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The image (y, x) of `kspace` (coil, y, x), with what `mask` lacks taken from `reference`."""
    kspace, mask, reference = checked_pair(kspace, mask, reference)
    return combine_coils(to_image(np.where(mask, kspace, reference)))


def published_steps(
    kspace: np.ndarray, mask: np.ndarray, reference: np.ndarray, region: Region, start: str = "keyhole"
) -> Iterator[np.ndarray]:
    """Yield the coil images of the start, then those after each pass of Eqs. 4 and 5."""
    if start not in STARTS:
        raise KsteerError(f"the start must be one of {', '.join(STARTS)}, not {start!r}")
    constrained = to_image(reference)
    images = to_image(np.where(mask, kspace, reference) if start == "keyhole" else kspace)
    while True:
        yield images
        constrained[:, region.rows, region.columns] = images[:, region.rows, region.columns]
        images = to_image(np.where(mask, kspace, to_kspace(constrained)))
