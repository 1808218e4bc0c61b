"""Keeps warm workers ready, and makes more when scans overlap."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from multiprocessing import connection, reduction
from typing import Any

from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.errors import KsteerError
from ksteer_server.scan_log import log
from ksteer_server.workers import events

_IDLE_LIFETIME_S = 120.0
_RETRY_S = 30.0
_RELEASE_WAIT_S = 0.05
_ENVIRONMENT = {
    # Idle BLAS and OpenMP threads spin, and do not survive a fork.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Reuse freed arrays: mapping each one anew costs a page fault per 4 kB.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(512 << 20),
    "MALLOC_ARENA_MAX": "2",
}


class Worker:
    """The server's handle on a worker process. Closing it ends the process."""

    def __init__(self, control: socket.socket, setup: events.Setup) -> None:
        self._control = connection.Connection(control.detach())
        self._control.send(setup)
        ready: events.Ready = self._control.recv()
        if ready.failure:
            self.close()
            raise KsteerError(ready.failure)
        self.pid = ready.pid
        self.idle_since_s = time.monotonic()

    @property
    def is_alive(self) -> bool:
        """For an idle worker, whose socket becomes readable only when it has died."""
        return not self._control.poll()

    def serve(self, name: str, peer: socket.socket) -> Iterator[Any]:
        """Hand over a connection and yield the worker's events, the last of which is `Ended`."""
        try:
            self._control.send(name)
            reduction.send_handle(self._control, peer.fileno(), self.pid)
            while not isinstance(event := self._control.recv(), events.Ended):
                yield event
        except (EOFError, OSError):
            event = events.Ended("crashed", 0, is_reusable=False)
        yield event

    def close(self) -> None:
        self._control.close()


class WorkerPool:
    def __init__(self, config: ServerConfig, broker_address: str, feedback_port: int) -> None:
        self._config, self._feedback = config, (broker_address, feedback_port)
        self._idle: list[Worker] = []
        self._lock, self._template_lock = threading.Condition(), threading.Lock()
        self._template: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._is_closed = False
        self._has_warmed_one = False
        self.failure: str | None = None
        """Why the newest worker could not be started."""
        self.warmed = threading.Event()

    def start(self) -> None:
        """Warm workers up in the background; scans that come sooner get cold ones."""
        threading.Thread(target=self._warm, daemon=True).start()

    def _warm(self) -> None:
        """Keeps retrying, since a balancer sends an unhealthy server no scan that would show its recovery."""
        missing = self._config.workers
        while missing and not self._is_closed:
            try:
                self.release(self._fork(warm_up=True), has_served=False)
                missing -= 1
            except KsteerError:
                self.warmed.set()
                time.sleep(_RETRY_S)
        if not missing:
            log.info("warmed up")
        self.warmed.set()

    def acquire(self) -> Worker:
        with self._lock:
            # Wait briefly: a client that reconnects at once may arrive just before its last worker is free.
            if not self._idle and self._template:
                self._lock.wait(_RELEASE_WAIT_S)
            while self._idle:
                worker = self._idle.pop()
                if worker.is_alive:
                    return worker
                worker.close()
        return self._fork(warm_up=False)

    def release(self, worker: Worker, *, has_served: bool = True) -> None:
        """The worker that served last is reused first, since it has the current protocol's FFT plans."""
        worker.idle_since_s = time.monotonic()
        with self._lock:
            if self._is_closed:
                worker.close()
            else:
                self._idle.insert(len(self._idle) if has_served else 0, worker)
                self._lock.notify()

    def retire_idle(self) -> None:
        """Give back the memory of workers that a burst of scans left behind."""
        with self._lock:
            while (
                len(self._idle) > self._config.workers
                and time.monotonic() - self._idle[0].idle_since_s > _IDLE_LIFETIME_S
            ):
                self._idle.pop(0).close()

    def _fork(self, *, warm_up: bool) -> Worker:
        ours, theirs = socket.socketpair()
        try:
            with ours:
                with theirs, self._template_lock:
                    socket.send_fds(self._running_template(), [b"."], [theirs.fileno()])
                worker = Worker(ours, events.Setup(self._config, *self._feedback, warm_up))
        except (EOFError, OSError, KsteerError) as error:
            cause = str(error) if isinstance(error, KsteerError) else "it ended at once"
            if self._config.max_memory_mb:
                cause += f"; is max_memory_mb = {self._config.max_memory_mb} too low?"
            self.failure = f"a worker process could not be started: {cause}"
            if not self._is_closed:
                log.error("ERROR: %s", self.failure)
            raise KsteerError(self.failure) from None
        # A cold worker has not yet shown that it can reconstruct.
        if warm_up or not self._config.workers or self._has_warmed_one:
            self.failure = None
        self._has_warmed_one |= warm_up
        return worker

    def _running_template(self) -> socket.socket:
        if self._is_closed:
            raise KsteerError("the server is shutting down")
        if self._template is None or self._template[0].poll() is not None:
            self._stop_template()
            ours, theirs = socket.socketpair()
            with theirs:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "ksteer_server.workers.template", str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    env={**os.environ, **_ENVIRONMENT},
                )
            self._template = process, ours
        return self._template[1]

    def _stop_template(self) -> None:
        if self._template:
            process, requests = self._template
            requests.close()
            process.kill()
            process.wait()
            self._template = None

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            while self._idle:
                self._idle.pop().close()
        with self._template_lock:
            self._stop_template()
