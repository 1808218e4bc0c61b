"""MRD version 2 as version 1's messages. Fields are matched by name, which serves all its schemas."""

import ctypes
import functools
import io
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.mrd import messages, wire, yardl
from ksteer_gadgets.mrd.header import TICK_S
from ksteer_gadgets.mrd.header_xml import NAMESPACE
from ksteer_gadgets.text import one_line

_XML_NAMES = {
    **{f"t{letter}": f"T{letter}" for letter in "REI"},
    **{f"kspaceEncodingStep{step}": f"kspace_encoding_step_{step}" for step in range(3)},
    **{f"user{number}": f"user_{number}" for number in range(8)},
    "fieldOfViewMm": "fieldOfView_mm",
    "flipAngleDeg": "flipAngle_deg",
    "h1resonanceFrequencyHz": "H1resonanceFrequency_Hz",
    "systemFieldStrengthT": "systemFieldStrength_T",
    "patientWeightKg": "patientWeight_kg",
    "patientHeightM": "patientHeight_m",
    "sequenceType": "sequence_type",
    "echoSpacing": "echo_spacing",
    "multibandFactor": "multiband_factor",
    "calibrationEncoding": "calibration_encoding",
}
_HEAD_NAMES = {"col_dir": "read_dir", "line_dir": "phase_dir", "sample_time_ns": "sample_time_us"}
_LONGEST_NAME = 64
_TICK_NS = round(TICK_S * 1e9)
_LARGEST_SHORT = 2**16 - 1


class Version2Reader:
    """The counterpart of `wire.MessageReader`."""

    def __init__(self, stream: io.BufferedIOBase, limits: Limits) -> None:
        self._messages = _messages(stream, limits)

    def read(self) -> Any:
        try:
            return next(self._messages)
        except KsteerError:
            raise
        except KeyError as error:
            cause = f"its schema lacks {one_line(str(error), _LONGEST_NAME)}"
        except yardl.DAMAGE as error:
            cause = one_line(str(error), 200)
        raise KsteerError(f"the MRD version 2 stream is damaged: {cause}")


def _messages(stream: io.BufferedIOBase, limits: Limits) -> Iterator[Any]:
    decoder = yardl.Decoder(stream, limits)
    if list(decoder.steps) != ["header", "data"]:
        raise KsteerError(f"this yardl stream is no MRD scan: it holds {one_line(', '.join(decoder.steps))}")
    if header := decoder.read(decoder.steps["header"], "max_text_mb", "the header"):
        yield _header(header, limits)
    for tag, item in decoder.read_stream(decoder.steps["data"], "max_message_mb", "a message"):
        kind = tag.lower()
        if kind == "acquisition":
            yield _readout(item, limits)
        elif kind.startswith("waveform"):
            yield _waveform(item)
        elif kind.startswith("image") and kind != "imagearray":
            yield _image(item)
        elif not kind.startswith(("pulseq", "acquisitionprototype", "array")):
            raise KsteerError(f"the stream holds {one_line(tag)} items; ksteer needs single acquisitions")
    if stream.read(1):
        raise ValueError("it goes on after its end marker")
    yield messages.Close()


def _header(record: dict[str, Any], limits: Limits) -> messages.HeaderXml:
    root = Element("ismrmrdHeader", xmlns=NAMESPACE)
    for name, value in (record | {"version": None}).items():
        _add_elements(root, name, value)
    xml = tostring(root, "utf-8", xml_declaration=True)
    limits.check("max_text_mb", len(xml), "the header")
    return messages.HeaderXml(xml)


def _add_elements(parent: Element, name: str, value: Any) -> None:
    if isinstance(value, yardl.Enumerated):
        symbol = value.symbol[:_LONGEST_NAME]
        value = symbol.upper() if name.startswith("patient") else _XML_NAMES.get(symbol, symbol)
        # Version 1 says this by naming no calibration mode.
        if symbol == "noacceleration":
            return
    for each in value if isinstance(value, list) else [] if value is None else [value]:
        element = SubElement(parent, _XML_NAMES.get(name, name[:_LONGEST_NAME]))
        if isinstance(each, dict):
            for field, content in each.items():
                _add_elements(element, field, content)
        else:
            element.text = str(each)


@functools.lru_cache(256)
def _head_name(field: str) -> str:
    name = re.sub(r"[A-Z\d]", lambda letter: f"_{letter[0].lower()}", field[:_LONGEST_NAME])
    return _HEAD_NAMES.get(name, name.removesuffix("_ns"))


def _filled(head: Any, record: dict[str, Any]) -> Any:
    """Copy the fields that version 1 has too. Before 2.1, an item has no `head` of its own."""
    for field, value in record.get("head", record).items():
        name = _head_name(field)
        if value is None or (current := getattr(head, name, None)) is None:
            continue
        if isinstance(value, dict):
            _filled(current, value)
        elif isinstance(current, ctypes.Array):
            for index, number in zip(range(len(current)), value, strict=False):
                current[index] = _head_number(field, number, type(current)._type_ is ctypes.c_uint16)
        else:
            setattr(head, name, _head_number(field, value, getattr(type(head), name).size == 2))
    return head


def _head_number(field: str, value: Any, is_short: bool) -> Any:
    number = value.number if isinstance(value, yardl.Enumerated) else value
    if is_short and not 0 <= number <= _LARGEST_SHORT:
        raise KsteerError(f"{field} is {number}, beyond the 16 bits that ksteer keeps for it")
    if field.endswith("Ns"):
        return number / 1000 if field == "sampleTimeNs" else (number + _TICK_NS // 2) // _TICK_NS
    return number


def _readout(record: dict[str, Any], limits: Limits) -> messages.Readout:
    data, trajectory = record["data"], record["trajectory"]
    coils, samples = data.shape
    if np.any(record.get("phase")):
        raise KsteerError("a readout carries phase offsets, whose sign and unit MRD leaves open; apply them")
    # It should be (dimension, sample), but the format's own Python converter keeps version 1's order.
    if not trajectory.size:
        trajectory = messages.NO_TRAJECTORY
    elif trajectory.shape[-1] == samples:
        trajectory = trajectory.T
    elif len(trajectory) != samples:
        raise KsteerError(f"a readout of {samples} samples has a trajectory of shape {trajectory.shape}")
    sizes = {
        "availableChannels": coils,
        "numberOfSamples": samples,
        "trajectoryDimensions": trajectory.shape[1],
    }
    head = _filled(_filled(messages.AcquisitionHeader(), record), sizes)
    readout = messages.Readout(head, data, trajectory).replace(version=1)
    wire.check_readout_head(readout.head, limits)
    return readout


def _waveform(record: dict[str, Any]) -> messages.Waveform:
    channels, samples = record["data"].shape
    sizes = {"version": 1, "channels": channels, "numberOfSamples": samples}
    return messages.Waveform(_filled(messages.WaveformHeader(), record | sizes), record["data"])


def _image(record: dict[str, Any]) -> messages.Image:
    channels, depth, height, width = record["data"].shape
    sizes = {"channels": channels, "matrixSize": (width, height, depth)}
    meta = {str(name): list(map(str, values)) for name, values in record["meta"].items()}
    image = messages.Image(_filled(_filled(messages.ImageHeader(), record), sizes), record["data"], meta)
    image.head = wire.stored_image_head(image, b"")
    return image
