"""yardl's binary encoding, decoded by the schema that each stream begins with.

Records and maps become dicts, vectors lists, and a union the value of its case. Every value takes at least
one byte, so no count can keep the reader busy beyond the end of its input.
"""

import datetime
import io
import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.text import decode

SIGNATURE = b"yardl"
DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""What is raised where the schema is malformed, or the bytes do not follow it."""

_VERBATIM = {
    **{name: np.dtype(name) for name in ("bool", "int8", "uint8", "float32", "float64")},
    "complexfloat32": np.dtype("complex64"),
    "complexfloat64": np.dtype("complex128"),
}
_VARINTS = {
    **{name: np.dtype(name) for name in ("int16", "int32", "int64", "uint16", "uint32", "uint64")},
    "size": np.dtype("uint64"),
}
_PRIMITIVES = {*_VERBATIM, *_VARINTS, "string", "date", "time", "datetime"}
_EPOCH = datetime.datetime(1970, 1, 1)
_OBJECT_BYTES = 64
"""About what a decoded value takes in memory, however short its encoding."""
_MOST_DIMENSIONS = 32


class Enumerated(NamedTuple):
    """A schema does not tell enumerations from sets of flags, so only the reader knows which part to use."""

    number: int
    choices: list[dict[str, Any]]

    @property
    def symbol(self) -> str:
        return next((choice["symbol"] for choice in self.choices if choice["value"] == self.number), "")


class _Scope(NamedTuple):
    """How many named types enclose a value, and the innermost one's type arguments."""

    depth: int
    arguments: dict[str, tuple[Any, "_Scope"]]


_TOP = _Scope(0, {})


