"""The MRD server: admits connections and hands each to a worker process."""

import contextlib
import selectors
import socket
import threading
import time
from pathlib import Path
from typing import Self

from ksteer_gadgets.chain import check_shared_settings
from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.live.feedback import configured_broker
from ksteer_gadgets.live.peer import Peer
from ksteer_gadgets.live.session import new_scan_name
from ksteer_gadgets.mrd.connection import Connection
from ksteer_server.monitor.state import Monitor, ScanState
from ksteer_server.network import is_allowed, listen
from ksteer_server.scan_log import ScanLog, log
from ksteer_server.workers import events
from ksteer_server.workers.pool import WorkerPool

__all__ = ["Server", "ServerConfig"]

_FIRST_BYTE_TIMEOUT_S = 30.0
_REFUSAL_LINGER_S = 2.0
_MOST_LINGERING_REFUSALS = 64
_POLL_S = 0.1


class Server:
    """Serves while used as a context manager. Leaving it waits for running scans."""

    def __init__(self, config: ServerConfig | None = None) -> None:
        self.config = config or ServerConfig()
        _check(self.config)
        self.monitor = Monitor()
        self.http_port: int | None = None
        self._stopping = threading.Event()
        self._connections: dict[threading.Thread, socket.socket] = {}
        self._refusals = threading.BoundedSemaphore(_MOST_LINGERING_REFUSALS)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._listener = stack.enter_context(listen(self.config.host, self.config.port))
            self.port: int = self._listener.getsockname()[1]
            broker = stack.enter_context(configured_broker(self.config))
            self.feedback_port = broker.port
            self._pool = WorkerPool(self.config, broker.worker_address, broker.port)
            stack.callback(self._pool.close)
            self.monitor.fault = lambda: self._pool.failure
            if self.config.http_port >= 0:
                from ksteer_server.monitor.http import serve_http

                self.http_port = stack.enter_context(serve_http(self.config, self.monitor))
            self._pool.start()
            self._acceptor = threading.Thread(target=self._accept, name="ksteer-accept", daemon=True)
            self._acceptor.start()
            self._resources = stack.pop_all()
        return self

    def __exit__(self, failure_type: type[BaseException] | None, *_: object) -> None:
        with self._resources:
            self.drain(0 if failure_type else self.config.drain_timeout_s)
            for peer in list(self._connections.values()):
                with contextlib.suppress(OSError):
                    peer.shutdown(socket.SHUT_RD)
            self.drain(_REFUSAL_LINGER_S)

    def wait_until_warm(self, timeout_s: float | None = None) -> bool:
        """Scans are served from the start, but are fastest once this returns true."""
        return self._pool.warmed.wait(timeout_s) and not self._pool.failure

    def drain(self, timeout_s: float) -> None:
        """Accept no more scans, and wait for the running ones."""
        self.monitor.is_draining = True
        self._stopping.set()
        self._acceptor.join()
        self._listener.close()
        until_s = time.monotonic() + timeout_s
        # In short waits, so that Ctrl-C is noticed whichever thread the kernel gives it to.
        while (running := list(self._connections)) and time.monotonic() < until_s:
            running[0].join(_POLL_S)

    def _accept(self) -> None:
        self._listener.setblocking(False)
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            # Connections that the system had already accepted are still served after a stop.
            while selector.select(0 if self._stopping.is_set() else _POLL_S) or not self._stopping.is_set():
                self._pool.retire_idle()
                try:
                    peer, address = self._listener.accept()
                except BlockingIOError:
                    continue
                except OSError as error:
                    log.error("ERROR: cannot accept a connection: %s", error.strerror)
                    if self._stopping.wait(_POLL_S):
                        return
                    continue
                self._admit(peer, address[0])

    def _admit(self, peer: socket.socket, address: str) -> None:
        if not is_allowed(self.config, address):
            reason = f"the address {address} is not on this server's allow-list"
        elif len(self._connections) >= self.config.max_connections:
            reason = f"the server is busy: the limit is max_connections = {self.config.max_connections}"
        else:
            thread = threading.Thread(target=self._attend, args=(peer,), name="ksteer-scan", daemon=True)
            self._connections[thread] = peer
            thread.start()
            return
        self.monitor.count_turned_away()
        if self._refusals.acquire(blocking=False):
            threading.Thread(target=self._refuse, args=(peer, reason), daemon=True).start()
        else:
            peer.close()

    def _refuse(self, peer: socket.socket, reason: str) -> None:
        with peer, contextlib.suppress(OSError):
            connection = Connection(peer, timeout_s=_REFUSAL_LINGER_S)
            Peer(connection, log.warning).fail(reason)
            connection.drain(_REFUSAL_LINGER_S)
        self._refusals.release()

    def _attend(self, peer: socket.socket) -> None:
        try:
            with peer, contextlib.suppress(OSError):
                if self._has_spoken(peer):
                    self._run_scan(peer)
        finally:
            del self._connections[threading.current_thread()]

    def _has_spoken(self, peer: socket.socket) -> bool:
        """Wait for the client's first byte, so that port probes and silent clients never occupy a worker."""
        timeout_s = min(_FIRST_BYTE_TIMEOUT_S, self.config.idle_timeout_s)
        connection = Connection(peer, timeout_s=timeout_s)
        peer.settimeout(min(_POLL_S, timeout_s))
        until_s = time.monotonic() + timeout_s
        while time.monotonic() < until_s:
            with contextlib.suppress(TimeoutError):
                return bool(peer.recv(1, socket.MSG_PEEK))
            if self._stopping.is_set():
                return False
        Peer(connection, log.warning).fail(f"nothing arrived for {timeout_s:g} s: timed out")
        return False

    def _run_scan(self, peer: socket.socket) -> None:
        name = new_scan_name()
        state, say = self.monitor.begin(name), ScanLog(name, self.config.log_dir)
        ended = events.Ended("crashed", 0, is_reusable=False)
        reason = "the process that ran this scan died, from a crash or for lack of memory"
        try:
            ended = self._follow_worker(name, peer, state, say)
        except KsteerError as error:
            reason = describe(error)
        if ended.outcome == "crashed":
            connection = Connection(peer, timeout_s=_REFUSAL_LINGER_S)
            Peer(connection, say, state.is_gadgetron).fail(reason)
            connection.drain(_REFUSAL_LINGER_S)
        self.monitor.end(state, ended)
        say(f"ended ({ended.outcome}): {state.readout_count} readouts, {state.image_count} images")

    def _follow_worker(self, name: str, peer: socket.socket, state: ScanState, say: ScanLog) -> events.Ended:
        worker = self._pool.acquire()
        for event in worker.serve(name, peer):
            self.monitor.hear(state, event)
            if isinstance(event, events.Logged):
                say(event.text)
            elif isinstance(event, events.Started):
                say(f"chain {event.chain} in process {worker.pid}")
        if event.is_reusable:
            self._pool.release(worker)
        else:
            worker.close()
        return event


def _check(config: ServerConfig) -> None:
    """Refuse a mistaken configuration at the start, not in the first scan."""
    check_shared_settings(config.settings)
    for folder in filter(None, (config.save_raw, config.log_dir)):
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise KsteerError(f"cannot make the folder {folder}: {error.strerror}") from None
