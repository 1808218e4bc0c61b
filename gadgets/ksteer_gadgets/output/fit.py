"""Joins planes into volumes and fits them to the header's recon space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameImage
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.output.geometry import apply_fit, fit_grid
from ksteer_gadgets.settings import setting


@dataclass(kw_only=True)
class Volume(FrameImage):
    """A finished image: `pixels` is (z, y, x) and covers `info.fov_mm`."""


class FitImages(Gadget):
    """Interpolates to the recon pixel size, and crops phase and slice oversampling."""

    consumes = (FrameImage,)

    flip: str = setting(
        "none",
        "Mirror the pixels and not the geometry, for scanners whose k-space runs the other way.",
        choices=("none", "x", "y", "xy"),
    )

    def start(self) -> None:
        self._planes: dict[tuple[object, ...], list[FrameImage]] = {}

    def process(self, image: FrameImage) -> Iterator[Volume]:
        info = image.info
        key = (info.series._replace(plane=0), info.head.idx.repetition, info.head.idx.phase, image.kind)
        planes = self._planes.setdefault(key, [])
        planes.append(image)
        if len(planes) < info.plane_count:
            return
        planes = sorted(self._planes.pop(key), key=lambda plane: plane.info.series.plane)
        pixels = np.stack([plane.pixels for plane in planes], info.plane_axis)
        if not np.isfinite(pixels).all():
            raise KsteerError(
                f"{image.method} gave NaN or infinite pixels; the samples may be too large for float32"
            )
        fits = fit_grid(info, pixels.shape, self.scan)
        pixels = apply_fit(pixels, fits)
        for axis, name in ((1, "y"), (2, "x")):
            if name in self.flip:
                pixels = np.roll(np.flip(pixels, axis), 1 - pixels.shape[axis] % 2, axis)
        meta = {name: value for plane in planes for name, value in plane.info.meta.items()}
        yield Volume(
            info=replace(info, fov_mm=(fits[0].fov_mm, fits[1].fov_mm, fits[2].fov_mm), meta=meta),
            pixels=pixels.real if image.signed else pixels,
            method=image.method,
            signed=image.signed,
            kind=image.kind,
        )
