"""What the server knows of its scans. It holds nothing from their headers, so no patient details."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from ksteer_server.workers import events

_RECENT_SCANS = 10
_MOST_WARNINGS = 20
_RECENT_LATENCIES = 200
_LATENCY_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_OUTCOMES = ("ok", "cut", "refused", "failed", "crashed")
_STEERED = ("target-error", "repeat-spoiled")


@dataclass(eq=False)
class ScanState:
    name: str
    chain: str = ""
    outcome: str = "running"
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    is_gadgetron: bool = False
    readout_count: int = 0
    image_count: int = 0
    preview_count: int = 0
    latency_ms: float | None = None
    started_s: float = field(default_factory=time.monotonic)
    ended_s: float | None = None
    frames: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By slice, the plan of its newest frame, with all parts joined."""
    shown: dict[str, Any] = field(default_factory=dict)

    def add_part(self, part: dict[str, Any]) -> dict[str, Any]:
        """The plan to show. A steered frame stays until the next one has an estimate or a repeat."""
        kind, slice_index = "lines" if "lines" in part else "angles", part.get("slice", 0)
        before = self.frames.get(slice_index, {}) if part.get("part") else {}
        entries, repeats = part[kind], part.get("repeats", 0)
        joined = {
            key: part.get(key) for key in ("lines", "angles", "matrix", "frame", "method", "target_error")
        }
        joined |= {
            "scan": self.name,
            kind: before.get(kind, []) + entries[repeats:],
            "repeated": before.get("repeated", []) + entries[:repeats],
            "estimates": before.get("estimates", [])
            + ([part["estimated_error"]] if "estimated_error" in part else []),
        }
        self.frames[slice_index] = joined
        is_ahead = (
            part.get("method") in _STEERED and self.shown.get("frame", joined["frame"]) != joined["frame"]
        )
        if joined["estimates"] or joined["repeated"] or not is_ahead:
            self.shown = joined
        return self.shown

    def summary(self) -> dict[str, Any]:
        shown = (
            "name",
            "chain",
            "outcome",
            "message",
            "warnings",
            "readout_count",
            "image_count",
            "latency_ms",
        )
        duration_s = (self.ended_s or time.monotonic()) - self.started_s
        return {name: getattr(self, name) for name in shown} | {"duration_s": duration_s}


class Monitor:
    def __init__(self) -> None:
        self.is_draining = False
        self.fault: Callable[[], str | None] = lambda: None
        """Why scans cannot be served."""
        self.preview: events.Preview | None = None
        self._lock = threading.Lock()
        self._running: list[ScanState] = []
        self._recent: deque[ScanState] = deque(maxlen=_RECENT_SCANS)
        self._latencies_ms: deque[float] = deque(maxlen=_RECENT_LATENCIES)
        self._newest_image: dict[str, Any] | None = None
        self._newest_plan: dict[str, Any] | None = None
        self._motion: dict[str, Any] | None = None
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._scans = Counter("ksteer_scans", "Scans that have ended.", ["outcome"], registry=registry)
        for outcome in _OUTCOMES:
            self._scans.labels(outcome)
        self._turned_away = Counter(
            "ksteer_connections_refused", "Connections turned away.", registry=registry
        )
        self._readouts = Counter("ksteer_readouts", "Readouts received.", registry=registry)
        self._images = Counter("ksteer_images", "Images sent.", registry=registry)
        self._plans = Counter("ksteer_plans", "Plans published.", registry=registry)
        self._warnings = Counter("ksteer_warnings", "Warnings, such as a full disk.", registry=registry)
        self._latency = Histogram(
            "ksteer_image_latency_seconds",
            "From a frame's last readout to its image being sent.",
            buckets=_LATENCY_BUCKETS_S,
            registry=registry,
        )
        Gauge("ksteer_scans_running", "Scans in progress.", registry=registry).set_function(
            lambda: len(self._running)
        )

    def count_turned_away(self) -> None:
        self._turned_away.inc()

    def begin(self, name: str) -> ScanState:
        scan = ScanState(name)
        with self._lock:
            self._running.append(scan)
        return scan

    def hear(self, scan: ScanState, event: object) -> None:
        with self._lock:
            match event:
                case events.Identified(is_gadgetron):
                    scan.is_gadgetron = is_gadgetron
                case events.Started(chain):
                    scan.chain = chain
                case events.Logged(text):
                    scan.message = text
                    self._warnings.inc(is_warning := text.startswith("WARNING"))
                    scan.warnings = (scan.warnings + [text] * is_warning)[:_MOST_WARNINGS]
                case events.Counted(readout_count):
                    self._count_readouts(scan, readout_count)
                case events.Progressed(preview, motion_mm):
                    self._motion = {"scan": scan.name, "mm": motion_mm} if motion_mm else self._motion
                    if preview:
                        self._show(scan, preview, scan.image_count + 1, is_unfinished=True)
                case events.Planned(plan_json):
                    self._plans.inc()
                    self._newest_plan = scan.add_part(json.loads(plan_json))
                case events.Sent():
                    self._count_image(scan, event)

    def _count_image(self, scan: ScanState, sent: events.Sent) -> None:
        self._count_readouts(scan, sent.readout_count)
        scan.image_count += 1
        self._images.inc()
        if sent.latency_s is not None:
            scan.latency_ms = 1000 * sent.latency_s
            self._latency.observe(sent.latency_s)
            self._latencies_ms.append(scan.latency_ms)
        if sent.preview:
            self._show(scan, sent.preview, scan.image_count, is_unfinished=False)

    def _show(self, scan: ScanState, preview: events.Preview, number: int, *, is_unfinished: bool) -> None:
        self.preview, self._newest_image = preview, {"scan": scan.name, "number": number}
        if is_unfinished:
            scan.preview_count += 1
            self._newest_image["part"] = scan.preview_count

    def _count_readouts(self, scan: ScanState, count: int) -> None:
        self._readouts.inc(max(count - scan.readout_count, 0))
        scan.readout_count = max(count, scan.readout_count)

    def end(self, scan: ScanState, ended: events.Ended) -> None:
        with self._lock:
            self._count_readouts(scan, ended.readout_count)
            scan.outcome, scan.ended_s = ended.outcome, time.monotonic()
            self._running.remove(scan)
            self._recent.appendleft(scan)
            self._scans.labels(ended.outcome).inc()

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            return {
                "draining": self.is_draining,
                "fault": self.fault(),
                "scans": [scan.summary() for scan in (*self._running, *self._recent)],
                "latencies_ms": list(self._latencies_ms),
                "image": self._newest_image,
                "plan": self._newest_plan,
                "motion": self._motion,
            }
