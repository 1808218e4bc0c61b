"""Options that several commands share."""

import argparse
from pathlib import Path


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


def add_sequence_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seq-version", choices=("1.4", "1.5"), default="1.4", help="Pulseq format (default 1.4)"
    )
    parser.add_argument(
        "--allow-stimulation", action="store_true", help="write a sequence although it may stimulate nerves"
    )
    add_config(parser)


def add_config(parser: argparse.ArgumentParser, content: str = "with a [scanner] table") -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help=f"a TOML file {content} (or set KSTEER_CONFIG)"
    )
