"""A server on a free loopback port, for a command that is also its only client."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ksteer_server.scan_log import log
from ksteer_server.service import Server, ServerConfig


@contextmanager
def own_server() -> Iterator[Server]:
    """It logs nothing to the terminal: the client is told the same, and would say it twice."""
    silence = logging.NullHandler()
    log.addHandler(silence)
    try:
        with Server(ServerConfig(port=0)) as server:
            # A first run compiles kernels, which on a busy machine outlasts any deadline for a plan.
            server.wait_until_warm()
            yield server
    finally:
        log.removeHandler(silence)
