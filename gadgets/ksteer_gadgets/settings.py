"""Declared settings: one declaration gives parsing, validation, help and the manual's table."""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Sequence
from typing import Any, TypeVar

from ksteer_gadgets.errors import KsteerError

T = TypeVar("T")

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def setting(
    default: T,
    description: str,
    *,
    choices: Sequence[str] = (),
    minimum: float | None = None,
    maximum: float | None = None,
    operator_only: bool = False,
    shown_as: str = "",
) -> T:
    """Declare a dataclass field of type bool, int, float or str as a setting.

    A field typed `X | None` also takes "auto", which is None. `operator_only` marks file paths
    and addresses, which a client may never choose. A setting that is `shown_as` another name answers
    to its field's name too, which earlier releases showed.
    """
    declared = {
        "description": description,
        "choices": tuple(choices),
        "minimum": minimum,
        "maximum": maximum,
        "operator_only": operator_only,
        "shown_as": shown_as,
    }
    return dataclasses.field(default=default, metadata={"setting": declared})


@dataclasses.dataclass(frozen=True)
class Setting:
    """One declared setting."""

    field_name: str
    kind: type
    optional: bool
    default: Any
    description: str
    choices: tuple[str, ...]
    minimum: float | None
    maximum: float | None
    operator_only: bool
    shown_as: str

    @property
    def name(self) -> str:
        return self.shown_as or self.field_name

    @property
    def default_text(self) -> str:
        if self.default is None:
            return "auto"
        return str(self.default).lower() if self.kind is bool else str(self.default)

    @property
    def accepts(self) -> str:
        """The allowed values, in words."""
        text = "one of " + ", ".join(self.choices) if self.choices else _KIND_NAMES[self.kind]
        if self.minimum is not None:
            text += f" from {self.minimum:g}"
        if self.maximum is not None:
            text += f" up to {self.maximum:g}"
        return text + (", or auto" if self.optional else "")

    def parse(self, value: object) -> Any:
        """The typed value of text (or of a JSON or TOML scalar), or an error naming the setting."""
        text = "auto" if value is None else str(value).strip()
        if self.optional and text.lower() == "auto":
            return None
        try:
            if not isinstance(value, str | numbers.Real):
                raise ValueError
            return self._convert(text)
        except (KeyError, ValueError):
            raise KsteerError(f"setting {self.name} must be {self.accepts}, not {text[:60]!r}") from None

    def _convert(self, text: str) -> Any:
        if self.kind is bool:
            return _BOOLEANS[text.lower()]
        if self.kind is str:
            return {choice.lower(): choice for choice in self.choices}[text.lower()] if self.choices else text
        number = float(text)
        too_low = self.minimum is not None and number < self.minimum
        too_high = self.maximum is not None and number > self.maximum
        if not math.isfinite(number) or too_low or too_high or (self.kind is int and number % 1):
            raise ValueError
        return self.kind(number)


_declarations: dict[type, dict[str, Setting]] = {}


def declared_settings(owner: type) -> dict[str, Setting]:
    """The settings that a dataclass declares, by the name of their field."""
    if owner not in _declarations:
        _declarations[owner] = _read_declarations(owner)
    return _declarations[owner]


def _read_declarations(owner: type) -> dict[str, Setting]:
    hints = typing.get_type_hints(owner)
    found = {}
    for field in dataclasses.fields(owner):
        if "setting" in field.metadata:
            kinds = typing.get_args(hints[field.name]) or (hints[field.name],)
            optional = types.NoneType in kinds
            found[field.name] = Setting(
                field.name, kinds[0], optional, field.default, **field.metadata["setting"]
            )
    return found
