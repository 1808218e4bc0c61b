"""What can be chosen about an STCR reconstruction."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.errors import KsteerError

ORDER_SOURCES = ("auto", "none", "low-rank", "centre", "earlier-pass", "training")


@dataclass(frozen=True, kw_only=True)
class StcrOptions:
    orders: str = "auto"
    """Where the orders come from. "auto" tries `training`, or else "low-rank", against "none"."""
    training: np.ndarray | None = None
    """Images ([frame,] y, x) to take the orders from. A single image gives only spatial orders."""
    strength: float = 1.0
    """Multiplies both weights, which are chosen from the noise."""
    temporal_strength: float = 1.0
    """Multiplies the temporal weight alone."""
    iterations: int | None = None
    """The steps of each pass; None stops on convergence."""

    @property
    def candidate(self) -> str:
        """The source of orders that is used or, for "auto", tried."""
        if self.orders != "auto":
            return self.orders
        return "low-rank" if self.training is None else "training"

    def __post_init__(self) -> None:
        if self.orders not in ORDER_SOURCES:
            raise KsteerError(f"the orders must be one of {', '.join(ORDER_SOURCES)}, not {self.orders!r}")
        if self.orders == "training" and self.training is None:
            raise KsteerError("orders from a training scan need training images")
        if self.training is not None and not np.isfinite(self.training).all():
            raise KsteerError("the training images hold values that are not finite")
        if not (self.strength >= 0 and self.temporal_strength >= 0):
            raise KsteerError("the strength of total variation must not be negative")
        if self.iterations is not None and self.iterations < 1:
            raise KsteerError("STCR needs at least one iteration")
