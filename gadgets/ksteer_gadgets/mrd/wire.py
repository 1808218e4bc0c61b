"""MRD messages to and from bytes. Sizes are checked against the limits before anything is allocated."""

import ctypes
import io
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import DEFAULT_LIMITS, Limits
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import (
    NO_TRAJECTORY,
    AcquisitionHeader,
    Close,
    ConfigName,
    ConfigText,
    Feedback,
    GadgetError,
    HeaderXml,
    Image,
    ImageHeader,
    NdArray,
    Query,
    Readout,
    Response,
    Text,
    Waveform,
    WaveformHeader,
)
from ksteer_gadgets.mrd.meta import meta_to_xml, parse_meta
from ksteer_gadgets.text import decode

CONFIG_NAME, CONFIG_TEXT, HEADER, CLOSE, TEXT, QUERY, RESPONSE, GADGET_ERROR = range(1, 9)
READOUT, IMAGE, WAVEFORM, FEEDBACK, ND_ARRAY = 1008, 1022, 1026, 1028, 1030
DATA_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), 1))

_TYPE_CODES = {dtype: code for code, dtype in DATA_TYPES.items()}
_GADGETRON_CONTAINERS = (1023, 1024, 1050, 1051)
_CONFIG_NAME_BYTES = 1024
_MOST_DIMENSIONS = 7
_U16, _U32, _U64 = (struct.Struct(code) for code in ("<H", "<I", "<Q"))


class StreamCutError(KsteerError):
    """The stream ended before its close message."""


class MessageReader:
    """Reads whole messages from a buffered binary stream."""

    def __init__(self, stream: io.BufferedIOBase, limits: Limits = DEFAULT_LIMITS) -> None:
        self._stream = stream
        self._limits = limits
        self._readers: dict[int, Callable[[], Any]] = {
            READOUT: self._readout,
            IMAGE: self._image,
            WAVEFORM: self._waveform,
            ND_ARRAY: self._nd_array,
            CONFIG_NAME: lambda: ConfigName(decode(self._bytes(_CONFIG_NAME_BYTES).partition(b"\0")[0])),
            CONFIG_TEXT: lambda: ConfigText(decode(self._counted(_U32))),
            HEADER: lambda: HeaderXml(self._counted(_U32)),
            CLOSE: Close,
            TEXT: lambda: Text(decode(self._counted(_U32))),
            QUERY: lambda: Query(struct.unpack("<8xQ", self._bytes(16))[0], decode(self._counted(_U64))),
            RESPONSE: lambda: Response(self._number(_U64), decode(self._counted(_U64))),
            GADGET_ERROR: lambda: GadgetError(decode(self._counted(_U64))),
            FEEDBACK: lambda: Feedback(decode(self._counted(_U32)), self._counted(_U32)),
        }

    def read(self) -> Any:
        """The next message, or None where the stream ends between messages."""
        start = self._stream.read(2)
        if not start:
            return None
        (message_id,) = _U16.unpack(start if len(start) == 2 else start + self._bytes(1))
        if reader := self._readers.get(message_id):
            return reader()
        # MRD version 2 begins with "yardl".
        if start == b"ya":
            raise KsteerError(
                "this stream is MRD version 2; send it with `ksteer replay FILE --server HOST:PORT`"
            )
        if message_id in _GADGETRON_CONTAINERS:
            raise KsteerError(
                f"message {message_id} is a Gadgetron container: put ksteer before the accumulating gadgets"
            )
        raise KsteerError(f"unknown MRD message id {message_id}; the rest of the stream cannot be read")

    def _fill(self, target: Any, byte_count: int) -> Any:
        if byte_count and self._stream.readinto(target) != byte_count:
            raise StreamCutError("the stream ended in the middle of a message")
        return target

    def _bytes(self, count: int) -> bytes:
        return bytes(self._fill(bytearray(count), count))

    def _number(self, layout: struct.Struct) -> int:
        return layout.unpack(self._bytes(layout.size))[0]

    def _counted(self, layout: struct.Struct) -> bytes:
        count = self._number(layout)
        self._limits.check("max_text_mb", count, "a text or header message")
        return self._bytes(count)

    def _head(self, structure: Any) -> Any:
        return self._fill(structure(), ctypes.sizeof(structure))

    def _array(self, shape: tuple[int, ...], type_code: int, subject: str) -> np.ndarray:
        if type_code not in DATA_TYPES:
            raise KsteerError(f"{subject} has the unknown data type {type_code}")
        dtype = DATA_TYPES[type_code]
        self._limits.check("max_message_mb", math.prod(size or 1 for size in shape) * dtype.itemsize, subject)
        array = np.empty(shape, dtype)
        return self._fill(array, array.nbytes)

    def _readout(self) -> Readout:
        head = self._head(AcquisitionHeader)
        check_readout_head(head, self._limits)
        samples, dimensions = head.number_of_samples, head.trajectory_dimensions
        trajectory = self._array((samples, dimensions), 5, "a trajectory") if dimensions else NO_TRAJECTORY
        return Readout(head, self._array((head.active_channels, samples), 7, "a readout"), trajectory)

    def _image(self) -> Image:
        head = self._head(ImageHeader)
        meta = parse_meta(self._counted(_U64), self._limits)
        return Image(
            head, self._array((head.channels, *head.matrix_size[::-1]), head.data_type, "an image"), meta
        )

    def _waveform(self) -> Waveform:
        head = self._head(WaveformHeader)
        return Waveform(head, self._array((head.channels, head.number_of_samples), 3, "a waveform"))

    def _nd_array(self) -> NdArray:
        type_code, _, dimensions = struct.unpack("<3H", self._bytes(6))
        if dimensions > _MOST_DIMENSIONS:
            raise KsteerError(f"an array has {dimensions} dimensions; MRD allows {_MOST_DIMENSIONS}")
        shape = struct.unpack(f"<{dimensions}Q", self._bytes(8 * dimensions))
        return NdArray(self._array(shape[::-1], type_code, "an array"))


