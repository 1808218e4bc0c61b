"""Joins planes into volumes and fits them to the header's recon space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameImage
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.output.geometry import apply_fit, fit_grid, mirrored


@dataclass(kw_only=True)
class Volume(FrameImage):
    """A finished image: `pixels` is (z, y, x) and covers `info.fov_mm`."""


class FitImages(Gadget):
    """Interpolates to the recon pixel size, crops phase and slice oversampling, and mirrors."""

    consumes = (FrameImage,)

    def start(self) -> None:
        self._planes: dict[tuple[object, ...], list[FrameImage]] = {}
        self._averages: dict[tuple[object, ...], list[Volume]] = {}

    def process(self, image: FrameImage) -> Iterator[Volume]:
        info = image.info
        series, time = (
            info.series._replace(plane=0),
            (info.head.idx.repetition, info.head.idx.phase, image.kind),
        )
        planes = self._planes.setdefault((series, *time), [])
        planes.append(image)
        if len(planes) < info.plane_count:
            return
        averages = self._averages.setdefault(key := (series._replace(average=0), *time), [])
        averages.append(self._volume(self._planes.pop((series, *time))))
        if len(averages) == info.average_count:
            yield _mean(self._averages.pop(key))

    def finish(self) -> Iterator[Volume]:
        return map(_mean, self._averages.values())

    def _volume(self, planes: list[FrameImage]) -> Volume:
        image, info = planes[-1], planes[-1].info
        planes = sorted(planes, key=lambda plane: plane.info.series.plane)
        is_whole = image.pixels.ndim == 3
        pixels = image.pixels if is_whole else np.stack([plane.pixels for plane in planes], info.plane_axis)
        if not np.isfinite(pixels).all():
            raise KsteerError(
                f"{image.method} gave NaN or infinite pixels; the samples may be too large for float32"
            )
        fits = fit_grid(info, pixels.shape, self.scan)
        pixels = mirrored(apply_fit(pixels, fits), info.flip)
        meta = {name: value for plane in planes for name, value in plane.info.meta.items()}
        return Volume(
            info=replace(info, fov_mm=(fits[0].fov_mm, fits[1].fov_mm, fits[2].fov_mm), meta=meta),
            pixels=pixels.real if image.signed else pixels,
            method=image.method,
            signed=image.signed,
            kind=image.kind,
        )


def _mean(averages: list[Volume]) -> Volume:
    """The mean magnitude, with the first one's phase."""
    first = averages[0]
    if len(averages) == 1:
        return first
    if first.signed:
        return replace(first, pixels=np.mean([volume.pixels for volume in averages], axis=0))
    magnitude = np.mean([np.abs(volume.pixels) for volume in averages], axis=0)
    return replace(first, pixels=magnitude * np.exp(1j * np.angle(first.pixels)))
