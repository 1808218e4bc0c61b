"""The messages by which a planner steers a frame part by part, and hears back from the reconstruction."""

from dataclasses import dataclass, field

from ksteer_gadgets.algorithms.planners.forecast import Forecast
from ksteer_gadgets.gadget import Upstream
from ksteer_gadgets.mrd.messages import ReadoutHead


@dataclass(frozen=True)
class Steering:
    """Goes down the chain ahead of the first readout of a steered scan."""

    target_error: float | None
    repeats_spoiled: bool
    ceiling: int
    """The most lines or spokes of a frame."""


@dataclass(kw_only=True)
class Review(Upstream):
    """Goes down the chain with a copy of a frame's readouts so far, and returns to the planner filled in."""

    head: ReadoutHead
    """Of the part's last readout."""
    part: int
    is_only: bool = False
    """This is the frame's only review, as in a top-up, so the forecast calibrates on held-out readouts."""
    is_needed: bool = True
    """False once an earlier review has planned the frame's last part."""
    forecast: Forecast | None = None
    spoiled: list[ReadoutHead] = field(default_factory=list)
    """The readouts that are spoiled and have no clean repeat."""
    has_moved: bool = False
    """The subject now lies elsewhere than for most of the frame, so repeats would not help."""
