"""Command-line options made from declared settings, so that each is described in one place."""

import argparse
from pathlib import Path
from typing import Any

from ksteer_gadgets.config import load_config
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.settings import declared_settings
from ksteer_sequences.protocol import Hardware


def add_setting_options(
    parser: argparse.ArgumentParser, title: str, owner: type, without: tuple[str, ...] = ()
) -> None:
    """`--some-name VALUE` for each setting `some_name` of the dataclass `owner`."""
    group = parser.add_argument_group(title)
    for name, declared in declared_settings(owner).items():
        if name in without:
            continue
        metavar = "|".join(declared.choices) or {bool: "yes|no", int: "N"}.get(
            declared.kind, "FILE" if name.endswith("_file") else "X"
        )
        described = declared.description.removesuffix(".") + (
            "" if declared.optional or declared.default == "" else f" (default {declared.default_text})"
        )
        for spelling, text in (
            {name: argparse.SUPPRESS} | {declared.name: described.replace("%", "%%")}
        ).items():
            option = "--" + spelling.replace("_", "-")
            group.add_argument(option, dest=name, default=argparse.SUPPRESS, metavar=metavar, help=text)


def given_settings(args: argparse.Namespace, owner: type) -> dict[str, Any]:
    """The typed values of those options that the user gave."""
    declared = declared_settings(owner)
    return {name: declared[name].parse(value) for name, value in vars(args).items() if name in declared}


def configured_hardware(config: Path | None = None) -> dict[str, Any]:
    """The typed values of the configuration's `[scanner]` table."""
    declared = declared_settings(Hardware)
    table = {key.lower().replace("-", "_"): value for key, value in load_config(config).scanner.items()}
    if unknown := sorted(table.keys() - declared.keys()):
        raise KsteerError(f"[scanner] has the unknown key {unknown[0]!r}; the keys are {', '.join(declared)}")
    return {name: declared[name].parse(value) for name, value in table.items()}
