"""One measurement of a twix file, with the noise scan that an earlier one holds."""

import contextlib
import struct
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Header, coil_order, time_of_day
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.twix import hdr_def
from ksteer_gadgets.twix.header import header_of
from ksteer_gadgets.twix.protocol import Protocol
from ksteer_gadgets.twix.readouts import read_readouts

_NOISE_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
_XA_NOISE_DWELL_US = 5.0


class _Measurement(NamedTuple):
    start: int
    end: int
    is_vb: bool = False


class TwixReader:
    """Streams the last measurement, or the one that `group` numbers from 1. A cut file is read to the cut."""

    def __init__(self, path: Path, group: str | None, limits: Limits) -> None:
        self._path, self._group, self._limits = path, group, limits
        self.fraction_read = 0.0
        self.is_cut = False

    def __iter__(self) -> Iterator[Any]:
        try:
            with self._path.open("rb") as file:
                yield from self._messages(file)
        except StreamCutError:
            self.is_cut = True
        except KsteerError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, struct.error) as error:
            # The cause may quote the protocol, which names the patient.
            raise KsteerError(
                f"{self._path} is a damaged or unusual twix file ({type(error).__name__})"
            ) from None

    def _messages(self, file: BinaryIO) -> Iterator[Any]:
        *earlier, chosen = self._measurements(file)
        protocol, readouts = self._open(file, chosen)
        header, first = header_of(protocol), next(readouts, None)
        if first and (time := time_of_day(first.head.acquisition_time_stamp)):
            header.fields["studyInformation/studyTime"] = time.isoformat("seconds")
        yield HeaderXml(header_to_xml(header))
        if first is None:
            return
        noise = self._earlier_noise(file, earlier, header, len(first.data))
        for readout in chain([first], readouts):
            # The sequence's own noise readouts stay first, where `--seq` pairs them with its ADC events.
            if noise and not readout.head.flags & flags.NOISE:
                yield from noise
                noise = []
            self.fraction_read = min((file.tell() - chosen.start) / (chosen.end - chosen.start), 1)
            yield readout

    def _measurements(self, file: BinaryIO) -> list[_Measurement]:
        """Up to the chosen one."""
        size, start = self._path.stat().st_size, file.read(hdr_def.MultiRaidFileHeader.itemsize)
        if any(start[:4]):
            found = [_Measurement(0, size, is_vb=True)]
        elif len(start) < hdr_def.MultiRaidFileHeader.itemsize:
            raise StreamCutError("the file ends within its list of measurements")
        else:
            raid = np.frombuffer(start, hdr_def.MultiRaidFileHeader, 1)[0]
            entries = raid["entry"][: raid["hdr"]["count_"]][["off_", "len_"]].tolist()
            # Files that the Pulseq interpreter exports may give a length of zero.
            found = [_Measurement(offset, offset + length if length else size) for offset, length in entries]
        if self._group is None:
            return found
        if self._group not in map(str, range(1, len(found) + 1)):
            raise KsteerError(f"{self._path} has measurements 1 to {len(found)}: give --group one of those")
        return found[: int(self._group)]

    def _open(self, file: BinaryIO, measurement: _Measurement) -> tuple[Protocol, Iterator[Readout]]:
        file.seek(min(measurement.start, self._path.stat().st_size))
        length = int.from_bytes(file.read(4), "little")
        self._limits.check("max_text_mb", length, "the twix protocol")
        if length < 8 or len(raw := length.to_bytes(4, "little") + file.read(length - 4)) < length:
            raise StreamCutError("the file ends within a protocol")
        protocol = Protocol(raw)
        noise_dwell_us = _NOISE_DWELL_US.get(protocol.text("tProtocolName"))
        if "XA" in protocol.text("SoftwareVersions"):
            noise_dwell_us = _XA_NOISE_DWELL_US
        return protocol, read_readouts(
            file, measurement.end, measurement.is_vb, protocol, noise_dwell_us, self._limits
        )

    def _earlier_noise(
        self, file: BinaryIO, earlier: list[_Measurement], header: Header, coil_count: int
    ) -> list[Readout]:
        """The longest noise scan of this scan's coils, in their order; of equally long ones, the latest."""
        longest: list[Readout] = []
        for measurement in earlier:
            noise: list[Readout] = []
            labels: list[str] = []
            with contextlib.suppress(StreamCutError):
                protocol, readouts = self._open(file, measurement)
                labels = protocol.coil_labels
                noise.extend(readout for readout in readouts if readout.head.flags & flags.NOISE)
            if len(header.coil_labels) != coil_count or not labels:
                noise = [readout for readout in noise if len(readout.data) == coil_count]
            elif (order := coil_order(labels, header.coil_labels)) is not None:
                noise = [one.replace(one.data[order]) for one in noise if len(one.data) == len(labels)]
            else:
                continue
            longest = max(noise, longest, key=lambda scan: sum(readout.data.size for readout in scan))
        return longest
