"""Raw files of any kind that ksteer reads (HDF5, MRD 1 or 2 stream, twix), told apart by content."""

import io
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import DEFAULT_LIMITS, MEGABYTE, Limits
from ksteer_gadgets.mrd import wire, yardl
from ksteer_gadgets.mrd.foreign import START_BYTES, foreign_kind, is_bruker
from ksteer_gadgets.mrd.messages import Close, ConfigName, ConfigText, Query, Text
from ksteer_gadgets.mrd.version_2 import Version2Reader

STANDARD_INPUT = Path("-")
TWIX, _STREAM = "Siemens twix", "MRD stream"
_FIRST_MESSAGE_IDS = (wire.CONFIG_NAME, wire.CONFIG_TEXT, wire.HEADER, wire.TEXT, wire.QUERY, wire.IMAGE)
_MOST_TWIX_MEASUREMENTS = 64
_RAID_HEADER_BYTES = 9736


def is_twix(start: bytes) -> bool:
    """VD, VE and XA files begin with a zero and their number of measurements; VB, with the protocol."""
    count, first_offset = (int.from_bytes(field, "little") for field in (start[4:8], start[16:24]))
    is_multi_raid = not any(start[:4]) and first_offset >= _RAID_HEADER_BYTES
    return 0 < count <= _MOST_TWIX_MEASUREMENTS and (is_multi_raid or start.startswith(b"Config\0", 8))


class _Rejoined(io.RawIOBase):
    """A pipe, with the bytes put back that were read to tell its kind."""

    def __init__(self, start: bytes, rest: io.BufferedIOBase) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        return self._start.readinto(target) or self._rest.readinto1(target)

    def close(self) -> None:
        self._rest.close()
        super().close()


class StreamFileReader:
    """A recorded wire stream, without its control messages. A truncated one is read as far as it goes."""

    def __init__(self, source: Path | io.RawIOBase, limits: Limits, reader_type: Callable[..., Any]) -> None:
        self._source, self._limits, self._reader_type = source, limits, reader_type
        self.fraction_read = 0.0
        self.is_cut = False

    def __iter__(self) -> Iterator[Any]:
        source = self._source
        size = source.stat().st_size if isinstance(source, Path) else 0
        with io.BufferedReader(io.FileIO(source) if isinstance(source, Path) else source, MEGABYTE) as stream:
            reader = self._reader_type(stream, self._limits)
            while True:
                try:
                    message = reader.read()
                except wire.StreamCutError:
                    message = None
                if message is None or isinstance(message, Close):
                    self.is_cut = message is None
                    return
                self.fraction_read = size and stream.tell() / size
                if not isinstance(message, ConfigName | ConfigText | Text | Query):
                    yield message


class MessageFile:
    """Iterate for the file's messages, `HeaderXml` first. `group` picks a measurement in HDF5 or twix.

    The path `-` is standard input. A pipe can be iterated once.
    """

    def __init__(
        self, path: str | PathLike[str], group: str | None = None, limits: Limits = DEFAULT_LIMITS
    ) -> None:
        self.path = Path(path)
        self._reader: Any
        try:
            start, source = self._peek()
            is_stream = len(start) > 1 and int.from_bytes(start[:2], "little") in _FIRST_MESSAGE_IDS
            if is_stream and not is_twix(start) and not is_bruker(self.path):
                self.kind, self._reader = _STREAM, StreamFileReader(source, limits, wire.MessageReader)
                return
            if start.startswith(yardl.SIGNATURE):
                self.kind, self._reader = "MRD version 2", StreamFileReader(source, limits, Version2Reader)
                return
            stored = source if isinstance(source, Path) else self._spooled(source)
        except OSError as error:
            raise KsteerError(f"cannot read {path}: {error.strerror}") from None
        if is_twix(start):
            from ksteer_gadgets.twix.reader import TwixReader

            self.kind, self._reader = TWIX, TwixReader(stored, group, limits)
            return
        import h5py

        from ksteer_gadgets.mrd.hdf5_reader import Hdf5Reader

        # MATLAB's files may be HDF5 too, behind a signature of their own.
        if start.startswith(b"MATLAB") or not h5py.is_hdf5(stored):
            unknown = "neither HDF5 nor an MRD stream, nor Siemens twix"
            raise KsteerError(f"{path} is {foreign_kind(self.path, start) or unknown if start else 'empty'}")
        self.kind, self._reader = "HDF5", Hdf5Reader(stored, group, limits)

    def _peek(self) -> tuple[bytes, Path | io.RawIOBase]:
        """The first bytes, and where to read the whole from."""
        is_piped = self.path == STANDARD_INPUT
        stream = io.BufferedReader(
            io.FileIO(sys.stdin.fileno() if is_piped else self.path, closefd=not is_piped)
        )
        start = stream.read(START_BYTES)
        if is_piped or not stream.seekable():
            return start, _Rejoined(start, stream)
        stream.close()
        return start, self.path

    def _spooled(self, pipe: io.RawIOBase) -> Path:
        """HDF5 and twix are not read in order. The copy lasts as long as this object."""
        self._copy = tempfile.NamedTemporaryFile(prefix="ksteer-piped-")  # noqa: SIM115
        with pipe:
            shutil.copyfileobj(pipe, self._copy, MEGABYTE)
        self._copy.flush()
        return Path(self._copy.name)

    def __iter__(self) -> Iterator[Any]:
        yield from self._reader

    def messages(self, report: Callable[[str], None] | None) -> Iterator[Any]:
        """Like iterating, with a warning at the end if the file is cut."""
        yield from self._reader
        if self.is_cut and report:
            report(f"WARNING: {self.path} is cut: it ends without {self.ending}, and may lack readouts")

    @property
    def fraction_read(self) -> float:
        return self._reader.fraction_read

    @property
    def is_cut(self) -> bool:
        """After reading: whether a stream or twix file ended before its last message."""
        return getattr(self._reader, "is_cut", False)

    @property
    def ending(self) -> str:
        """What a cut file lacks."""
        return "a close message" if self.kind == _STREAM else "an end marker"

    @contextmanager
    def blaming_cut(self) -> Iterator[None]:
        """Leads an error with its likelier cause, if the file has proved to be cut."""
        try:
            yield
        except KsteerError as error:
            if self.is_cut and " cut " not in str(error):
                raise KsteerError(f"{self.path} is cut short: {error}") from None
            raise


def read_messages(
    path: str | PathLike[str], group: str | None = None, report: Callable[[str], None] | None = None
) -> Iterator[Any]:
    """The file's `HeaderXml`, then its `Readout`s, `Waveform`s and `Image`s. `report` hears of a cut."""
    return MessageFile(path, group).messages(report)
