"""What forecasts of a scan's error share."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np


class Forecast(Protocol):
    """Entries are lines or angles."""

    def error(self, entries: Sequence[Any], /) -> float:
        """The relative error of the magnitude image from these entries, against a fully sampled scan's."""

    def choose(self, entries: Sequence[Any], count: int, part: int, /) -> list[Any]:
        """The next entries, the most useful first."""


def squared_change(image: np.ndarray, other: np.ndarray) -> float:
    """The squared relative distance between two magnitude images, after fitting one gain."""
    image, other = image.astype(float).ravel(), other.astype(float).ravel()
    norms = (image @ image) * (other @ other)
    return max(1 - float((image @ other) ** 2 / norms), 0) if norms else 0.0
