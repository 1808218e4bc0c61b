"""What a frame's readouts so far show, as one frozen finding."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ksteer_gadgets.algorithms.calibration.measurement import Measurement
from ksteer_gadgets.loop.outlook import Outlook, outlook


@dataclass(frozen=True)
class Finding:
    outlook: Outlook | None
    spoiled: frozenset[int] = frozenset()
    """Imaging readouts, numbered in the order of arrival."""
    has_moved: bool = False
    """The subject now lies elsewhere than for most of the frame, so repeats would not help."""


def review(
    frame: Measurement, previous: Finding | None, methods: Mapping[str, Any], *, is_final: bool
) -> Finding:
    return Finding(outlook(frame, previous.outlook if previous else None, methods, is_final=is_final))
