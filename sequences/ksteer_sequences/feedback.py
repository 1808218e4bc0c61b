"""The sequence's end of the feedback link: wait until a deadline for a plan, or for a verdict."""

import contextlib
import math
import queue
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import zmq

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.planning import link
from ksteer_gadgets.planning.carriers import carried_plan
from ksteer_gadgets.planning.plan import LARGEST_PLAN_BYTES, Plan
from ksteer_gadgets.planning.verdict import REPEAT, STOP, Verdict, carried_verdict

FALLBACK_METHOD = "fallback"
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.002, 0.05
_MOST_WAITING_PLANS = 4096


def new_scan_id() -> str:
    """A name for the header's user parameter `ksteer_scan` that no other scan has or can guess."""
    return secrets.token_hex(12)


class Fallback(NamedTuple):
    """A record that a fixed pattern was used."""

    frame: int
    slice: int
    reason: str


class PlanInbox:
    """Sorts one scan's plans by frame and slice. On its own it has no source, and always falls back."""

    def __init__(self, scan: str) -> None:
        self.scan = scan
        self.fallbacks: list[Fallback] = []
        self._plans: dict[tuple[int, int, int], Plan] = {}
        self._held: dict[int, Plan] = {}
        self._verdicts: list[Verdict] = []
        self._judged: dict[int, int] = {}
        """By frame."""
        self._cancelled = False

    def wait(
        self, fallback: Plan, deadline_s: float, *, frame: int = 0, slice: int = 0, part: int = 0
    ) -> Plan:
        """The plan for this frame and slice, or after `deadline_s` seconds `fallback`.

        A plan of the wrong kind, or for another matrix than `fallback` states, also falls back.
        """
        self._receive_until(lambda: self._find(frame, slice, part) is not None, deadline_s)
        plan = self._find(frame, slice, part)
        self._plans.pop((slice, frame, part), None)
        reason = f"no plan within {deadline_s * 1e3:g} ms" if plan is None else _misfit(plan, fallback)
        if plan is not None and not reason:
            return plan if plan.frame == frame else replace(plan, frame=frame)
        self.fallbacks.append(Fallback(frame, slice, reason))
        return replace(fallback, scan=self.scan, frame=frame, slice=slice, part=part, method=FALLBACK_METHOD)

    def verdicts(self, judged: int, deadline_s: float, *, frame: int = 0) -> list[Verdict]:
        """Those not yet given, oldest first. Waits up to `deadline_s` seconds for the one on shot `judged`.

        That counts the frame's shots from 1. Act on every verdict: a repeat is at first asked for only once.
        """
        while self._receive(0):
            pass
        self._receive_until(lambda: self._judged.get(frame, 0) >= judged, deadline_s)
        new, self._verdicts = self._verdicts, []
        return new

    def cancel(self) -> None:
        """From any thread: stop waiting, now and later."""
        self._cancelled = True

    def close(self) -> None:
        self.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _receive_until(self, has_come: Callable[[], bool], deadline_s: float) -> None:
        until_s, patience_s = time.monotonic() + deadline_s, _FIRST_RETRY_S
        while not has_come():
            remaining_s = until_s - time.monotonic()
            if not self._receive(0 if self._cancelled else max(0, min(patience_s, remaining_s))):
                if remaining_s <= 0 or self._cancelled:
                    break
                self._ask_again()
                patience_s = min(2 * patience_s, _LONGEST_RETRY_S)

    def _find(self, frame: int, slice_index: int, part: int) -> Plan | None:
        held, plan = self._held.get(slice_index), self._plans.get((slice_index, frame, part))
        return plan or (held if held and held.frame <= frame and not part else None)

    def _keep(self, plan: Plan | Verdict) -> None:
        if isinstance(plan, Verdict):
            # After a reconnection, it may come twice.
            if plan.judged > self._judged.get(plan.frame, 0):
                self._judged[plan.frame] = plan.judged
                self._verdicts.append(plan)
        elif plan.scan == self.scan:
            self._plans[plan.slice, plan.frame, plan.part] = plan
            if plan.hold:
                self._held[plan.slice] = plan
            if len(self._plans) > _MOST_WAITING_PLANS:
                del self._plans[next(iter(self._plans))]

    def _receive(self, within_s: float) -> bool:
        """Take in one message, if one comes in time."""
        time.sleep(within_s)
        return False

    def _ask_again(self) -> None:
        """Nothing came for a while."""


def _misfit(plan: Plan, fallback: Plan) -> str:
    if (plan.lines is None) != (fallback.lines is None):
        return f"the plan holds {'lines' if plan.lines else 'angles'}, which this sequence does not acquire"
    rows = fallback.matrix
    if plan.lines and rows and (plan.matrix not in (None, rows) or max(plan.lines) >= rows):
        return f"the plan is not for a matrix of {rows} rows"
    return ""


