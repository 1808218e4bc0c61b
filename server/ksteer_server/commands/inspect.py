"""`ksteer inspect`."""

import argparse
from pathlib import Path

from ksteer_gadgets.errors import KsteerError
from ksteer_server.atomic import atomic_output, refuse_existing
from ksteer_server.commands.options import add_force, add_settings

HELP = "Summarise a raw file, its layout with the reasons, and the method that `default` would pick."
USAGE = "FILE [options]"
EXAMPLES = "ksteer inspect meas.dat --plot sampling.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--plot", type=Path, metavar="OUT.png", help="also plot the sampling")
    parser.add_argument(
        "--seq", type=Path, metavar="FILE", help="a Pulseq file that gives counters and trajectory"
    )
    parser.add_argument(
        "--group",
        metavar="NAME",
        help="the HDF5 group, or the twix measurement from 1, in a file with several",
    )
    add_settings(parser, "a preparation setting, such as trajectory_units")
    add_force(parser)


def run(args: argparse.Namespace) -> int:
    from ksteer_gadgets.mrd.files import MessageFile
    from ksteer_server.inspection import inspect_file, plot_sampling

    if args.plot:
        refuse_existing(args.plot, args.force)
        if args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise KsteerError("--plot must end in .png, .pdf or .svg")
    file = MessageFile(args.file, args.group)
    with file.blaming_cut():
        found = inspect_file(file, args.seq, dict(args.set))
    for name, text in found.facts.items():
        print(f"{name:<22}{text}")
    if found.layout:
        print("Layout")
    for topic, outcome, reason in found.layout:
        print(f"  {topic:<20}{outcome}: {reason}")
    for note in found.notes:
        print(f"- {note}")
    if args.plot:
        with atomic_output(args.plot, args.force) as partial:
            plot_sampling(found, partial)
    if found.refusal:
        raise KsteerError(f"`default` refuses this file: {found.refusal}")
    return 0
