"""ISMRMRD files of either kind, HDF5 or raw stream, told apart by content."""

import io
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import DEFAULT_LIMITS, MEGABYTE, Limits
from ksteer_gadgets.mrd import wire
from ksteer_gadgets.mrd.messages import Close, ConfigName, ConfigText, Query, Text

_FIRST_MESSAGE_IDS = (wire.CONFIG_NAME, wire.CONFIG_TEXT, wire.HEADER, wire.TEXT, wire.QUERY, wire.IMAGE)


class StreamFileReader:
    """A recorded wire stream, without what steered the connection. A cut one is read up to the cut."""

    def __init__(self, path: Path, limits: Limits) -> None:
        self._path, self._limits = path, limits
        self.fraction_read = 0.0
        self.is_cut = False

    def __iter__(self) -> Iterator[Any]:
        size = self._path.stat().st_size
        with io.BufferedReader(io.FileIO(self._path), MEGABYTE) as stream:
            reader = wire.MessageReader(stream, self._limits)
            while True:
                try:
                    message = reader.read()
                except wire.StreamCutError:
                    message = None
                if message is None or isinstance(message, Close):
                    self.is_cut = message is None
                    return
                self.fraction_read = stream.tell() / size
                if not isinstance(message, ConfigName | ConfigText | Text | Query):
                    yield message


class MessageFile:
    """Iterate for the file's messages, `HeaderXml` first. `group` picks a measurement in HDF5."""

    def __init__(
        self, path: str | PathLike[str], group: str | None = None, limits: Limits = DEFAULT_LIMITS
    ) -> None:
        self.path = Path(path)
        try:
            with self.path.open("rb") as stream:
                start = stream.read(2)
        except OSError as error:
            raise KsteerError(f"cannot read {path}: {error.strerror}") from None
        self._reader: Any
        if len(start) == 2 and int.from_bytes(start, "little") in _FIRST_MESSAGE_IDS:
            self.kind, self._reader = "MRD stream", StreamFileReader(self.path, limits)
            return
        import h5py

        from ksteer_gadgets.mrd.hdf5_reader import Hdf5Reader

        if not h5py.is_hdf5(self.path):
            raise KsteerError(f"{path} is {'neither HDF5 nor an MRD stream' if start else 'empty'}")
        self.kind, self._reader = "HDF5", Hdf5Reader(self.path, group, limits)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._reader)

    @property
    def fraction_read(self) -> float:
        return self._reader.fraction_read

    @property
    def is_cut(self) -> bool:
        """After reading: whether a stream ended before its close message."""
        return isinstance(self._reader, StreamFileReader) and self._reader.is_cut


def read_messages(path: str | PathLike[str], group: str | None = None) -> Iterator[Any]:
    """The file's `HeaderXml`, then its `Readout`s, `Waveform`s and `Image`s."""
    return iter(MessageFile(path, group))
