"""The gadget base class, and what a gadget knows about its scan."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, dataclass_transform

from ksteer_gadgets.limits import DEFAULT_LIMITS, Limits
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.settings import setting
from ksteer_gadgets.text import one_line

_MOST_NOTES = 1000
_MOST_WARNINGS = 20

Tell = Callable[[str], None]


def ignore(*_: object) -> None:
    """Stands in for a callback that nobody listens to."""


class Upstream:
    """A message that does not leave the chain at its end, but goes back to every gadget's `hear`."""


class Finding(NamedTuple):
    """One decision about a scan's layout."""

    topic: str
    outcome: str
    reason: str


class Progress(NamedTuple):
    """A frame while it is acquired, for whoever watches."""

    image: Any
    """A rough magnitude (y, x) of the whole field of view, on any grid; or None."""
    shape: tuple[int, ...]
    motion_mm: list[float]
    """By shot."""


@dataclass
class Scan:
    """What all gadgets of one scan share."""

    header: Header
    report: Callable[[str], None] = ignore
    """Takes a line for the client and the log. Use `note` and `warn`."""
    publish_plan: Callable[[Any], None] = ignore
    """Hands a `Plan` or a `Verdict` to the feedback link, without blocking."""
    send_now: Callable[[Any], None] = ignore
    """Sends an MRD message to the client at once, past any waiting reconstruction."""
    state_dir: Path | None = None
    """Where noise scans are remembered between scans."""
    noise_std: float | None = None
    """Standard deviation of one raw complex sample, once a noise scan has given it."""
    reference_kspace: dict[int, Any] = field(default_factory=dict)
    """By slice, k-space (coil, y, x) of a planner's scout or reference image, on the frames' grid."""
    limits: Limits = DEFAULT_LIMITS
    to_gadgetron: bool = False
    """The peer is Gadgetron, which takes neither text, int16 images nor message 1028."""
    is_cut: bool = False
    """The stream broke off, so the frames still open are incomplete."""
    warnings: list[str] = field(default_factory=list)
    _said: set[str] = field(default_factory=set, repr=False)
    is_recording: bool = False
    """The readouts come from a file, so waiting for later readouts delays no console."""
    findings: dict[Finding, None] = field(default_factory=dict)
    """An ordered set."""
    failed_repetition: int | None = None
    """Set once an error has ended the scan: frames before this one are still to be finished."""
    methods: dict[str, Any] = field(default_factory=dict)
    """By name, how this chain reconstructs, so that a review can rehearse it."""
    phase_reference: Any = None
    """The `PhaseReference` that all reconstructions of this scan share."""
    show: Callable[[Progress], None] = ignore
    advance: Callable[[float], None] = ignore
    """Hears what share of a long reconstruction is done."""

    def note(self, text: str) -> None:
        """Tell the user what was decided. The same text is sent once per scan."""
        if text not in self._said and len(self._said) < _MOST_NOTES:
            self._said.add(text)
            self.report(one_line(text))

    def warn(self, text: str) -> None:
        """Like `note`; later images also carry the warning in their meta attributes."""
        if one_line(text) not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(one_line(text))
        self.note(f"WARNING: {text}")

    def conclude(self, topic: str, outcome: str, reason: str, tell: Tell = ignore) -> None:
        """Record a layout decision for `ksteer inspect`. For a surprise, `tell` is `note` or `warn`."""
        if len(self.findings) < _MOST_NOTES:
            self.findings[Finding(topic, outcome, reason)] = None
        tell(f"{outcome}: {reason}")


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field, setting))
@dataclass(kw_only=True, eq=False)
class Gadget:
    """One step of a chain, made anew for each scan.

    A subclass is a dataclass whose `setting(...)` fields are its settings. The chain gives it only
    the messages it `accepts`, and passes the others on.
    """

    consumes: ClassVar[tuple[type, ...]] = ()
    urgent: ClassVar[bool] = False
    """Leading urgent gadgets run as readouts arrive, and never wait behind a reconstruction."""
    plans: ClassVar[bool] = False
    """It calls `scan.publish_plan`, so its chain needs the feedback link."""

    scan: Scan

    def __init_subclass__(cls) -> None:
        dataclass(kw_only=True, eq=False)(cls)

    @property
    def is_urgent(self) -> bool:
        return self.urgent

    def start(self) -> None:
        """Called before the first message: set up state and check settings against the header."""

    def accepts(self, message: Any) -> bool:
        return isinstance(message, self.consumes)

    def process(self, message: Any) -> Iterable[Any]:
        """Consume one message; yield or return any number of messages."""
        raise NotImplementedError

    def hear(self, message: Upstream) -> None:
        """Take a message from further down. An urgent gadget gets it in another thread than `process`."""

    def finish(self) -> Iterable[Any]:
        """Called at the end of the stream: give up whatever is still held."""
        return ()
