"""ISMRMRD HDF5 files, read in blocks and never opened for writing."""

from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import MEGABYTE, Limits
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.fastmri import fastmri_messages, is_fastmri
from ksteer_gadgets.mrd.foreign import foreign_hdf5_kind
from ksteer_gadgets.mrd.header_xml import declare_averages
from ksteer_gadgets.mrd.messages import (
    NO_TRAJECTORY,
    AcquisitionHeader,
    HeaderXml,
    Image,
    ImageHeader,
    Readout,
    Waveform,
    WaveformHeader,
    layouts,
)
from ksteer_gadgets.mrd.meta import parse_meta
from ksteer_gadgets.mrd.wire import check_readout_head

_BLOCK_BYTES = 2 * MEGABYTE
_MOST_BLOCK_ROWS = 1024
_CACHE_BYTES = MEGABYTE // 4
_SIZE_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions")


def open_hdf5(path: Path, mode: str) -> h5py.File:
    """Open with a small, fixed cache, so that memory does not grow with the file's length."""
    file = h5py.File(path, mode, locking=False, rdcc_nbytes=_CACHE_BYTES)
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = _CACHE_BYTES
    file.id.set_mdc_config(cache)
    return file


class Hdf5Reader:
    """The messages of one measurement: header, readouts, waveforms, images."""

    def __init__(self, path: Path, group: str | None, limits: Limits) -> None:
        self._path, self._group_name, self._limits = path, group, limits
        self.fraction_read = 0.0

    def __iter__(self) -> Iterator[Any]:
        try:
            with open_hdf5(self._path, "r") as file:
                if self._group_name is None and "dataset" not in file and is_fastmri(file):
                    for message, fraction in fastmri_messages(file, self._limits):
                        self.fraction_read = fraction
                        yield message
                    return
                group = self._group(file)
                if "xml" in group:
                    yield HeaderXml(self._header(group))
                if "data" in group:
                    yield from self._readouts(group["data"])
                if "waveforms" in group:
                    yield from _waveforms(group["waveforms"])
                series = [
                    name for name, item in group.items() if isinstance(item, h5py.Group) and "header" in item
                ]
                for name in sorted(series, key=lambda name: (len(name), name)):
                    yield from _images(group[name])
        except KsteerError:
            raise
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, AttributeError) as error:
            state = (
                "damaged, as it is cut short"
                if "truncated file" in str(error)
                else "a damaged or unusual ISMRMRD file"
            )
            raise KsteerError(f"{self._path} is {state}: {error}") from None

    def _group(self, file: h5py.File) -> h5py.Group:
        names = [name for name, item in file.items() if isinstance(item, h5py.Group)]
        wanted = self._group_name or (names[0] if len(names) == 1 else "dataset")
        if not (wanted in names and {"xml", "data"} & set(file[wanted])) and (
            kind := foreign_hdf5_kind(self._path, file)
        ):
            raise KsteerError(f"{self._path} is {kind}")
        if wanted not in names:
            found = (
                f"its groups are {', '.join(names[:10])}: choose one with --group" if names else "it has none"
            )
            raise KsteerError(f"{self._path} has no ISMRMRD group {wanted!r}; {found}")
        return file[wanted]

    def _header(self, group: h5py.Group) -> bytes:
        xml = bytes(np.ravel(group["xml"][()])[0])
        self._limits.check("max_text_mb", len(xml), "the header")
        # Unlike a live stream, a file can show averages that its header fails to declare.
        if "data" in group and len(group["data"]):
            last_average = int(group["data"][-1]["head"]["idx"]["average"])
            return declare_averages(xml, last_average) if last_average else xml
        return xml

    def _readouts(self, table: h5py.Dataset) -> Iterator[Readout]:
        # h5py's slicing would describe the record type to HDF5 anew for every block.
        record_type, selection = h5py.h5t.py_create(table.dtype), table.id.get_space()
        start, block_rows, row_count = 0, 16, len(table)
        while start < row_count:
            block = np.empty(min(block_rows, row_count - start), table.dtype)
            selection.select_hyperslab((start,), block.shape)
            table.id.read(h5py.h5s.create_simple(block.shape), selection, block, record_type)
            readouts = self._unpack(block)
            start += len(block)
            block_rows = min(_MOST_BLOCK_ROWS, 1 + _BLOCK_BYTES // max(readouts[-1].data.nbytes, 1))
            self.fraction_read = start / row_count
            yield from readouts

    def _unpack(self, block: np.ndarray) -> list[Readout]:
        """Checks the block as a whole, since anything done per readout costs as much as HDF5's own work."""
        records, samples, paths = block["head"], block["data"].tolist(), block["traj"].tolist()
        heads = _heads(records, layouts.acquisition_header_dtype, AcquisitionHeader)
        for suspect in (records["active_channels"].argmax(), (records["flags"] & flags.COMPRESSED).argmax()):
            check_readout_head(heads[suspect], self._limits)
        coils, lengths, columns = (records[name].astype(int) for name in _SIZE_FIELDS)
        if (2 * coils * lengths).tolist() != list(map(len, samples)):
            raise KsteerError(f"a readout of {self._path} does not have the size that it declares")
        if samples[0].dtype != np.float32:
            samples = [data.astype(np.float32) for data in samples]
        shapes = zip(coils.tolist(), lengths.tolist(), strict=True)
        view: Any = np.ndarray
        arrays = map(view, shapes, repeat(np.dtype(np.complex64)), samples)
        trajectories = [
            path.reshape(length, count) if count else NO_TRAJECTORY
            for path, length, count in zip(paths, lengths.tolist(), columns.tolist(), strict=True)
        ]
        return list(map(Readout, heads, arrays, trajectories))


def _copy_fields(source: np.ndarray, target: np.ndarray) -> None:
    for name in set(target.dtype.names or ()) & set(source.dtype.names or ()):
        if target[name].dtype.names:
            _copy_fields(source[name], target[name])
        else:
            target[name] = source[name]


def _heads(records: np.ndarray, layout: np.dtype, structure: Any) -> list[Any]:
    """Header structures from records, by field name, since writers pad them differently."""
    if records.dtype != layout:
        packed = np.zeros(len(records), layout)
        _copy_fields(records, packed)
        records = packed
    return list(map(structure.from_buffer_copy, records.view(f"V{layout.itemsize}").tolist()))


def _waveforms(table: h5py.Dataset) -> Iterator[Waveform]:
    for start in range(0, len(table), _MOST_BLOCK_ROWS):
        block = table[start : start + _MOST_BLOCK_ROWS]
        heads = _heads(block["head"], layouts.waveform_header_dtype, WaveformHeader)
        for head, data in zip(heads, block["data"], strict=True):
            yield Waveform(head, data.reshape(head.channels, head.number_of_samples))


def _images(series: h5py.Group) -> Iterator[Image]:
    pixels, attributes = series["data"], series["attributes"]
    for index, head in enumerate(_heads(series["header"][:], layouts.image_header_dtype, ImageHeader)):
        data = pixels[index]
        if data.dtype.names:
            data = data["real"] + 1j * data["imag"]
        yield Image(head, data, parse_meta(attributes[index]))
