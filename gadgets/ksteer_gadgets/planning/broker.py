"""The server's end of the feedback link: keeps each plan or verdict until it is acknowledged."""

import contextlib
import ipaddress
import itertools
import logging
import socket
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import zmq
from zmq.utils import z85

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.connection import set_kernel_timeout
from ksteer_gadgets.planning import link
from ksteer_gadgets.planning.plan import LONGEST_NAME, Plan
from ksteer_gadgets.planning.verdict import Verdict

log = logging.getLogger("ksteer.feedback")

PLAN_LIFETIME_S = 600.0
MOST_PLANS_PER_SCAN = 1024
MOST_BYTES = 16 << 20
MOST_SUBSCRIBERS = 4096
_PUBLISH_TIMEOUT_S = 1.0
_MORE = int(zmq.SNDMORE)


class PlanPublisher:
    """Hands plans to the broker at `worker_address`, from any process of this machine.

    A plain local socket: each ZeroMQ socket on the way would add a thread that must be woken.
    """

    def __init__(self, worker_address: str) -> None:
        self._lock = threading.Lock()
        self._socket = socket.socket(socket.AF_UNIX)
        set_kernel_timeout(self._socket, _PUBLISH_TIMEOUT_S)
        try:
            self._socket.connect(worker_address.removeprefix("ipc://"))
        except OSError as error:
            self._socket.close()
            raise KsteerError(f"the feedback link is not running: {error}") from None

    def publish(self, plan: Plan | Verdict) -> None:
        word = link.PLAN if isinstance(plan, Plan) else link.VERDICT
        with self._lock:
            self._socket.sendall(b"%s\t%s %s\n" % (plan.scan.encode(), word, plan.to_json().encode()))

    def close(self) -> None:
        self._socket.close()


class _Kept(NamedTuple):
    scan: bytes
    text: bytes
    expires_s: float


class _Outbox:
    """Plans not yet acknowledged. The oldest go first when time or room runs out."""

    def __init__(self) -> None:
        self._kept: dict[bytes, _Kept] = {}
        self._by_scan: dict[bytes, dict[bytes, bytes]] = {}
        self._receipts = itertools.count(1)
        self._size_bytes = 0

    def __len__(self) -> int:
        return len(self._kept)

    def of_scan(self, scan: bytes) -> dict[bytes, bytes]:
        """Plan texts by receipt, oldest first."""
        return self._by_scan.get(scan, {})

    def add(self, scan: bytes, text: bytes) -> bytes:
        if len(self.of_scan(scan)) >= MOST_PLANS_PER_SCAN:
            self.remove(scan, next(iter(self.of_scan(scan))))
        receipt = b"%d" % next(self._receipts)
        self._kept[receipt] = _Kept(scan, text, time.monotonic() + PLAN_LIFETIME_S)
        self._by_scan.setdefault(scan, {})[receipt] = text
        self._size_bytes += len(text)
        return receipt

    def remove(self, scan: bytes, receipt: bytes) -> None:
        if receipt in self.of_scan(scan):
            self._size_bytes -= len(self._kept.pop(receipt).text)
            del self._by_scan[scan][receipt]
            if not self._by_scan[scan]:
                del self._by_scan[scan]

    def trim(self) -> None:
        while self._kept:
            receipt, oldest = next(iter(self._kept.items()))
            if self._size_bytes <= MOST_BYTES and oldest.expires_s > time.monotonic():
                return
            self.remove(oldest.scan, receipt)


class _Gate:
    """Decides who may connect. pyzmq's own authenticator knows single addresses only, not networks."""

    def __init__(self, allow: Sequence[str], client_keys_dir: Path | None) -> None:
        try:
            self._networks = [ipaddress.ip_network(entry.strip(), strict=False) for entry in allow]
        except ValueError as error:
            raise KsteerError(f"allow-list: {error}") from None
        self._keys = None
        if client_keys_dir is not None:
            self._keys = {link.public_key(path) for path in Path(client_keys_dir).glob("*.key")}
            if not self._keys:
                raise KsteerError(f"{client_keys_dir} holds no public key (*.key) of a sequence")

    def answer(self, request: list[bytes]) -> list[bytes]:
        """Reply to a request of the ZeroMQ authentication protocol (ZAP)."""
        version, request_id, _, peer, _, _, *credentials = request
        address = ipaddress.ip_address(peer.decode())
        address = getattr(address, "ipv4_mapped", None) or address
        refusal = ""
        if self._networks and not any(address in network for network in self._networks):
            refusal = "address not allowed"
        elif self._keys is not None and not (credentials and z85.encode(credentials[0]) in self._keys):
            refusal = "unknown key"
        if refusal:
            log.warning("feedback link refused %s: %s", address, refusal)
        return [version, request_id, b"400" if refusal else b"200", refusal.encode(), b"", b""]


