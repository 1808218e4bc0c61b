"""What both ends of the feedback link agree on: its words, and its CURVE key files."""

import re
from pathlib import Path

from ksteer_gadgets.errors import KsteerError

# Each message is one frame: these words and their arguments, with single spaces between them.
SUBSCRIBE = b"SUBSCRIBE"
"""Sequence to server: SUBSCRIBE scan-id."""
PLAN = b"PLAN"
"""Server to sequence: PLAN receipt json."""
VERDICT = b"VERDICT"
"""Server to sequence: VERDICT receipt json."""
ACKNOWLEDGE = b"ACK"
"""Sequence to server: ACK receipt scan-id."""

_PORT_ANNOUNCEMENT = re.compile(r"ksteer feedback port (\d{1,5})")


def announced_port(text: str) -> int | None:
    """The feedback port, if this text message from the server announces it."""
    match = _PORT_ANNOUNCEMENT.fullmatch(text.strip())
    return int(match[1]) if match else None


def tcp_address(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port or '*'}" if ":" in host else f"tcp://{host}:{port or '*'}"


def public_key(path: Path) -> bytes:
    """The public key in a ZeroMQ certificate, as Z85 text."""
    return _read_certificate(path)[0]


def key_pair(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key in a `.key_secret` certificate, as Z85 text."""
    public, secret = _read_certificate(path)
    if secret is None:
        raise KsteerError(f"{path} holds no secret key: give the .key_secret file")
    return public, secret


def _read_certificate(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth.certs import load_certificate
    from zmq.utils.z85 import Z85CHARS

    try:
        keys = load_certificate(path)
    except (OSError, ValueError, IndexError) as error:
        raise KsteerError(f"cannot read the key file {path}: {error}") from None
    if any(key is not None and (len(key) != 40 or key.strip(Z85CHARS)) for key in keys):
        raise KsteerError(f"{path} holds a damaged key: make a new pair with `ksteer keys`")
    return keys