class PlanReceiver(PlanInbox):
    """Plans over ZeroMQ. It may connect before or after the server publishes, and reconnects by itself.

    A link with CURVE needs the server's public key file and this sequence's secret key file.
    """

    def __init__(
        self,
        host: str,
        port: int,
        scan: str,
        *,
        server_key_file: Path | None = None,
        secret_key_file: Path | None = None,
    ) -> None:
        super().__init__(scan)
        if (server_key_file is None) != (secret_key_file is None):
            raise KsteerError("CURVE needs both the server's public key and the sequence's secret key")
        self._context = zmq.Context()
        try:
            self._socket = self._context.socket(zmq.DEALER)
            self._socket.ipv6 = ":" in host
            self._socket.maxmsgsize = LARGEST_PLAN_BYTES
            self._socket.sndhwm = 64
            self._socket.reconnect_ivl = 10
            self._socket.reconnect_ivl_max = 200
            # Without heartbeats, a connection that a network fault has cut could look alive for hours.
            self._socket.heartbeat_ivl = 1000
            self._socket.heartbeat_timeout = 3000
            if server_key_file is not None and secret_key_file is not None:
                self._socket.curve_serverkey = link.public_key(server_key_file)
                self._socket.curve_publickey, self._socket.curve_secretkey = link.key_pair(secret_key_file)
            self._socket.connect(link.tcp_address(host, port))
        except (zmq.ZMQError, KsteerError) as error:
            self._context.destroy(linger=0)
            raise KsteerError(f"feedback link to {host}:{port}: {error}") from None
        self._ask_again()

    def close(self) -> None:
        super().close()
        self._context.destroy(linger=100)  # Time for the last acknowledgement to leave.

    def _send(self, *words: bytes) -> None:
        with contextlib.suppress(zmq.Again):
            self._socket.send(b" ".join(words), zmq.DONTWAIT)

    def _ask_again(self) -> None:
        # Subscribe again, since a reconnection loses the subscription.
        self._send(link.SUBSCRIBE, self.scan.encode())

    def _receive(self, within_s: float) -> bool:
        self._socket.rcvtimeo = math.ceil(within_s * 1e3)
        try:
            message = self._socket.recv()
        except zmq.Again:
            return False
        match message.split(b" ", 2):
            case [link.PLAN | link.VERDICT as word, receipt, text]:
                with contextlib.suppress(KsteerError):  # An unreadable plan ends in a recorded fallback.
                    self._keep((Plan if word == link.PLAN else Verdict).from_json(text))
                self._send(link.ACKNOWLEDGE, receipt, self.scan.encode())
        return True


class VerdictReceiver(PlanReceiver):
    """For a sequence that keeps its own order: call `verdicts` after each shot."""


class InBandReceiver(PlanInbox):
    """Plans and verdicts from the MRD stream. The thread that reads the stream offers every message."""

    def __init__(self, scan: str) -> None:
        super().__init__(scan)
        self._arrivals: queue.SimpleQueue[Plan | Verdict] = queue.SimpleQueue()

    def offer(self, message: Any) -> bool:
        """Whether the message was a plan or a verdict."""
        if plan := carried_plan(message) or carried_verdict(message):
            self._arrivals.put(plan)
        return plan is not None

    def _receive(self, within_s: float) -> bool:
        try:
            self._keep(self._arrivals.get(timeout=within_s))
        except queue.Empty:
            return False
        return True


class ShotOrder:
    """Iterate for the shots of one frame in their own order, with the repeats that verdicts ask for."""

    def __init__(self, shots: Iterable[Any]) -> None:
        self._coming, self._again = deque(shots), deque[Any]()
        self.played: list[Any] = []
        self.verdicts: list[Verdict] = []

    @property
    def is_over(self) -> bool:
        """Nothing is left to play, unless the last shot's verdict asks for a repeat: wait for that one."""
        return not (self._coming or self._again)

    def __iter__(self) -> Iterator[Any]:
        while not self.is_over:
            self.played.append((self._again or self._coming).popleft())
            yield self.played[-1]

    def heed(self, verdicts: Iterable[Verdict]) -> None:
        for verdict in verdicts:
            self.verdicts.append(verdict)
            if verdict.action == STOP:
                self._coming.clear()
            elif verdict.action == REPEAT and verdict.shot < len(self.played):
                shot = self.played[verdict.shot]
                # The verdict may have crossed the repeat on its way.
                if shot not in (*self._again, *self.played[verdict.judged :]):
                    self._again.append(shot)
