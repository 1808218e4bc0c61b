"""`ksteer replay`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ksteer_gadgets.config import load_config
from ksteer_gadgets.errors import KsteerError
from ksteer_server.commands.options import add_force, add_settings

if TYPE_CHECKING:
    from ksteer_server.replay.single import ReplayOptions

HELP = "Reconstruct raw files (ISMRMRD, Siemens twix or fastMRI), in process or on a server."
USAGE = "IN [IN ...] -o OUT [options]"
COMMON = "-o --chain --set --seq --server --force"
EXAMPLES = """\
ksteer replay meas.dat -o dicom/ -o look.png
ksteer replay meas.dat --seq scan.seq --chain grappa -o head.nii.gz"""

_FORMATS = ("h5", "dcm", "nii", "nii.gz", "png", "gif")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="IN", help="a raw file, or - for a pipe; or many, or folders"
    )
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        required=True,
        type=Path,
        metavar="OUT",
        help=f"a file ending in .{', .'.join(_FORMATS)} (may be repeated); motion.tsv or motion.png "
        "for the motion that was found; for many inputs, a folder",
    )
    parser.add_argument("--chain", default="default", metavar="NAME", help="see `ksteer chains`")
    add_settings(parser)
    parser.add_argument("--server", metavar="HOST:PORT", help="send the scan to a running server")
    parser.add_argument("--realtime", action="store_true", help="send readouts at the pace of the scan")
    parser.add_argument(
        "--seq", type=Path, metavar="FILE", help="a Pulseq file that gives counters and trajectory"
    )
    parser.add_argument(
        "--join",
        nargs=2,
        type=Path,
        metavar=("RAW", "SEQ"),
        help="a second scan, from `ksteer plan --top-up`",
    )
    parser.add_argument(
        "--group",
        metavar="NAME",
        help="the HDF5 group, or the twix measurement from 1, in a file with several",
    )
    parser.add_argument("--format", choices=_FORMATS, default="h5", help="of each output, for many inputs")
    parser.add_argument("--dask", metavar="ADDRESS", help="run the files on this Dask scheduler's workers")
    add_force(parser)


def run(args: argparse.Namespace) -> int:
    from ksteer_gadgets.mrd.connection import parse_address
    from ksteer_server.replay.single import ReplayOptions

    options = ReplayOptions(
        chain=args.chain,
        settings=dict(args.set),
        server=parse_address(args.server) if args.server else None,
        realtime=args.realtime,
        seq=args.seq and args.seq.absolute(),
        join=args.join and (args.join[0], args.join[1]),
        group=args.group,
        overwrite=args.force,
        config=load_config(),
    )
    is_batch = len(args.inputs) > 1 or args.inputs[0].is_dir() or args.dask
    if is_batch and args.join:
        raise KsteerError("--join goes with one input")
    return _run_batch(args, options) if is_batch else _run_single(args, options)


def _images(count: int) -> str:
    return f"{count} image{'s' * (count != 1)}"


def _run_single(args: argparse.Namespace, options: "ReplayOptions") -> int:
    from ksteer_server.progress import Progress
    from ksteer_server.replay.single import replay

    with Progress(args.inputs[0].name) as progress:
        count = replay(args.inputs[0], args.output, options, progress.say, progress.update)
    print(
        f"{_images(count)} written to {', '.join(map(str, args.output))}"
        if count
        else "the scan holds no image"
    )
    return 0


def _run_batch(args: argparse.Namespace, options: "ReplayOptions") -> int:
    from ksteer_gadgets.chain import check_settings
    from ksteer_gadgets.chains import find_chain
    from ksteer_server.progress import Progress
    from ksteer_server.replay.batch import plan_jobs, run_batch

    folder = args.output[0]
    if (
        len(args.output) > 1
        or folder.is_file()
        or (folder.suffix[1:] in (*_FORMATS, "gz") and not folder.is_dir())
    ):
        raise KsteerError("with many inputs, -o names one folder, and --format the kind of file")
    if options.server is None:
        check_settings(find_chain(options.chain), options.settings)
    jobs = plan_jobs(args.inputs, folder, f".{args.format}")
    failed = image_count = 0
    with Progress(f"{len(jobs)} files") as progress:
        for done, result in enumerate(run_batch(jobs, options, args.dask), 1):
            for note in result.notes:
                progress.say(f"{result.job.source}: {note}")
            outcome = "already done" if result.was_done else _images(result.image_count)
            progress.say(f"{result.job.source}: {f'ERROR: {result.error}' if result.error else outcome}")
            failed += result.error is not None
            image_count += result.image_count
            progress.update(done / len(jobs), image_count)
    print(
        f"{len(jobs) - failed} of {len(jobs)} files are done in {folder}",
        file=sys.stderr if failed else sys.stdout,
    )
    return 1 if failed else 0
