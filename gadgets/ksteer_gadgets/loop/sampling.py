"""What a readout is on a steered scan's one grid: a line or a spoke, called an entry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ksteer_gadgets.algorithms.planners.forecast import Forecast
from ksteer_gadgets.algorithms.planners.line_forecast import LineForecast, first_line_count
from ksteer_gadgets.algorithms.planners.placement import progressive_order
from ksteer_gadgets.algorithms.planners.spoke_forecast import SpokeForecast, full_spoke_count
from ksteer_gadgets.layout.steps import Axis
from ksteer_gadgets.mrd.messages import Readout

_FEWEST_IN_A_PART = 6
_SAME_DIRECTION_RAD = math.radians(20)
"""Generous, since a trajectory's units may differ between its axes."""


@dataclass(frozen=True)
class LineSampling:
    """Entries are the rows of a plan, which has k = 0 at `rows // 2` whatever the line counters say."""

    rows: int
    coils: int

    @property
    def full_count(self) -> int:
        return self.rows

    @property
    def step(self) -> int:
        """The usual size of a part."""
        return max(self.rows // 24, _FEWEST_IN_A_PART)

    def blind_start(self) -> tuple[Forecast, int]:
        """What chooses the first two parts, and the first one's size."""
        return LineForecast.typical(self.rows, self.coils), first_line_count(self.rows)

    def coordinate(self, readout: Readout) -> float:
        return readout.head.idx.kspace_encode_step_1

    def identify(self, counters: Sequence[float], planned: Sequence[Sequence[int]]) -> list[int] | None:
        """The entry of each readout, from its coordinate and its part's entries; None if they do not match.

        A part's lines may come in any order, and the counters may be offset from the rows.
        """
        pairs = zip(counters, planned, strict=True)
        offsets = set.intersection(*({int(counter) - row for row in rows} for counter, rows in pairs))
        return [int(counter) - min(offsets, key=abs) for counter in counters] if offsets else None

    def axis(self, counter: float, row: int) -> Axis | None:
        """The grid of the line counters, given one counter's row."""
        return Axis(self.rows, int(counter) - row + self.rows // 2)

    def by_importance(self, entries: Sequence[int]) -> list[int]:
        return sorted(entries, key=lambda line: abs(line - self.rows // 2))

    def guide(self, lines: Sequence[int]) -> int | None:
        """The one that best shows a pose: off the centre, yet too near it for a shift's phase to wrap."""
        return min(lines, key=lambda line: abs(abs(line - self.rows // 2) - self.rows / 12))

    def content(self, again: Sequence[int], new: Sequence[int]) -> dict[str, Any]:
        # Every shot gets lines from all over k-space, so that it can be compared with the others.
        spread = [sorted(new)[index] for index in progressive_order(len(new))]
        return {"lines": [*again, *spread], "matrix": self.rows}


@dataclass(frozen=True)
class SpokeSampling:
    """Entries are angles in radians."""

    matrix: int

    @property
    def full_count(self) -> int:
        return full_spoke_count(self.matrix)

    @property
    def step(self) -> int:
        return max(self.full_count // 40, _FEWEST_IN_A_PART)

    def blind_start(self) -> tuple[Forecast, int]:
        return SpokeForecast(), max(self.full_count // 24, 2 * _FEWEST_IN_A_PART)

    def coordinate(self, readout: Readout) -> float:
        if not readout.trajectory.size or readout.trajectory.shape[1] < 2:
            return math.nan
        kx, ky = (readout.trajectory[-1, :2] - readout.trajectory[0, :2]).tolist()
        return round(math.atan2(ky, kx), 6)

    def identify(self, angles_rad: Sequence[float], planned: Sequence[Sequence[float]]) -> list[float] | None:
        """Spokes come in the planned order. A recording serves the nearest that it has, so a few stray."""
        entries: list[float] = []
        while len(entries) < len(planned):
            entries += planned[len(entries)]
        gaps = [abs(math.sin(found - asked)) for found, asked in zip(angles_rad, entries, strict=False)]
        strays = sum(not gap < math.sin(_SAME_DIRECTION_RAD) for gap in gaps)
        return entries[: len(planned)] if strays <= 2 + len(planned) // 8 else None

    def axis(self, counter: float, row: float) -> Axis | None:
        return None

    def by_importance(self, entries: Sequence[float]) -> list[float]:
        return list(dict.fromkeys(entries))

    def guide(self, angles_rad: Sequence[float]) -> float | None:
        """None, since any two spokes cross."""
        return None

    def content(self, again: Sequence[float], new: Sequence[float]) -> dict[str, Any]:
        return {"angles": [*again, *new]}


Sampling = LineSampling | SpokeSampling
