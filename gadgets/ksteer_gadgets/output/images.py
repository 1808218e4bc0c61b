"""Makes MRD images that a console can show and a researcher can measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.mrd.messages import Image, ImageHeader
from ksteer_gadgets.output.fit import Volume
from ksteer_gadgets.settings import setting

_IMAGE_TYPES = {"magnitude": 1, "phase": 2, "real": 3, "complex": 5}
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
_COPIED = (
    "measurement_uid",
    "acquisition_time_stamp",
    "physiology_time_stamp",
    "position",
    "patient_table_position",
)
_DIRECTIONS = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
_HEADROOM = 4
"""A series may grow this much brighter than its first image before 16-bit pixels clip."""
_FIRST_BY_PRODUCT_SERIES = 100


@dataclass
class _Series:
    index: int
    image_count: int = 0
    peak: float = 0.0
    """Of the first frame that was not blank; it fixes the scale and the window."""


class MakeImages(Gadget):
    """Chooses the pixel type, keeps one scale through each series, and fills the header and meta."""

    consumes = (Volume,)

    output: str = setting("magnitude", "What the pixels hold.", choices=("magnitude", "phase", "complex"))
    pixels: str | None = setting(
        None,
        "Pixel type. auto is int16 if the header has a BitsStored parameter, and float32 otherwise.",
        choices=("float32", "int16", "uint16"),
    )
    pixel_scale: float | None = setting(
        None,
        "Gain to 16-bit pixels. auto puts the first frame's peak at a quarter of the range.",
        minimum=1e-30,
    )

    def start(self) -> None:
        bits = self.scan.header.user_parameters.get("BitsStored")
        self._pixels = self.pixels or ("int16" if bits and self.output != "complex" else "float32")
        if self.output == "complex" and self._pixels != "float32":
            raise KsteerError("output=complex needs pixels=float32")
        if self._pixels == "int16" and self.scan.to_gadgetron:
            self._pixels = "uint16"
        bits = int(bits) if isinstance(bits, int | float) and 8 <= bits <= 16 else 12
        self._top = min(2**bits - 1, 2**15 - 1 if self._pixels == "int16" else 2**16 - 1)
        self._series: dict[tuple[object, ...], _Series] = {}
        self._held: list[Volume] = []
        # An outer slice may be nearly empty, so a 16-bit scale waits for all of the first frame.
        counters = self.scan.header.encodings[0].limits
        spans = [counters[name] for name in ("slice", "contrast") if name in counters]
        needs_scale = self._pixels != "float32" and not self.pixel_scale and self.output == "magnitude"
        self._awaited = math.prod(span.maximum - span.minimum + 1 for span in spans) if needs_scale else 0

    def process(self, volume: Volume) -> Iterator[Image]:
        self._held.append(volume)
        repetitions = {held.info.head.idx.repetition for held in self._held}
        if len(self._held) >= self._awaited or len(repetitions) > 1:
            yield from self.finish()

    def finish(self) -> Iterator[Image]:
        volumes, self._held, self._awaited = self._held, [], 0
        owners = [self._series_of(volume) for volume in volumes]
        peaks = [
            (series, np.abs(volume.pixels).max())
            for volume, series in zip(volumes, owners, strict=True)
            if not series.peak
        ]
        for series, peak in peaks:
            series.peak = max(series.peak, float(peak))
        return map(self._image, volumes, owners)

    def _image(self, volume: Volume, series: _Series) -> Image:
        content = "real" if volume.signed else self.output
        convert: Any = {"magnitude": np.abs, "phase": np.angle}.get(content, np.asarray)
        values = convert(volume.pixels).astype(np.complex64 if content == "complex" else np.float32)
        series.image_count += 1
        high = np.pi if content == "phase" else series.peak
        low = 0.0 if content in ("magnitude", "complex") else -high
        meta = dict(volume.info.meta)
        if self._pixels != "float32":
            offset = 0 if content == "magnitude" else (self._top + 1) // 2
            room = (self._top - offset) / (1 if content == "phase" else _HEADROOM)
            gain = (self.pixel_scale if content != "phase" else None) or room / (high or 1)
            values = self._quantise(values, gain, offset, meta)
            low, high = low * gain + offset, high * gain + offset
        head = _image_head(volume, _IMAGE_TYPES[content], series)
        return Image(
            head, values[None], self._attributes(volume, head, low, high) | {k: [v] for k, v in meta.items()}
        )

    def _series_of(self, volume: Volume) -> _Series:
        """HDF5 and both stock clients need one image size per series."""
        space = volume.info.series.space
        key = (space, volume.kind, volume.pixels.shape)
        if key not in self._series:
            index = _FIRST_BY_PRODUCT_SERIES if volume.kind else space
            while any(series.index == index for series in self._series.values()):
                index += len(self.scan.header.encodings)
            self._series[key] = _Series(index)
        return self._series[key]

    def _quantise(self, values: np.ndarray, gain: float, offset: int, meta: dict[str, str]) -> np.ndarray:
        levels = np.rint(values.astype(np.float64) * gain + offset)
        if clipped := np.count_nonzero((levels < 0) | (levels > self._top)):
            meta["ClippedPixels"] = str(clipped)
            self.scan.warn(f"16-bit pixels are clipped; set pixel_scale below {gain:.4g}, or pixels=float32")
        meta["PixelScale"], meta["PixelOffset"] = f"{gain:.9g}", str(offset)
        return levels.clip(0, self._top).astype(self._pixels)

    def _attributes(self, volume: Volume, head: Any, low: float, high: float) -> dict[str, list[str]]:
        is_whole = self._pixels != "float32"
        centre, width = (
            f"{round(value) if is_whole else value:.6g}" for value in ((low + high) / 2, (high - low) or 1)
        )
        description = "_".join(filter(None, ("ksteer", volume.method, volume.kind)))
        return {
            "DataRole": ["Image"],
            "ImageProcessingHistory": ["KSTEER", volume.method.upper()],
            "Method": [volume.method],
            "WindowCenter": [centre],
            "WindowWidth": [width],
            "Keep_image_geometry": ["1"],
            "ImageRowDir": [f"{value:.9f}" for value in head.read_dir],
            "ImageColumnDir": [f"{value:.9f}" for value in head.phase_dir],
            "SequenceDescriptionAdditional": [description],
            "SeriesDescriptionAdditional": [description],
            "GADGETRON_DataRole": ["Image"],
            "GADGETRON_WindowCenter": [centre],
            "GADGETRON_WindowWidth": [width],
            "GADGETRON_SeqDescription": [description],
        } | ({"Warnings": list(self.scan.warnings)} if self.scan.warnings else {})


def _image_head(volume: Volume, image_type: int, series: _Series) -> Any:
    source, head = volume.info.head, ImageHeader()
    for name in _COPIED:
        setattr(head, name, getattr(source, name))
    for name in _COUNTERS:
        setattr(head, name, getattr(source.idx, name))
    is_oriented = any(source.read_dir) and any(source.phase_dir)
    for name, axis in _DIRECTIONS.items():
        getattr(head, name)[:] = getattr(source, name) if is_oriented else axis
    if not any(head.slice_dir):
        head.slice_dir[:] = np.cross(head.read_dir[:], head.phase_dir[:])
    head.version, head.channels, head.image_type = 1, 1, image_type
    head.matrix_size[:] = volume.pixels.shape[::-1]
    head.field_of_view[:] = volume.info.fov_mm[::-1]
    head.image_index, head.image_series_index = series.image_count, series.index
    return head
