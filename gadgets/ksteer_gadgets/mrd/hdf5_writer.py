"""Writes ISMRMRD HDF5 in blocks; `ismrmrd`'s own writer takes about one TR per row."""

from os import PathLike
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.hdf5_reader import open_hdf5
from ksteer_gadgets.mrd.messages import HeaderXml, Image, Readout, Waveform, layouts
from ksteer_gadgets.mrd.meta import meta_to_xml
from ksteer_gadgets.mrd.wire import stored_image_head, stored_waveform_head
from ksteer_gadgets.text import xml_as_utf8

_BLOCK_ROWS = 256
_BYTES = h5py.string_dtype("ascii")


class Hdf5Writer:
    """Stores headers, readouts, waveforms and images in the group `dataset`, and ignores other messages."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self._file = open_hdf5(Path(path), "w")
        self._group = self._file.create_group("dataset")
        self._tables: dict[str, h5py.Dataset] = {}
        self._readouts: list[Readout] = []
        self._labels: dict[str, list[tuple[bytes, bytes]]] = {}
        """Each series' headers and meta that are not yet written."""

    def write(self, message: Any) -> None:
        if isinstance(message, Readout):
            self._readouts.append(message)
            if len(self._readouts) == _BLOCK_ROWS:
                self._flush_readouts()
        elif isinstance(message, Image):
            self._write_image(message)
        elif isinstance(message, Waveform):
            row = np.zeros(1, layouts.waveform_dtype)
            row["head"] = np.frombuffer(stored_waveform_head(message), layouts.waveform_header_dtype)
            row["data"][0] = np.asarray(message.data, np.uint32).ravel()
            self._append("waveforms", row)
        elif isinstance(message, HeaderXml) and "xml" not in self._group:
            self._group.create_dataset("xml", data=[xml_as_utf8(message.xml)], dtype=_BYTES)

    def _write_image(self, image: Image) -> None:
        series = f"image_{image.head.image_series_index}"
        meta_xml = meta_to_xml(image.meta)
        pixels = np.ascontiguousarray(image.data)[None]
        if pixels.dtype.kind == "c":
            pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
        earlier = self._tables.get(f"{series}/data")
        if earlier is not None and (earlier.shape[1:], earlier.dtype) != (pixels.shape[1:], pixels.dtype):
            raise KsteerError(f"the images of {series} differ in size or type, which HDF5 cannot hold")
        self._append(f"{series}/data", pixels)
        labels = self._labels.setdefault(series, [])
        labels.append((stored_image_head(image, meta_xml), meta_xml))
        if len(labels) == _BLOCK_ROWS:
            self._flush_labels(series)

    def _flush_labels(self, series: str) -> None:
        heads, metas = zip(*self._labels.pop(series), strict=True)
        self._append(f"{series}/header", np.frombuffer(b"".join(heads), layouts.image_header_dtype))
        self._append(f"{series}/attributes", np.array(metas, _BYTES))

    def _flush_readouts(self) -> None:
        rows = np.zeros(len(self._readouts), layouts.acquisition_dtype)
        heads = b"".join(readout.head for readout in self._readouts)
        rows["head"] = np.frombuffer(heads, layouts.acquisition_header_dtype)
        for index, readout in enumerate(self._readouts):
            rows["traj"][index] = np.asarray(readout.trajectory, np.float32).ravel()
            rows["data"][index] = np.asarray(readout.data, np.complex64).ravel().view(np.float32)
        self._readouts.clear()
        self._append("data", rows)

    def _append(self, name: str, rows: np.ndarray) -> None:
        row_shape = rows.shape[1:]
        if name not in self._tables:
            chunk = (1, *row_shape) if row_shape else (32,)
            self._tables[name] = self._group.create_dataset(
                name, (0, *row_shape), rows.dtype, maxshape=(None, *row_shape), chunks=chunk
            )
        table = self._tables[name]
        start = len(table)
        table.resize(start + len(rows), axis=0)
        table[start:] = rows

    def close(self) -> None:
        try:
            if self._readouts:
                self._flush_readouts()
            for series in list(self._labels):
                self._flush_labels(series)
        finally:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
