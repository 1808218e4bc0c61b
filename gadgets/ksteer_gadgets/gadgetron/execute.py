"""Runs a chain in the process that Gadgetron started through the PyPI `gadgetron` launcher."""

import contextlib
import logging
from collections.abc import Callable

from gadgetron.external.connection import Connection as LauncherConnection

from ksteer_gadgets.config import ServerConfig, load_config
from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.live.feedback import configured_broker
from ksteer_gadgets.live.peer import Peer
from ksteer_gadgets.live.runtime import tune_process
from ksteer_gadgets.live.session import Observer, Session, new_scan_name
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.planning.broker import PlanBroker
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.verdict import Verdict
from ksteer_gadgets.text import decode

_log = logging.getLogger("ksteer")


class _LoggingObserver(Observer):
    def log(self, text: str) -> None:
        _log.info("%s", text)


def execute(chain: str, launcher: LauncherConnection) -> None:
    """Take over the launcher's socket: its own read loop spins forever once the peer is gone."""
    peer_socket = launcher.socket.socket
    # The session sends the close message, so the launcher must not send a second one.
    launcher.socket.close = peer_socket.close
    # The launcher logs at debug level, which would slow numba's compiler tenfold.
    logging.getLogger("numba").setLevel(logging.WARNING)
    tune_process()
    try:
        config = load_config()
    except KsteerError as error:
        connection = Connection(peer_socket)
        Peer(connection, _log.error, is_gadgetron=True).fail(describe(error))
        connection.drain(ServerConfig().idle_timeout_s)
        return
    with contextlib.ExitStack() as stack:
        brokers: list[PlanBroker] = []

        def open_feedback() -> tuple[int, Callable[[Plan | Verdict], None]]:
            if not brokers:
                brokers.append(stack.enter_context(configured_broker(config)))
            return brokers[0].port, brokers[0].publish

        session = Session(
            peer_socket,
            config,
            name=new_scan_name(),
            observer=_LoggingObserver(),
            open_feedback=open_feedback,
        )
        session.run_for_gadgetron(chain, decode(launcher.raw_bytes.config), launcher.raw_bytes.header)
