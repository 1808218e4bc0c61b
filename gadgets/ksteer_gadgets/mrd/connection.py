"""An MRD stream over TCP, tuned so that a reply never waits for Nagle's algorithm or a delayed ACK."""

import contextlib
import io
import math
import select
import socket
import struct
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import DEFAULT_LIMITS, Limits
from ksteer_gadgets.mrd.wire import MessageReader, StreamCutError, encode

_BUFFER_BYTES = 1 << 16
_CONNECT_TIMEOUT_S = 10.0
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)


def parse_address(text: str) -> tuple[str, int]:
    """Split HOST:PORT; an IPv6 host may stand in brackets."""
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 1 << 16:
        raise KsteerError(f"{text!r} is not an address of the form HOST:PORT")
    return host.strip("[]"), int(port)


def set_kernel_timeout(peer: socket.socket, timeout_s: float | None) -> None:
    """Stalled calls raise BlockingIOError. Python's own timeout costs an extra poll for every call."""
    peer.settimeout(None)
    interval = struct.pack("ll", *divmod(round(1e6 * min(timeout_s or 0, 1e9)), 1_000_000))
    for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
        peer.setsockopt(socket.SOL_SOCKET, option, interval)


class _SocketInput(io.RawIOBase):
    def __init__(self, peer: socket.socket, tap: Callable[[memoryview], None] | None) -> None:
        self._peer = peer
        self._tap = tap
        self.paused = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        if self.paused:
            return None
        if _QUICKACK is not None:
            # Linux forgets this option after every receive.
            self._peer.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        count = self._peer.recv_into(buffer)
        if self._tap and count:
            self._tap(memoryview(buffer)[:count])
        return count


class Connection:
    """One thread may receive while any number send.

    `timeout_s` bounds each silence and each stalled write. `tap` sees every received byte before
    it is parsed.
    """

    def __init__(
        self,
        peer: socket.socket,
        *,
        timeout_s: float | None = None,
        limits: Limits = DEFAULT_LIMITS,
        tap: Callable[[memoryview], None] | None = None,
    ) -> None:
        set_kernel_timeout(peer, timeout_s)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self._timeout_s = peer, timeout_s
        self._input = _SocketInput(peer, tap)
        self._stream = io.BufferedReader(self._input, _BUFFER_BYTES)
        self._reader = MessageReader(self._stream, limits)
        self._send_lock = threading.Lock()
        self._send_failure: str | None = None

    @classmethod
    def open(cls, host: str, port: int, timeout_s: float | None = None) -> Self:
        try:
            return cls(socket.create_connection((host, port), _CONNECT_TIMEOUT_S), timeout_s=timeout_s)
        except OSError as error:
            raise KsteerError(f"cannot connect to {host}:{port}: {error.strerror or error}") from None

    def send(self, *messages: Any) -> None:
        """Send the messages in one write."""
        self.send_bytes(encode(*messages))

    def send_bytes(self, encoded: bytes) -> None:
        unsent = memoryview(encoded)
        with self._send_lock:
            # After a write that stopped halfway, nothing more can be framed.
            try:
                while unsent and not self._send_failure:
                    unsent = unsent[self.socket.send(unsent) :]
            except BlockingIOError:
                self._send_failure = f"the peer has not read for {self._timeout_s:g} s: timed out"
            except OSError as error:
                self._send_failure = f"the connection was lost: {error.strerror}"
            if self._send_failure:
                raise StreamCutError(self._send_failure)

    def receive(self) -> Any:
        """The next message. A stream that ends without `Close` raises `StreamCutError`."""
        try:
            message = self._reader.read()
        except BlockingIOError:
            raise StreamCutError(f"nothing arrived for {self._timeout_s:g} s: timed out") from None
        except OSError as error:
            raise StreamCutError(f"the connection was lost: {error.strerror}") from None
        if message is None:
            raise StreamCutError("the connection ended without a close message")
        return message

    def has_input(self, within_s: float) -> bool:
        """Whether anything is waiting to be received, or arrives in time."""
        self._input.paused = True
        try:
            if self._stream.peek(1):
                return True
        finally:
            self._input.paused = False
        waiting = select.poll()
        waiting.register(self.socket, select.POLLIN)
        return bool(waiting.poll(1000 * within_s))

    def drain(self, longest_s: float, idle_s: float = math.inf) -> None:
        """Stop sending and take in the rest: closing on unread input would reset the connection."""
        until_s = time.monotonic() + longest_s
        scratch = bytearray(1 << 16)
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)
            while (left_s := until_s - time.monotonic()) > 0 and self.has_input(min(left_s, idle_s)):
                if not self._stream.readinto1(scratch):
                    break

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
