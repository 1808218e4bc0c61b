"""Options that several commands share."""

import argparse


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.strip(), value


def add_settings(
    parser: argparse.ArgumentParser, help_text: str = "a chain setting; see `ksteer chains`"
) -> None:
    """Adds --set; `dict(args.set)` gives the settings."""
    parser.add_argument("--set", action="append", default=[], type=_pair, metavar="KEY=VALUE", help=help_text)


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", "--overwrite", "-f", action="store_true", help="replace existing output")
