"""`ksteer gadgetron`."""

import argparse
import os
from pathlib import Path

from ksteer_gadgets.errors import KsteerError
from ksteer_server.atomic import atomic_output, refuse_existing
from ksteer_server.commands.options import add_force, add_settings

HELP = "Install chain XML that runs ksteer inside Gadgetron."
USAGE = "[FOLDER] [options]"
EXAMPLES = "ksteer gadgetron chains/ --set target_error=0.05"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, help="Gadgetron's config folder (default: under $GADGETRON_HOME)"
    )
    parser.add_argument(
        "--server",
        default="127.0.0.1:9100",
        metavar="HOST:PORT",
        help="the `ksteer serve` that the connect chains dial (default %(default)s)",
    )
    add_settings(parser, "a property for every chain that has this setting")
    add_force(parser)


def run(args: argparse.Namespace) -> int:
    from ksteer_gadgets.chain import check_shared_settings
    from ksteer_gadgets.gadgetron.xml import all_chain_files
    from ksteer_gadgets.mrd.connection import parse_address

    home = os.environ.get("GADGETRON_HOME")
    if not (args.folder or home):
        raise KsteerError("name Gadgetron's config folder, or set GADGETRON_HOME")
    folder = args.folder or Path(str(home), "share", "gadgetron", "config")
    check_shared_settings(dict(args.set))
    files = all_chain_files(parse_address(args.server), dict(args.set))
    changed = {
        folder / name: text
        for name, text in files.items()
        if not (folder / name).is_file() or (folder / name).read_bytes() != text.encode()
    }
    for path in changed:
        refuse_existing(path, args.force)
    for path, text in changed.items():
        with atomic_output(path, args.force) as partial:
            partial.write_bytes(text.encode())
    print(f"{len(files)} chains are in {folder}")
    return 0
