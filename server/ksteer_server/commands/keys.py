"""`ksteer keys`: CURVE keys for a feedback link that leaves the machine."""

import argparse
import os
import re
from pathlib import Path

from ksteer_gadgets.errors import KsteerError

HELP = "Make CURVE keys for a feedback link between machines."
USAGE = "FOLDER [options]"
EXAMPLES = "ksteer keys keys --client console"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="where the keys go; keys that are there already are kept")
    parser.add_argument(
        "--client", action="append", metavar="NAME", help="a sequence to make a key for (default: scanner)"
    )


def run(args: argparse.Namespace) -> int:
    clients = args.client or ["scanner"]
    for name in clients:
        if name == "server" or not re.fullmatch(r"\w[\w-]*", name):
            raise KsteerError(
                f"a client's name takes letters, digits, - and _, and is not 'server': {name!r}"
            )
    print("For the server:")
    print(f"  its secret key   {_key_pair(args.folder, 'server', args.folder)}")
    print(f"  the client keys  {args.folder / 'clients'}")
    for name in clients:
        secret = _key_pair(args.folder, name, args.folder / "clients")
        print(f"For {name}:\n  --server-key {args.folder / 'server.key'} --secret-key {secret}")
    return 0


def _key_pair(folder: Path, name: str, public_folder: Path) -> Path:
    """Make the pair unless its secret key exists; return the secret key's file."""
    from zmq.auth.certs import create_certificates

    secret = folder / f"{name}.key_secret"
    public_folder.mkdir(parents=True, exist_ok=True)
    if not secret.exists():
        if (public_folder / f"{name}.key").exists():
            print(f"  ({name} has a key already, whose secret half has been moved)")
            return secret
        usual = os.umask(0o077)
        try:
            public, _ = create_certificates(folder, name)
        finally:
            os.umask(usual)
        Path(public).replace(public_folder / f"{name}.key").chmod(0o666 & ~usual)
    return secret