def check_readout_head(head: Any, limits: Limits) -> None:
    if head.flags & flags.COMPRESSED:
        raise KsteerError("compressed readouts (ZFP or NHLBI) are not supported: send them uncompressed")
    if head.active_channels > limits.max_coils:
        limits.check("max_coils", head.active_channels, "a readout's channel count")


def _type_code(array: np.ndarray) -> int:
    if array.dtype not in _TYPE_CODES:
        raise KsteerError(f"MRD has no data type for {array.dtype}")
    return _TYPE_CODES[array.dtype]


def stored_image_head(image: Image, meta_xml: bytes) -> Any:
    """The image's header, with sizes and type set from its content."""
    head = ImageHeader.from_buffer_copy(image.head)
    head.version, head.data_type, head.attribute_string_len = 1, _type_code(image.data), len(meta_xml)
    head.channels = image.data.shape[0]
    head.matrix_size[:] = image.data.shape[:0:-1]
    return head


def stored_waveform_head(waveform: Waveform) -> Any:
    head = WaveformHeader.from_buffer_copy(waveform.head)
    head.version = 1
    head.channels, head.number_of_samples = waveform.data.shape
    return head


def _counted(layout: struct.Struct, content: bytes) -> bytes:
    return layout.pack(len(content)) + content


def _parts(message: Any) -> tuple[Any, ...]:
    """The message id, then the pieces of the body."""
    match message:
        case Readout(head, data, trajectory):
            return READOUT, head, np.asarray(trajectory, "<f4"), np.asarray(data, "<c8")
        case Image(_, data, meta):
            meta_xml = meta_to_xml(meta)
            return IMAGE, stored_image_head(message, meta_xml), _counted(_U64, meta_xml), data
        case Waveform(_, data):
            return WAVEFORM, stored_waveform_head(message), np.asarray(data, "<u4")
        case NdArray(data):
            return (
                ND_ARRAY,
                struct.pack(f"<3H{data.ndim}Q", _type_code(data), 1, data.ndim, *data.shape[::-1]),
                data,
            )
        case ConfigName(name):
            if len(name.encode()) >= _CONFIG_NAME_BYTES:
                raise KsteerError(f"a chain name must be shorter than {_CONFIG_NAME_BYTES} bytes")
            return CONFIG_NAME, name.encode().ljust(_CONFIG_NAME_BYTES, b"\0")
        case ConfigText(text):
            return CONFIG_TEXT, _counted(_U32, text.encode())
        case HeaderXml(xml):
            return HEADER, _counted(_U32, xml)
        case Text(text):
            # ISMRMRD's C++ reader reads out of bounds on empty text.
            return TEXT, _counted(_U32, text.encode() or b" ")
        case Query(correlation_id, text):
            return QUERY, struct.pack("<8xQ", correlation_id), _counted(_U64, text.encode())
        case Response(correlation_id, text):
            return RESPONSE, _U64.pack(correlation_id), _counted(_U64, text.encode())
        case GadgetError(text):
            return GADGET_ERROR, _counted(_U64, text.encode())
        case Feedback(name, payload):
            return FEEDBACK, _counted(_U32, name.encode() + b"\0"), _counted(_U32, payload)
        case Close():
            return (CLOSE,)
    raise TypeError(f"{type(message).__name__} is not an MRD message")


def encode(*messages: Any) -> bytes:
    """The messages as they go on the wire."""
    pieces: list[Any] = []
    for message in messages:
        message_id, *body = _parts(message)
        pieces.append(_U16.pack(message_id))
        pieces += [np.ascontiguousarray(part) if isinstance(part, np.ndarray) else part for part in body]
    return b"".join(pieces)