class Decoder:
    """`steps` holds the type of each part of the protocol, to be read in order."""

    def __init__(self, stream: io.BufferedIOBase, limits: Limits) -> None:
        self._stream, self._limits = stream, limits
        self._begin("max_text_mb", "the schema")
        if (version := int.from_bytes(self._bytes(len(SIGNATURE) + 4)[-4:], "little")) != 1:
            raise KsteerError(f"this is version {version} of yardl's encoding; ksteer reads version 1")
        schema = json.loads(self._primitive("string"))
        self._types = {definition["name"]: definition for definition in schema["types"]}
        self.steps = {step["name"]: step["type"] for step in schema["protocol"]["sequence"]}

    def read(self, kind: Any, limit: str, subject: str) -> Any:
        """One value, which may take as much memory as the limit of that name allows."""
        self._begin(limit, subject)
        return self._value(kind, _TOP)

    def read_stream(self, kind: Any, limit: str, subject: str) -> Iterator[tuple[str, Any]]:
        """The tag and value of each item in a stream of unions."""
        cases, scope = self._resolved(kind["stream"]["items"], _TOP)
        while count := self._varint():
            for _ in range(count):
                self._begin(limit, subject)
                case = self._case(cases)
                yield case["tag"], self._value(case["type"], scope)

    def _begin(self, limit: str, subject: str) -> None:
        self._limit, self._subject, self._held_bytes = limit, subject, 0

    def _reserve(self, byte_count: int) -> None:
        self._held_bytes += byte_count
        self._limits.check(self._limit, self._held_bytes, self._subject)

    def _bytes(self, count: int) -> bytes:
        if len(found := self._stream.read(count)) < count:
            raise StreamCutError("the stream ended in the middle of a message")
        return found

    def _varint(self, bits: int = 64) -> int:
        number = 0
        for shift in range(0, bits, 7):
            byte = self._bytes(1)[0]
            number |= (byte & 0x7F) << shift
            if byte < 0x80 and not number >> bits:
                return number
        raise ValueError(f"a number in {self._subject} has more than {bits} bits")

    def _case(self, cases: list[Any]) -> Any:
        if (index := self._bytes(1)[0]) >= len(cases):
            raise ValueError(f"{self._subject} selects case {index} of a union of {len(cases)}")
        return cases[index]

    def _resolved(self, kind: Any, scope: _Scope) -> tuple[Any, _Scope]:
        """Follow names and type parameters to a primitive, a union or a definition."""
        while True:
            match kind:
                case str() if kind in _PRIMITIVES:
                    return kind, scope
                case str() if kind in scope.arguments:
                    kind, outer = scope.arguments[kind]
                    scope = _Scope(scope.depth, outer.arguments)
                case str(name) | {"name": name, "typeArguments": _}:
                    self._limits.check("max_xml_depth", scope.depth + 1, f"the nesting of {self._subject}")
                    definition = self._types[name.rpartition(".")[2]]
                    given = (
                        [(each, scope) for each in kind["typeArguments"]] if isinstance(kind, dict) else []
                    )
                    arguments = dict(zip(definition.get("typeParameters", ()), given, strict=True))
                    kind, scope = definition.get("type", definition), _Scope(scope.depth + 1, arguments)
                case _:
                    return kind, scope

    def _value(self, kind: Any, scope: _Scope) -> Any:
        kind, scope = self._resolved(kind, scope)
        match kind:
            case str():
                return self._primitive(kind)
            case list():
                case = self._case(kind)
                is_tagged = isinstance(case, dict) and "tag" in case
                return None if case is None else self._value(case["type"] if is_tagged else case, scope)
            case {"fields": [_, *_] as fields}:
                self._reserve(len(fields) * _OBJECT_BYTES)
                return {field["name"]: self._value(field["type"], scope) for field in fields}
            case {"vector": vector}:
                return [self._value(vector["items"], scope) for _ in self._counted(self._length(vector))]
            case {"array": array}:
                return self._array(array, scope)
            case {"map": {"keys": keys, "values": values}}:
                entries = self._counted(self._varint())
                return {self._value(keys, scope): self._value(values, scope) for _ in entries}
            case {"values": choices}:
                return Enumerated(self._value(kind.get("base", "int32"), scope), choices)
        raise ValueError("its schema has an empty or unknown type")

    def _primitive(self, name: str) -> Any:
        if name in _VARINTS:
            number = self._varint(8 * _VARINTS[name].itemsize)
            return (number >> 1) ^ -(number & 1) if name.startswith("int") else number
        if name in _VERBATIM:
            return np.frombuffer(self._bytes(_VERBATIM[name].itemsize), _VERBATIM[name])[0]
        if name == "string":
            self._limits.check("max_text_mb", count := self._varint(), f"a text in {self._subject}")
            self._reserve(count)
            return decode(self._bytes(count))
        if name == "date":
            return _EPOCH.date() + datetime.timedelta(days=self._primitive("int64"))
        moment = _EPOCH + datetime.timedelta(microseconds=self._primitive("int64") // 1000)
        return moment.time() if name == "time" else moment

    def _length(self, dimension: dict[str, Any]) -> int:
        if "length" not in dimension:
            return self._varint()
        if not isinstance(dimension["length"], int) or dimension["length"] < 1:
            raise ValueError("its schema has a fixed length that is not 1 or more")
        return dimension["length"]

    def _counted(self, count: int) -> range:
        self._reserve(count * _OBJECT_BYTES)
        return range(count)

    def _array(self, array: dict[str, Any], scope: _Scope) -> np.ndarray | list[Any]:
        """An array of anything but numbers becomes a flat list."""
        dimensions = array.get("dimensions") or self._varint()
        if isinstance(dimensions, int) and 0 <= dimensions <= _MOST_DIMENSIONS:
            dimensions = [{}] * dimensions
        if not isinstance(dimensions, list) or len(dimensions) > _MOST_DIMENSIONS:
            raise ValueError(f"an array must have 0 to {_MOST_DIMENSIONS} dimensions")
        shape = [self._length(dimension) for dimension in dimensions]
        items, count = self._resolved(array["items"], scope)[0], math.prod(shape)
        dtype = _VERBATIM.get(items, _VARINTS.get(items)) if isinstance(items, str) else None
        if dtype is None:
            return [self._value(array["items"], scope) for _ in self._counted(count)]
        self._reserve(math.prod(size or 1 for size in shape) * dtype.itemsize)
        if items in _VARINTS:
            return np.fromiter((self._primitive(items) for _ in range(count)), dtype, count).reshape(shape)
        return np.frombuffer(self._bytes(count * dtype.itemsize), dtype).reshape(shape).copy()
