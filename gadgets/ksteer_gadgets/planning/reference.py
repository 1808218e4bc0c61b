"""An earlier scan or image of the same place, whatever its contrast and resolution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import reconstruction_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget, Scan, Tell, ignore
from ksteer_gadgets.mrd.files import MessageFile
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import HeaderXml, Image
from ksteer_gadgets.planning.image_files import read_slices


@dataclass(frozen=True)
class Reference:
    images: np.ndarray
    """(slice, coil, y, x)."""
    fov_mm: tuple[float, float] | None = None
    """(y, x), where it is known."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[-2], self.images.shape[-1]

    def choose_slices(self, count: int, first: int | None = None) -> "Reference":
        """`count` slices from `first` on, or spread evenly: one alone is the middle one."""
        available = len(self.images)
        if first is None:
            return replace(
                self, images=self.images[((np.arange(count) + 0.5) * available / count).astype(int)]
            )
        if not 0 <= first <= available - count:
            raise KsteerError(
                f"cannot take {count} from slice {first} on: the slices are 0 to {available - 1}"
            )
        return replace(self, images=self.images[first : first + count])

    def kspace(self, shape: tuple[int, int], fov_mm: tuple[float, float] | None = None) -> np.ndarray:
        """complex64 (slice, coil, y, x) on another grid; zero beyond the reference's resolution.

        Unless both fields of view are known, they are taken to be the same.
        """
        images = self.images
        if self.fov_mm and fov_mm and min(fov_mm) > 0:
            sizes = np.rint(np.multiply(self.shape, fov_mm) / self.fov_mm).astype(int)
            if not (sizes >= 2).all() or (sizes > 8 * np.array(self.shape)).any():
                raise KsteerError(
                    f"the reference's field of view, {self.fov_mm} mm, is far from the scan's, {fov_mm}"
                )
            images = resize_centred(images, sizes.tolist())
        return resize_centred(to_kspace(images), shape).astype(np.complex64)


def load_reference(path: Path, report: Tell = ignore) -> Reference:
    """From fully sampled MRD raw data, MRD images, NIfTI, DICOM or .npy; scaled to a peak of 1."""
    if slices := read_slices(path):
        images, pixel_mm = slices.pixels[:, None], slices.pixel_mm
        fov_mm = pixel_mm and (pixel_mm[0] * images.shape[-2], pixel_mm[1] * images.shape[-1])
    else:
        found: dict[tuple[int, int], _Slice] = {}
        with (file := MessageFile(path)).blaming_cut():
            for piece in _mrd_slices(file.messages(report)):
                found.setdefault(piece.place, piece)
            if not found:
                raise KsteerError(f"{path} holds neither imaging readouts nor images")
        pieces = [found[place] for place in sorted(found)]
        images = np.stack(
            [piece.coil_images for piece in pieces if piece.coil_images.shape == pieces[0].coil_images.shape]
        )
        fov_mm = pieces[0].fov_mm if min(pieces[0].fov_mm) > 0 else None
    peak = np.abs(images).max()
    if not 0 < peak < np.inf:
        raise KsteerError(f"{path} is zero throughout, or holds values that are not finite")
    return Reference((images / peak).astype(np.complex64 if np.iscomplexobj(images) else np.float32), fov_mm)


class _Slice(NamedTuple):
    place: tuple[int, int]
    coil_images: np.ndarray
    fov_mm: tuple[float, float]


class _CoilImages(Gadget):
    """Ends a chain with the coil images of each slice's first frame, on the encoded rows."""

    consumes = (CartesianFrame, NonCartesianFrame)

    def start(self) -> None:
        self._seen: set[tuple[int, int]] = set()

    def process(self, frame: Frame) -> Iterator[_Slice]:
        place = frame.info.series.slice, frame.info.series.plane
        if place in self._seen:
            return
        self._seen.add(place)
        if not isinstance(frame, CartesianFrame):
            raise KsteerError("a reference scan must be Cartesian; reconstruct this one and give its image")
        rows = np.flatnonzero(frame.mask.any(axis=1))
        if np.ptp(rows) >= len(rows):
            raise KsteerError(
                f"a reference scan must be fully sampled, and this one has {len(rows)} of {len(frame.mask)} "
                "lines; reconstruct it and give its image"
            )
        yield _Slice(place, to_image(frame.kspace), frame.info.fov_mm[1:])


def _mrd_slices(messages: Iterator[Any]) -> Iterator[_Slice]:
    first: Any = next(messages, None)
    results: Iterator[Any] = messages
    if isinstance(first, HeaderXml):
        results = Chain(
            reconstruction_chain("", _CoilImages), Scan(parse_header(first.xml), is_recording=True), {}
        ).run(messages)
    elif isinstance(first, Image):
        yield from _image_slices(first)
    for result in results:
        if isinstance(result, _Slice):
            yield result
        elif isinstance(result, Image):
            yield from _image_slices(result)


def _image_slices(image: Image) -> Iterator[_Slice]:
    fov_x_mm, fov_y_mm, _ = image.head.field_of_view
    for plane in range(image.data.shape[1]):
        yield _Slice((image.head.slice, plane), image.data[:, plane], (fov_y_mm, fov_x_mm))
