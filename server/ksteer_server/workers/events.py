"""What the server and a worker say to each other."""

from dataclasses import dataclass

from ksteer_gadgets.config import ServerConfig


@dataclass(frozen=True)
class Setup:
    config: ServerConfig
    broker_address: str
    feedback_port: int
    warm_up: bool


@dataclass(frozen=True)
class Ready:
    pid: int
    failure: str = ""


@dataclass(frozen=True)
class Logged:
    text: str


@dataclass(frozen=True)
class Identified:
    is_gadgetron: bool


@dataclass(frozen=True)
class Started:
    chain: str


@dataclass(frozen=True)
class Planned:
    plan_json: str


@dataclass(frozen=True)
class Preview:
    """A small 8-bit picture."""

    width: int
    height: int
    pixels: bytes


@dataclass(frozen=True)
class Counted:
    readout_count: int


@dataclass(frozen=True)
class Progressed:
    """A frame that is still being acquired, or a finished one's motion."""

    preview: Preview | None
    motion_mm: list[float]


@dataclass(frozen=True)
class Sent:
    latency_s: float | None
    readout_count: int
    preview: Preview | None


@dataclass(frozen=True)
class Ended:
    outcome: str
    """ok, cut, refused, failed or crashed."""
    readout_count: int
    is_reusable: bool
