"""Text and XML as people and other programs really save them."""

import codecs
import contextlib
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import DEFAULT_LIMITS, MEGABYTE, Limits

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,80}encoding\s*=\s*[\"']([\w.-]{1,30})")
_DECLARATION = re.compile(r"<\?xml\s[^>]*\?>")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("ksteer-western", _as_western)


def read_bounded(path: Path, most_mb: int) -> bytes:
    """A whole file or pipe, unless it is larger than this."""
    try:
        with path.open("rb") as file:
            raw = (
                b""
                if (size := path.stat().st_size) > most_mb * MEGABYTE
                else file.read(most_mb * MEGABYTE + 1)
            )
    except OSError as error:
        raise KsteerError(f"cannot read {path}: {error.strerror or error}") from None
    if max(size, len(raw)) > most_mb * MEGABYTE:
        raise KsteerError(f"{path} is over the limit of {most_mb} MB for a file of its kind")
    return raw


def decode_exactly(raw: bytes) -> str | None:
    """Text by its byte-order mark, as UTF-8, or by its XML declaration; None if none of them fits."""
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    if len(raw) >= 4 and (raw[0] == raw[2] == 0) != (raw[1] == raw[3] == 0):
        encodings.append("utf-16-le" if raw[0] else "utf-16-be")
    encodings.append("utf-8")
    if declared := _DECLARED_ENCODING.match(raw):
        encodings.append(declared[1].decode())
    for encoding in encodings:
        with contextlib.suppress(ValueError, LookupError):
            return _trimmed(raw.decode(encoding))
    return None


def decode(raw: bytes) -> str:
    """Like `decode_exactly`, but bytes that are not UTF-8 are taken from Windows' western code page."""
    text = decode_exactly(raw)
    return _trimmed(raw.decode(errors="ksteer-western")) if text is None else text


def _trimmed(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def one_line(text: str, length: int = 500) -> str:
    """Make text that a client chose safe for a log or a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:length])


def without_declaration(text: str) -> str:
    return _DECLARATION.sub("", text, count=1).strip()


def xml_as_utf8(raw: bytes) -> bytes:
    """The same document without marks, NULs or another encoding, which other readers reject."""
    return b'<?xml version="1.0" encoding="utf-8"?>\n' + without_declaration(decode(raw)).encode(
        errors="replace"
    )


def parse_xml(text: str, subject: str, limits: Limits = DEFAULT_LIMITS) -> "Element":
    """The root element, with namespaces removed from all tags. Entities and deep nesting are refused."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import ParseError, iterparse

    depth = count = 0
    try:
        for event, element in iterparse(io.StringIO(without_declaration(text)), ("start", "end")):
            depth += 1 if event == "start" else -1
            count += event == "start"
            limits.check("max_xml_elements", count, f"the number of elements in {subject}")
            limits.check("max_xml_depth", depth, f"the nesting of {subject}")
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise KsteerError(f"{subject} declares XML entities, which are refused") from None
    except (ParseError, UnicodeError) as error:
        raise KsteerError(f"{subject} is not well-formed XML: {error}") from None
    return element
