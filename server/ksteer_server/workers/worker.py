"""A worker: serves one scan at a time, and keeps its FFT plans and kernels from scan to scan."""

import contextlib
import functools
import os
import queue
import resource
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import connection, reduction
from pathlib import Path

import numpy as np

from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.gadget import Progress, ignore
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.live.runtime import lower_thread_priority, tune_process
from ksteer_gadgets.live.session import Observer, Session
from ksteer_gadgets.mrd.messages import Image
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.planning.broker import PlanPublisher
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.verdict import Verdict
from ksteer_server.pictures import to_grey
from ksteer_server.warm_up import warm_up
from ksteer_server.workers import events

_PREVIEW_SIDE = 512
_COUNT_INTERVAL_S = 0.2


class _Reporter(Observer):
    """Passes a session's news to the server."""

    def __init__(self, control: connection.Connection, config: ServerConfig) -> None:
        self._control, self._is_watched = control, config.http_port >= 0
        self._lock = threading.Lock()
        self._readout_count = 0

    def report(self, event: object) -> None:
        with self._lock:
            self._control.send(event)

    def log(self, text: str) -> None:
        self.report(events.Logged(text))

    def identified(self, *, is_gadgetron: bool) -> None:
        self.report(events.Identified(is_gadgetron))

    def started(self, chain: str) -> None:
        self.report(events.Started(chain))

    def planned(self, plan: Plan) -> None:
        if self._is_watched:
            self.report(events.Planned(plan.to_json()))

    def counted(self, readout_count: int) -> None:
        self._readout_count = readout_count

    def report_counts(self) -> None:
        """Runs in a thread of its own, so that the count is also true while a sequence pauses."""
        told = 0
        while True:
            time.sleep(_COUNT_INTERVAL_S)
            with self._lock:
                if self._readout_count not in (0, told):
                    self._control.send(events.Counted(self._readout_count))
                told = self._readout_count

    def progressed(self, progress: Progress) -> None:
        if self._is_watched:
            preview = None if progress.image is None else _preview(progress.image, progress.shape)
            self.report(events.Progressed(preview, progress.motion_mm))

    def sent(self, image: Image, latency_s: float | None, readout_count: int) -> None:
        preview = None
        if self._is_watched and image.data.size:
            preview = _preview(plane := image.data[0, image.data.shape[1] // 2], plane.shape)
        self.report(events.Sent(latency_s, readout_count, preview))


def _preview(plane: np.ndarray, shape: tuple[int, ...]) -> events.Preview:
    """With the proportions of `shape`."""
    step = -(-max(shape) // _PREVIEW_SIDE)
    kept = (
        np.arange(0, wanted, step) * size // wanted for size, wanted in zip(plane.shape, shape, strict=True)
    )
    grey = to_grey(np.nan_to_num(plane[np.ix_(*kept)]))
    return events.Preview(grey.shape[1], grey.shape[0], grey.tobytes())


def main(control_descriptor: int) -> None:
    control = connection.Connection(control_descriptor)
    setup: events.Setup = control.recv()
    scans: queue.SimpleQueue[tuple[str, int]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(control, scans), daemon=True).start()
    reporter = _Reporter(control, setup.config)
    try:
        _limit_memory(setup.config)
        tune_process()
        # Also without a warm-up, since every scan needs a second thread.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_warm_up_politely if setup.warm_up else ignore).result()
    except Exception as error:
        reporter.report(events.Ready(os.getpid(), describe(error)))
        return
    reporter.report(events.Ready(os.getpid()))
    if setup.config.http_port >= 0:
        threading.Thread(target=reporter.report_counts, daemon=True).start()

    @functools.cache
    def open_feedback() -> tuple[int, Callable[[Plan | Verdict], None]]:
        return setup.feedback_port, PlanPublisher(setup.broker_address).publish

    while True:
        name, descriptor = scans.get()
        with socket.socket(fileno=descriptor) as peer:
            session = Session(peer, setup.config, name=name, observer=reporter, open_feedback=open_feedback)
            session.run()
        outcome = _outcome(session.failure)
        reporter.counted(0)
        reporter.report(events.Ended(outcome, session.readout_count, is_reusable=outcome != "failed"))
        del session


def _listen(control: connection.Connection, scans: queue.SimpleQueue[tuple[str, int]]) -> None:
    """Take scans from the server; end with it, even in the middle of one."""
    try:
        while True:
            scans.put((control.recv(), reduction.recv_handle(control)))
    finally:
        os._exit(0)


def _warm_up_politely() -> None:
    lower_thread_priority()
    warm_up()


def _limit_memory(config: ServerConfig) -> None:
    if config.max_memory_mb:
        with contextlib.suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_DATA, (config.max_memory_mb * MEGABYTE,) * 2)
    # If the whole machine runs out, the kernel should pick a worker and not the server.
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("500")


def _outcome(failure: BaseException | None) -> str:
    if failure is None:
        return "ok"
    if isinstance(failure, StreamCutError):
        return "cut"
    return "refused" if isinstance(failure, KsteerError) else "failed"
