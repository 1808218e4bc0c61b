"""`ksteer chains`."""

import argparse
import shutil
import textwrap

HELP = "List the chains and their settings."
USAGE = "[CHAIN ...]"
EXAMPLES = "ksteer chains pocs"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="CHAIN", help="describe only these")


def run(args: argparse.Namespace) -> int:
    from ksteer_gadgets.chains import chain_names, find_chain
    from ksteer_server.catalogue import setting_groups

    names = args.names or chain_names()
    width = min(shutil.get_terminal_size().columns, 120)
    for name in names:
        spec = find_chain(name)
        defaults = "".join(f" {key}={value}" for key, value in spec.defaults.items())
        print(f"{name:<17}{spec.description}" + (f" Sets{defaults}." if defaults else ""))
    for title, settings in setting_groups(names):
        print("\n" + textwrap.fill(f"Settings of {title}", width))
        for item in settings:
            print(f"  {item.name}={item.default_text}  ({item.accepts})")
            print(textwrap.fill(item.description, width, initial_indent=" " * 6, subsequent_indent=" " * 6))
    return 0
