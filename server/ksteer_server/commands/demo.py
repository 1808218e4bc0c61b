"""`ksteer demo`: a moving head and closed loops, with a picture of what they gain."""

import argparse
import os
from contextlib import ExitStack
from pathlib import Path

from ksteer_gadgets.errors import KsteerError
from ksteer_server.atomic import atomic_output

HELP = "Correct a moving head, run three closed-loop scans of a head slice, and draw the result."
USAGE = "[--out DIR] [--force]"
EXAMPLES = "ksteer demo --out demo-output"

_MARK = "ksteer demo"
_PICTURE = "comparison.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("demo-output"), metavar="DIR", help="default %(default)s"
    )
    parser.add_argument("--force", action="store_true", help="also replace files that no demo wrote")


def run(args: argparse.Namespace) -> int:
    import h5py

    from ksteer_server.demo_head import correct_head
    from ksteer_server.demo_picture import draw
    from ksteer_server.demo_scans import experiments, run_experiment
    from ksteer_server.demo_steering import head_recording, stop_at_target
    from ksteer_server.own_server import own_server

    outcomes = []
    with ExitStack() as stack:

        def output(name: str) -> Path:
            path = args.out / name
            if os.path.lexists(path) and not args.force and not _is_from_a_demo(path):
                raise KsteerError(f"{path} exists and is not from a demo; give another --out, or --force")
            return stack.enter_context(atomic_output(path, overwrite=True))

        picture = output(_PICTURE)
        head_paths = output("head.h5"), output("head-raw.mrd")
        scans = [(each, output(f"{each.name}.h5"), output(f"{each.name}-raw.mrd")) for each in experiments()]
        print("Starting a server. A first run compiles its kernels, which takes a minute or so.", flush=True)
        server = stack.enter_context(own_server())
        print("Correcting a head that moves ...", flush=True)
        head = correct_head(server.port, *head_paths)
        print(f"  {head.summary()}\nStopping at a target error ...", flush=True)
        stopped = stop_at_target(head_recording(), server.port)
        print(f"  {stopped.summary()}")
        for experiment, *paths in scans:
            print(f"{experiment.title} ...", flush=True)
            outcome = run_experiment(experiment, server.port, *paths)
            outcomes.append(outcome)
            print(f"  {outcome.summary()}")
        for path in (*head_paths, *(path for _, *paths in scans for path in paths)):
            with h5py.File(path, "r+") as file:
                file.attrs["Software"] = _MARK
        draw(head, stopped, outcomes, picture, _MARK)
    print(f"Open {args.out / _PICTURE}. The images (.h5) and the raw data (.mrd) are beside it.")
    return 0


def _is_from_a_demo(path: Path) -> bool:
    import h5py
    from PIL import Image

    try:
        if path.suffix == ".png":
            with Image.open(path) as picture:
                return picture.info.get("Software") == _MARK
        with h5py.File(path, "r") as file:
            return file.attrs.get("Software") == _MARK
    except OSError:
        return False