class PlanBroker:
    """Listens for sequences on `host` and `port` (0 takes any free one) while used as a context manager.

    Beyond loopback it needs the server's CURVE key and a folder of the sequences' public keys.
    `allow` lists the IP addresses or networks that may connect; empty allows all.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        secret_key_file: Path | None = None,
        client_keys_dir: Path | None = None,
        allow: Sequence[str] = (),
    ) -> None:
        try:
            self._host = ipaddress.ip_address(host if ":" in host else socket.gethostbyname(host))
        except (OSError, ValueError) as error:
            raise KsteerError(f"feedback host {host!r}: {error}") from None
        if client_keys_dir is not None and secret_key_file is None:
            raise KsteerError("the feedback link has client keys but no secret key of its own")
        if not self._host.is_loopback and client_keys_dir is None:
            raise KsteerError(
                f"a feedback link on {host} leaves this machine, so it needs a CURVE secret key "
                "and a folder of client keys: make them with `ksteer keys`"
            )
        self.port = port
        self.worker_address = ""
        self._key_pair = None if secret_key_file is None else link.key_pair(secret_key_file)
        self._gate = _Gate(allow, client_keys_dir)
        self._outbox = _Outbox()
        self._subscribers: dict[bytes, bytes] = {}
        self._stopping = False

    @property
    def unacknowledged(self) -> int:
        """How many plans are being kept."""
        return len(self._outbox)

    def publish(self, plan: Plan | Verdict) -> None:
        self._publisher.publish(plan)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, linger=0)
            self._requests = context.socket(zmq.REP)
            self._requests.bind("inproc://zeromq.zap.01")
            self._router = self._listen(context)
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ksteer-"))) / "plans"
            self._workers = stack.enter_context(socket.socket(socket.AF_UNIX))
            self._workers.bind(str(path))
            self._workers.listen(socket.SOMAXCONN)
            self.worker_address = f"ipc://{path}"
            self._publisher = PlanPublisher(self.worker_address)
            self._thread = threading.Thread(target=self._serve, name="ksteer-plans", daemon=True)
            self._thread.start()
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._publisher.close()  # Wakes the thread.
        self._thread.join()
        self._resources.close()

    def _listen(self, context: zmq.Context) -> zmq.Socket:
        router = context.socket(zmq.ROUTER)
        router.zap_domain = b"ksteer"
        router.maxmsgsize = 8 * LONGEST_NAME
        router.sndhwm = 2 * MOST_PLANS_PER_SCAN
        router.ipv6 = self._host.version == 6
        if self._key_pair is not None:
            router.curve_publickey, router.curve_secretkey = self._key_pair
            router.curve_server = True
        try:
            router.bind(link.tcp_address(str(self._host), self.port))
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise KsteerError(f"cannot open feedback port {self.port} on {self._host}: {reason}") from None
        self.port = int(router.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        return router

    def _serve(self) -> None:
        poller = zmq.Poller()
        for source in (self._router, self._requests, self._workers.fileno()):
            poller.register(source, zmq.POLLIN)
        publishers: dict[int, tuple[socket.socket, bytearray]] = {}
        while not self._stopping:
            ready = poller.poll(1000)
            for source, _ in ready:
                try:
                    if source is self._router:
                        self._hear(*self._router.recv_multipart()[:2])
                    elif source is self._requests:
                        self._requests.send_multipart(self._gate.answer(self._requests.recv_multipart()))
                    elif source == self._workers.fileno():
                        connection, _ = self._workers.accept()
                        publishers[connection.fileno()] = connection, bytearray()
                        poller.register(connection.fileno(), zmq.POLLIN)
                    elif not self._take_plans(*publishers[source]):
                        poller.unregister(source)
                        publishers.pop(source)[0].close()
                except Exception:
                    # Keep running after any error, since all the server's scans share this thread.
                    log.exception("feedback link")
                    time.sleep(0.01)
            self._outbox.trim()
        for connection, _ in publishers.values():
            connection.close()

    def _take_plans(self, connection: socket.socket, pending: bytearray) -> bool:
        """Forward the whole lines that a publisher has written. False once it has gone."""
        try:
            received = connection.recv(1 << 16)
        except ConnectionError:
            return False
        *lines, pending[:] = bytes(pending + received).split(b"\n")
        for scan, _, text in (line.partition(b"\t") for line in lines):
            # A plan without a scan id could reach another scan's sequence.
            if scan:
                receipt = self._outbox.add(scan, text)
                if scan in self._subscribers:
                    self._send(self._subscribers[scan], receipt, text)
        return bool(received)

    def _hear(self, peer: bytes, message: bytes) -> None:
        word, _, rest = message.partition(b" ")
        if word == link.SUBSCRIBE:
            self._subscribers.pop(rest, None)
            self._subscribers[rest] = peer
            if len(self._subscribers) > MOST_SUBSCRIBERS:
                del self._subscribers[next(iter(self._subscribers))]
            for receipt, text in self._outbox.of_scan(rest).items():
                self._send(peer, receipt, text)
        elif word == link.ACKNOWLEDGE:
            receipt, _, scan = rest.partition(b" ")
            self._outbox.remove(scan, receipt)

    def _send(self, peer: bytes, receipt: bytes, text: bytes) -> None:
        word, content = text.split(b" ", 1)
        self._router.send(peer, _MORE)
        self._router.send(b" ".join((word, receipt, content)))
