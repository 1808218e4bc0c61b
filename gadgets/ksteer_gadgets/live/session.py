"""One scan over one connection: the caller's thread reads and plans while another reconstructs."""

import contextlib
import itertools
import math
import secrets
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import chain_key, find_chain
from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.gadget import Progress, Scan
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.live.backlog import Backlog
from ksteer_gadgets.live.journal import Journal
from ksteer_gadgets.live.peer import Peer
from ksteer_gadgets.live.request import Request
from ksteer_gadgets.live.runtime import lower_thread_priority
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import (
    Close,
    ConfigName,
    ConfigText,
    HeaderXml,
    Image,
    Query,
    Readout,
    Text,
    Waveform,
)
from ksteer_gadgets.mrd.wire import StreamCutError, encode
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.verdict import Verdict

_PARAMETER_WAIT_S = 0.3
"""JSON parameters may follow the header, but a sequence may also be waiting for its first plan."""
_LINGER_S = 2.0
_MOST_EARLY = 2000


def new_scan_name() -> str:
    """Names a scan in logs and file names, from nothing that the client sent."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"


class Observer:
    """Hears what a session does. The methods are called from both of its threads."""

    def log(self, text: str) -> None: ...

    def identified(self, *, is_gadgetron: bool) -> None: ...

    def started(self, chain: str) -> None: ...

    def planned(self, plan: Plan) -> None: ...

    def counted(self, readout_count: int) -> None: ...

    def progressed(self, progress: Progress) -> None: ...

    def sent(self, image: Image, latency_s: float | None, readout_count: int) -> None: ...


class Session:
    """`open_feedback` gives the link's port and publisher; only a chain with a planner calls it."""

    def __init__(
        self,
        peer_socket: socket.socket,
        config: ServerConfig,
        *,
        name: str,
        observer: Observer,
        open_feedback: Callable[[], tuple[int, Callable[[Plan | Verdict], None]]],
    ) -> None:
        self._config, self._observer, self._open_feedback = config, observer, open_feedback
        self._journal = Journal(Path(config.save_raw) / f"{name}.mrd") if config.save_raw else None
        tap = self._record if self._journal else None
        self._connection = Connection(peer_socket, timeout_s=config.idle_timeout_s, limits=config, tap=tap)
        self._peer = Peer(self._connection, observer.log)
        self._request = Request()
        self._backlog = Backlog(config.queue_mb * MEGABYTE)
        self._scan: Scan | None = None
        self._has_read_close = False
        self._is_announced = False
        self.readout_count = 0
        self.failure: BaseException | None = None

    def run(self) -> None:
        """Serve the connection from its first byte. A failure goes to the client, and into `failure`."""
        self._guarded(lambda: self._serve(self._handshake()))

    def run_for_gadgetron(self, chain: str, config_text: str, header_xml: bytes) -> None:
        """Serve a connection whose configuration and header Gadgetron's launcher has already read."""

        def serve() -> None:
            self._request.chain, self._peer.is_gadgetron = chain, True
            self._record(memoryview(encode(HeaderXml(header_xml))))
            self._request.read_config_text(config_text, self._config)
            self._serve(parse_header(header_xml, self._config))

        self._guarded(serve)

    def _guarded(self, serve: Callable[[], None]) -> None:
        try:
            serve()
        except Exception as error:
            self._fail(error)
        self._peer.close()
        # After a failure the scanner goes on sending, and the journal should get all of it.
        is_sending = not self._has_read_close and not isinstance(self.failure, StreamCutError)
        idle_s = self._config.idle_timeout_s
        self._connection.drain(math.inf if is_sending else min(_LINGER_S, idle_s), idle_s)
        if self._journal:
            self._journal.close(keep=self._scan is not None or not self._has_read_close)

    def _fail(self, error: BaseException) -> None:
        self._backlog.close()
        if self.failure is None:
            self.failure = error
            if not isinstance(error, KsteerError):
                self._observer.log("".join(traceback.format_tb(error.__traceback__)).rstrip())
            self._peer.fail(describe(error))

    def _record(self, received: memoryview) -> None:
        if self._journal:
            self._journal.write(received)
            self._report_journal()

    def _report_journal(self) -> None:
        if self._journal and self._journal.failure and self._scan:
            self._scan.warn(self._journal.failure)

    def _receive(self) -> Any:
        """The next message, answering queries on the way."""
        while isinstance(message := self._connection.receive(), Query):
            self._peer.answer(message)
        self._has_read_close = isinstance(message, Close)
        return message

    def _handshake(self) -> Header | None:
        """None for a connection that closes without a header, as queries and noise look-ups do."""
        while True:
            match self._receive():
                case ConfigName(name):
                    self._request.chain = name
                case ConfigText(text):
                    self._request.read_config_text(text, self._config)
                    self._peer.is_gadgetron = self._request.from_gadgetron
                    self._observer.identified(is_gadgetron=self._peer.is_gadgetron)
                case Text(text):
                    self._request.read_parameters(text)
                case HeaderXml(xml):
                    return parse_header(xml, self._config)
                case Close():
                    return None
                case other:
                    raise KsteerError(f"a {type(other).__name__.lower()} arrived before the MRD header")

    def _serve(self, header: Header | None) -> None:
        if header is None:
            return
        self._scan = self._new_scan(header)
        with contextlib.suppress(KsteerError):
            self._prepare_feedback(self._scan)
        chain, first = self._start_chain(header)
        reconstruction = threading.Thread(
            target=self._reconstruct, args=(chain,), name="ksteer-reconstruction"
        )
        reconstruction.start()
        try:
            cut = self._read(chain, first)
        finally:
            # Frames that were complete before a bad readout still become images.
            self._backlog.close()
            reconstruction.join()
        if cut:
            raise cut

    def _new_scan(self, header: Header) -> Scan:
        return Scan(
            header,
            report=self._peer.tell,
            send_now=self._peer.send_plan,
            state_dir=self._config.state_path,
            limits=self._config,
            to_gadgetron=self._peer.is_gadgetron,
            show=self._observer.progressed,
        )

    def _prepare_feedback(self, scan: Scan) -> None:
        if not find_chain(self._request.chain).has_planner:
            return
        port, publish = self._open_feedback()

        def publish_and_tell(plan: Plan | Verdict) -> None:
            publish(plan)
            if isinstance(plan, Plan):
                self._observer.planned(plan)

        scan.publish_plan = publish_and_tell
        if not self._is_announced:
            self._is_announced = True
            self._peer.tell(f"ksteer feedback port {port}")

    def _start_chain(self, header: Header) -> tuple[Chain, list[Any]]:
        """Build the chain once its parameters are known. Also gives the messages that it has missed."""
        chain, held, held_bytes, until_s = None, [], 0, time.monotonic() + _PARAMETER_WAIT_S
        while True:
            left_s = until_s - time.monotonic()
            if chain is None and (left_s <= 0 or not self._connection.has_input(left_s)):
                chain = self._build_chain(header)
            message = self._receive()
            if isinstance(message, Text):
                if self._request.read_parameters(message.text):
                    chain = self._build_chain(header)
                continue
            held.append(message)
            # Physiology is recorded all the time, so it may be ahead of the parameters.
            held_bytes += message.data.nbytes if isinstance(message, Waveform) else 0
            if not isinstance(message, Waveform) or len(held) > _MOST_EARLY or held_bytes > 16 * MEGABYTE:
                return chain or self._build_chain(header), held

    def _build_chain(self, header: Header) -> Chain:
        spec = find_chain(self._request.chain)
        self._observer.started(chain_key(self._request.chain))
        scan = self._scan = self._new_scan(header)
        self._report_journal()
        self._prepare_feedback(scan)
        return Chain(spec, scan, self._request.settings_for(spec, self._config.settings, scan.warn))

    def _read(self, chain: Chain, held: list[Any]) -> StreamCutError | None:
        """Feed the urgent stage until the close message, or until the cut that is returned."""
        cut = message = None
        try:
            for message in itertools.chain(held, (self._receive() for _ in itertools.count())):
                if isinstance(message, Close) or self.failure:
                    break
                if isinstance(message, Readout):
                    self.readout_count += 1
                    self._observer.counted(self.readout_count)
                elif isinstance(message, HeaderXml | ConfigName | ConfigText):
                    raise KsteerError(
                        "a second header or configuration arrived; each scan needs its own connection"
                    )
                if not isinstance(message, Text):
                    self._forward(chain.urgent.process(message))
                elif '"parameters"' in message.text:
                    chain.scan.warn("JSON parameters arrived after the data had begun, so they are ignored")
        except StreamCutError as error:
            cut, chain.scan.is_cut = error, True
        except KsteerError:
            with contextlib.suppress(KsteerError):
                self._forward(chain.finish_after_error(message))
            raise
        if self.failure is None:
            self._forward(chain.urgent.finish())
        return cut

    def _forward(self, messages: Iterable[Any]) -> None:
        for message in messages:
            self._backlog.put(message)

    def _reconstruct(self, chain: Chain) -> None:
        lower_thread_priority()
        try:
            for message in self._backlog:
                self._send(
                    chain.reconstruct(message), getattr(getattr(message, "info", None), "completed_s", None)
                )
        except Exception as error:
            # A method that waits for a whole series still holds the frames before the bad one.
            chain.scan.is_cut = True
            with contextlib.suppress(Exception):
                if not isinstance(error, StreamCutError):
                    self._send(chain.finish_reconstruction(), time.monotonic())
            self._fail(error)
            return
        try:
            self._send(chain.finish_reconstruction(), time.monotonic())
        except Exception as error:
            # After a bad readout, the reading thread reports that as the cause instead.
            if chain.scan.failed_repetition is None:
                self._fail(error)

    def _send(self, results: Iterable[Any], since_s: float | None) -> None:
        for result in results:
            self._peer.send_result(result)
            if isinstance(result, Image):
                self._observer.sent(result, since_s and time.monotonic() - since_s, self.readout_count)
