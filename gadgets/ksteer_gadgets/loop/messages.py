"""What the loop's gadgets say to each other along a chain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ksteer_gadgets.gadget import Upstream
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead

if TYPE_CHECKING:
    from ksteer_gadgets.loop.ledger import Goal, Ledger
    from ksteer_gadgets.loop.review import Finding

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
