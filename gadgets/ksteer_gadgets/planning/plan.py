"""The plan: which lines or angles the sequence should acquire next. Its JSON form is public."""

import itertools
import json
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header import Header

VERSION = 1
SCAN_PARAMETER = "ksteer_scan"
"""The header's user parameter that names a scan on the feedback link."""
LARGEST_PLAN_BYTES = 1 << 21
LONGEST_NAME = 200
MOST_ANGLES = 8192
"""Over twice what a sequence of 2048 columns needs. Each takes milliseconds to build."""
_LARGEST_COUNTER = 65535  # MRD counters have 16 bits.


def scan_id(header: Header) -> str:
    """The name under which a scan's plans are published; empty if the header gives none."""
    return str(header.user_parameters.get(SCAN_PARAMETER, "")).strip() or header.measurement_id


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Exactly one of `lines` and `angles` is given. A plan that exists is valid."""

    lines: Sequence[int] | None = None
    """Row indexes of the encoded matrix, in the order to acquire."""
    angles: Sequence[float] | None = None
    """Radians from +x towards +y, in the order to acquire."""
    matrix: int | None = None
    """Rows of the encoded matrix that the plan was made for."""
    scan: str = ""
    frame: int = 0
    """The `repetition` counter that the plan is for."""
    slice: int = 0
    method: str = ""
    hold: bool = False
    """The plan also stands for all later frames of its slice."""
    part: int = 0
    """Counts the plans of a frame that is planned step by step."""
    more: bool = False
    """Another part follows for the same frame."""
    repeats: int | None = None
    """How many of the first lines or angles were acquired before, and are to replace spoiled readouts."""
    target_error: float | None = None
    estimated_error: float | None = None
    """Of the frame's readouts that had been reviewed when this part was planned."""

    def __post_init__(self) -> None:
        if (self.lines is None) == (self.angles is None):
            raise KsteerError('a plan needs either "lines" or "angles", and not both')
        # The dataclass is frozen, so the normalised values are written to its __dict__.
        values = vars(self)
        for name in ("frame", "slice", "part"):
            values[name] = _counter(name, values[name])
        for name in ("scan", "method"):
            text = values[name]
            if not isinstance(text, str) or len(text) > LONGEST_NAME or not text.isprintable():
                raise KsteerError(f"plan {name} must be printable text of at most {LONGEST_NAME} characters")
        for name in ("hold", "more"):
            if not isinstance(values[name], bool):
                raise KsteerError(f"plan {name} must be true or false")
        for name in ("matrix", "repeats"):
            values[name] = None if values[name] is None else _counter(name, values[name])
        for name in ("target_error", "estimated_error"):
            if values[name] is not None and not (
                type(values[name]) in (int, float) and 0 <= values[name] < math.inf
            ):
                raise KsteerError(f"plan {name} must be a number of 0 or more")
        if self.lines is not None:
            values["lines"] = _lines(self.lines, self.matrix)
        else:
            values["angles"] = _angles(self.angles)

    def __len__(self) -> int:
        """The number of readouts."""
        return len(self.lines or self.angles or ())

    def to_json(self) -> str:
        """One line of ASCII."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return _ENCODER.encode({"version": VERSION, **given})

    @classmethod
    def from_json(cls, text: bytes | str) -> "Plan":
        """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Unknown keys are ignored."""
        if len(text) > LARGEST_PLAN_BYTES:
            raise KsteerError(f"a plan may have at most {LARGEST_PLAN_BYTES} bytes, not {len(text)}")
        try:
            if isinstance(text, bytes):
                text = text.decode(json.detect_encoding(text))
            content = _DECODER.decode(text.lstrip("\ufeff").rstrip("\0\x1a"))
        except (ValueError, RecursionError) as error:
            raise KsteerError(f"the plan is not valid JSON: {error}") from None
        if not isinstance(content, dict):
            raise KsteerError("the plan must be a JSON object")
        version = content.get("version")
        if version != VERSION or isinstance(version, bool):
            raise KsteerError(f'the plan must have "version": {VERSION}, not {_brief(version)}')
        return cls(**{name: content[name] for name in _FIELD_NAMES if content.get(name) is not None})


_FIELD_NAMES = tuple(field.name for field in fields(Plan))


def _brief(value: Any) -> str:
    return type(value).__name__ if isinstance(value, list | dict) else repr(value)[:40]


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if content.setdefault(key, value) != value:
            raise ValueError(f"key {_brief(key)} has two different values")
    return content


_ENCODER = json.JSONEncoder(separators=(",", ":"))
_DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys)


def _counter(name: str, value: Any) -> int:
    if type(value) is int and 0 <= value <= _LARGEST_COUNTER:
        return value
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = -1
    if isinstance(value, bool) or not 0 <= number <= _LARGEST_COUNTER:
        raise KsteerError(f"plan {name}: {_brief(value)} is not a whole number from 0 to {_LARGEST_COUNTER}")
    return number


def _entries(name: str, values: Any) -> Sequence[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range) or not 0 < len(values) <= _LARGEST_COUNTER:
        raise KsteerError(f"plan {name} must be a list of 1 to {_LARGEST_COUNTER} numbers")
    return values


def _lines(values: Any, matrix: int | None) -> list[int]:
    lines = list(_entries("lines", values))
    if set(map(type, lines)) != {int} or min(lines) < 0 or max(lines) > _LARGEST_COUNTER:
        lines = [_counter("lines", line) for line in lines]
    if len(set(lines)) < len(lines):
        repeated = next(line for line, after in itertools.pairwise(sorted(lines)) if line == after)
        raise KsteerError(f"plan lines: line {repeated} is listed twice")
    if matrix is not None and max(lines) >= matrix:
        raise KsteerError(f"plan lines: line {max(lines)} is outside a matrix of {matrix} rows")
    return lines


def _angles(values: Any) -> list[float]:
    angles = _entries("angles", values)
    if len(angles) > MOST_ANGLES:
        raise KsteerError(f"the plan has {len(angles)} angles, over the limit of {MOST_ANGLES}")
    largest_rad = 2 * math.pi + 1e-5
    for angle in angles:
        is_number = isinstance(angle, float) or type(angle) is int
        if not is_number or not -largest_rad <= angle <= largest_rad:
            raise KsteerError(f"plan angles: {_brief(angle)} is not in radians, from -2 pi to 2 pi")
    return list(map(float, angles))
