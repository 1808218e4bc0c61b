"""Stored images as exporters need them: by series, in physical values, with patient coordinates."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import Image


def stored_header(store: Path) -> Header:
    return parse_header(next(read_messages(store)).xml)


def frame_order(image: Image) -> tuple[object, ...]:
    """Sorts the frames of one slice, with echoes varying fastest."""
    head, user = image.head, tuple(map(int, image.meta.get("UserCounters", [""])[0].split()))
    return head.repetition, head.phase, user, head.set, head.contrast


def stored_images(store: Path) -> Iterator[Image]:
    return (message for message in read_messages(store) if isinstance(message, Image))


def main_series(store: Path, report: Callable[[str], None]) -> list[Image]:
    """The lowest series, for formats that hold only one."""
    images: list[Image] = []
    for image in stored_images(store):
        if images and image.head.image_series_index != images[0].head.image_series_index:
            report("WARNING: NIfTI, PNG and GIF hold only the first image series; .h5 and .dcm hold all")
            break
        images.append(image)
    return images


def values(image: Image) -> np.ndarray:
    """(z, y, x), with the scaling to 16 bits undone."""
    if "PixelScale" not in image.meta:
        return image.data[0]
    offset, gain = (float(image.meta[name][0]) for name in ("PixelOffset", "PixelScale"))
    return ((image.data[0] - offset) / gain).astype(np.float32)


def height_mm(image: Image, first: Image) -> float:
    """Along the slice direction of a series' first image."""
    normal = voxel_to_patient(first)[:3, 2]
    return round(float(normal @ image.head.position[:] / np.linalg.norm(normal)), 3)


def voxel_to_patient(image: Image, table_position_mm: Sequence[float] = (0, 0, 0)) -> np.ndarray:
    """The 4 x 4 matrix from (x, y, z) indexes to mm (left, posterior, superior).

    The header's position is that of index N // 2, where the Fourier transform puts the centre. It counts
    from the isocentre, which the table's travel moves through the patient.
    """
    head, sizes = image.head, np.array(image.data.shape[:0:-1])
    directions = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]]).T
    spacing_mm = np.array(head.field_of_view[:]) / sizes
    matrix = np.eye(4)
    matrix[:3, :3] = (directions if directions.any() else np.eye(3)) * np.where(spacing_mm > 0, spacing_mm, 1)
    matrix[:3, 3] = np.add(head.position[:], table_position_mm) - matrix[:3, :3] @ (sizes // 2)
    return matrix
