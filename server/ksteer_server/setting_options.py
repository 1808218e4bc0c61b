"""Command-line options made from declared settings, so that each is described in one place."""

import argparse
from typing import Any

from ksteer_gadgets.settings import declared_settings


def add_setting_options(parser: argparse.ArgumentParser, title: str, owner: type) -> None:
    """`--some-name VALUE` for each setting `some_name` of the dataclass `owner`."""
    group = parser.add_argument_group(title)
    for name, declared in declared_settings(owner).items():
        metavar = "|".join(declared.choices) or {bool: "yes|no", int: "N"}.get(declared.kind, "X")
        described = declared.description.removesuffix(".") + (
            "" if declared.optional or declared.default == "" else f" (default {declared.default_text})"
        )
        option = "--" + name.replace("_", "-")
        group.add_argument(
            option, default=argparse.SUPPRESS, metavar=metavar, help=described.replace("%", "%%")
        )


def given_settings(args: argparse.Namespace, owner: type) -> dict[str, Any]:
    """The typed values of those options that the user gave."""
    declared = declared_settings(owner)
    return {name: declared[name].parse(value) for name, value in vars(args).items() if name in declared}
