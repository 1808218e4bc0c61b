"""What the loop's gadgets say to each other along a chain."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ksteer_gadgets.gadget import Upstream
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead

if TYPE_CHECKING:
    from ksteer_gadgets.loop.ledger import Goal, Ledger
    from ksteer_gadgets.loop.review import Finding
    from ksteer_gadgets.prepare.side_readouts import FrameKey

ESTIMATES_PARAMETER = "ksteer_estimates"
"""The header's user parameter that asks for EstimatedError and EstimatedSnr without a loop."""


@dataclass(frozen=True)
class Steering:
    """Goes ahead of a steered frame's first readout, and then stays with the frame."""

    ledger: "Ledger"
    goal: "Goal"


@dataclass(frozen=True)
class Review:
    """Asks for a review of the frame so far. `head` is its newest readout's."""

    head: ReadoutHead


@dataclass(frozen=True)
class GuidedShot:
    """The guide lines of a volume's shot that has just ended, and the reference lines so far."""

    guides: list[Readout]
    scout: list[Readout]
    is_newest: Callable[[], bool]
    """No later shot has ended yet."""


@dataclass(frozen=True)
class Reviewed(Upstream):
    ledger: "Ledger"
    finding: "Finding"


@dataclass(frozen=True)
class Supervision:
    """Stays with a frame of a supervised scan. Shots are numbered in the order of arrival."""

    key: "FrameKey"
    average: int | None
    """The one average that the frame holds, for review; None if it is to become an image."""
    shot_numbers: np.ndarray
    """By `scan_counter`."""
    spoiled: frozenset[int]
    repeats: frozenset[int]
    meta: dict[str, str]
    checks_shots: bool = False
    """The shots of a slice's average are also to be checked against one another, which takes longer."""


@dataclass(frozen=True)
class Batch:
    """All readouts of one frame at once, whatever their flags say."""

    readouts: list[Readout]
    supervision: Supervision


@dataclass(frozen=True)
class Merged:
    """The mean of aligned averages, wrapped so that it is not prepared again."""

    frame: Any


@dataclass(frozen=True)
class AverageReviewed(Upstream):
    """The finding for an image's averages so far."""

    key: "FrameKey"
    series: object
    snr: float = math.nan
    spoiled: frozenset[int] = frozenset()
    motion_mm: Mapping[int, float] = field(default_factory=dict)
    """By shot."""
    can_be_checked: bool = False
    """It has shots that were not checked against one another."""
    has_disagreed: bool = False
    is_still: bool = False
    """Its shots were checked, and agree."""
    warnings: tuple[str, ...] = ()
    merged: Callable[[dict[str, str]], Merged] | None = None
    """Gives their mean with these attributes, if they can be added."""
