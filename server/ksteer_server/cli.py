"""The `ksteer` command."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from ksteer_gadgets.errors import describe

_COMMANDS = ("demo", "serve", "replay", "inspect", "scan", "plan", "sequence", "chains", "gadgetron", "keys")
_INTERRUPTED = 130
_OBJECTS_PER_COLLECTION = 20_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: ERROR: {message} (see --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"ksteer {version('ksteer')}")
        parser.exit()


class _Help(argparse.Action):
    """Shows the options that its `const` names, or without any, all."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        for action in parser._actions if self.const else ():
            if action.option_strings and {*self.const, "--help-all"}.isdisjoint(action.option_strings):
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


def _add_command(commands: Any, name: str) -> None:
    module = importlib.import_module(f"ksteer_server.commands.{name}")
    command = commands.add_parser(
        name,
        help=module.HELP,
        description=textwrap.fill(module.HELP, 79),
        usage=f"%(prog)s {module.USAGE}",
        epilog="examples:\n" + textwrap.indent(module.EXAMPLES, "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
    )
    module.add_arguments(command)
    common = getattr(module, "COMMON", "").split()
    command.add_argument("-h", "--help", action=_Help, nargs=0, const=common, help=argparse.SUPPRESS)
    command.add_argument(
        "--help-all", action=_Help, nargs=0, help="show all options" if common else argparse.SUPPRESS
    )
    command.set_defaults(run=module.run)


def command_parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ksteer", description="Closed-loop, real-time MRI reconstruction for ISMRMRD streams."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    # Only the chosen command is imported, for a short start.
    for name in [name for name in arguments[:1] if name in _COMMANDS] or _COMMANDS:
        _add_command(commands, name)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        arguments = sys.argv[1:]
        # The process is ours. Most of its objects come from imports, and searching those for cycles is slow.
        gc.set_threshold(_OBJECTS_PER_COLLECTION if arguments[:1] == ["replay"] else gc.get_threshold()[0])
        atexit.register(gc.freeze)
    args = command_parser(arguments).parse_args(arguments)
    # ksteer's own threads use the cores; BLAS's would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return args.run(args)
    except KeyboardInterrupt:
        print("ksteer: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("KSTEER_TRACEBACK"):
            raise
        print(f"ksteer: ERROR: {describe(error)}", file=sys.stderr)
        return 1
