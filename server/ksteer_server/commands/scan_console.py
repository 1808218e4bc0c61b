"""`ksteer scan --play`: a real console in place of the virtual scanner."""

import argparse
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol, TrainProtocol, Trains
from ksteer_sequences.scan_settings import Loop, Motion, Physics
from ksteer_server.setting_options import configured_hardware, given_settings

if TYPE_CHECKING:
    from ksteer_sequences.console.averages import AveragingScanner
    from ksteer_sequences.console.planned import PlannedScanner
    from ksteer_sequences.console.runs import Console

_USUAL_TIMEOUT_S = 120.0


def add_console_options(parser: argparse.ArgumentParser, scanned: argparse._MutuallyExclusiveGroup) -> None:
    scanned.add_argument(
        "--play",
        metavar="COMMAND",
        help="scan on a console: `COMMAND PART.seq OUT.npy`, started without a shell, plays each run and "
        "saves complex (readout, coil, sample)",
    )
    parser.add_argument("--console", choices=("marcos", "nexus", "pulseq"), help="what --play plays on")
    parser.add_argument(
        "--play-timeout",
        type=float,
        metavar="SECONDS",
        help=f"how much longer than its sequence a run may take (default {_USUAL_TIMEOUT_S:g})",
    )


def console_of(args: argparse.Namespace) -> "Console | None":
    """From the options as the user gave them."""
    if args.play is None:
        if args.console or args.play_timeout is not None:
            raise KsteerError("--console and --play-timeout go with --play")
        return None
    from ksteer_sequences.console.runs import Console

    if not args.console:
        raise KsteerError("--play needs --console marcos, nexus or pulseq")
    if not (args.output or args.raw):
        raise KsteerError("--play needs -o or --raw, or the scan would be lost")
    timeout_s = _USUAL_TIMEOUT_S if args.play_timeout is None else args.play_timeout
    if not timeout_s > 0:
        raise KsteerError("--play-timeout must be above 0")
    simulated = given_settings(args, Physics) | given_settings(args, Motion)
    loop = given_settings(args, Loop)
    refuse_options(simulated.keys() | loop.keys() & {"paced", "scout_rings"}, "--play")
    if (sequence := Loop(**loop).sequence) in ("epi", "mprage"):
        raise KsteerError(f"--play does not play {sequence}; it plays gre, radial-gre, radial-se and tse")
    unused = loop.keys() - {"sequence", "deadline_ms"} if sequence == "tse" else given_settings(args, Trains)
    refuse_options(unused, f"--sequence {sequence}")
    return Console(args.play, args.console, timeout_s, lambda text: print(text, file=sys.stderr))


def console_scanner(
    args: argparse.Namespace, console: "Console", loop: Loop
) -> "PlannedScanner | AveragingScanner":
    """This plays the noise run, since the header needs its number of coils."""
    from ksteer_sequences.console.averages import AveragingScanner
    from ksteer_sequences.console.planned import PlannedScanner

    given: dict[str, Any] = (
        console.usual_settings | configured_hardware(args.config) | given_settings(args, TrainProtocol)
    )
    if loop.sequence == "tse":
        return AveragingScanner(console, TrainProtocol.usual("tse", **given), loop)
    return PlannedScanner(console, Protocol(**given), loop)


def refuse_options(names: Iterable[str], subject: str) -> None:
    for name in sorted(names):
        raise KsteerError(f"--{name.replace('_', '-')} does not apply to {subject}")


@contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Being told to end counts as Ctrl-C, or the command would play on and the data be lost."""
    earlier = {
        n: signal.signal(n, signal.default_int_handler)
        for n in (signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(n) == signal.SIG_DFL
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
