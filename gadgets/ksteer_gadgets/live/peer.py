"""Sends only the message types that this client can read: Gadgetron fails on text."""

import contextlib
import socket
from collections.abc import Callable
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.messages import (
    Close,
    Feedback,
    GadgetError,
    Image,
    Query,
    Readout,
    Response,
    Text,
    Waveform,
)
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.text import one_line


class Peer:
    def __init__(
        self, connection: Connection, log: Callable[[str], None], is_gadgetron: bool = False
    ) -> None:
        self._connection, self._log = connection, log
        self.is_gadgetron = is_gadgetron
        self._is_closed = False

    def tell(self, text: str) -> None:
        self._log(text)
        if not self.is_gadgetron:
            # Gadgetron's client adds no newline of its own.
            self._send_if_possible(Text(text + "\n"))

    def send_result(self, message: Any) -> None:
        """Gadgetron's later gadgets see only what is sent back, so it also gets what the chain passed on."""
        if isinstance(message, (Image, Readout, Waveform) if self.is_gadgetron else Image):
            self._connection.send(message)

    def send_plan(self, carrier: Any) -> None:
        if self.is_gadgetron and isinstance(carrier, Feedback):
            raise KsteerError("stock Gadgetron cannot carry message 1028; choose another plan_carrier")
        self._send_if_possible(carrier)

    def answer(self, query: Query) -> None:
        from importlib.metadata import version

        package = {"ksteer::version": "ksteer", "ismrmrd::version": "ismrmrd"}.get(query.text)
        text = version(package) if package else "Unknown query"
        if query.text in ("gadgetron::version", "gadgetron::info"):
            text = f"ksteer {version('ksteer')}"
        self._send_if_possible(Response(query.correlation_id, text))

    def fail(self, reason: str) -> None:
        """Report a fatal error and close."""
        self._log(f"ERROR: {one_line(reason)}")
        text = f"[ksteer] ERROR: {one_line(reason)}"
        self._send_if_possible(GadgetError(text) if self.is_gadgetron else Text(text + "\n"))
        self.close()

    def close(self) -> None:
        self._send_if_possible(Close())
        self._is_closed = True
        with contextlib.suppress(OSError):
            self._connection.socket.shutdown(socket.SHUT_WR)

    def _send_if_possible(self, message: Any) -> None:
        if not self._is_closed:
            with contextlib.suppress(StreamCutError):
                self._connection.send(message)
