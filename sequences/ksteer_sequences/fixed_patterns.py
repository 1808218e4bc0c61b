"""What a sequence acquires when no plan comes: the best that can be done knowing nothing of the object."""

from collections.abc import Sequence

import numpy as np

from ksteer_gadgets.algorithms.planners.angle_density import default_spoke_count, uniform_angles
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest, plan_lines
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.algorithms.planners.spoke_forecast import full_spoke_count
from ksteer_gadgets.planning.plan import Plan

SAME_ANGLE_RAD = 1e-5


def angle_gaps_rad(first: Sequence[float] | np.ndarray, second: Sequence[float] | np.ndarray) -> np.ndarray:
    """(first, second): the angle between spokes, whichever way they run."""
    return np.abs((np.subtract.outer(first, second) + np.pi / 2) % np.pi - np.pi / 2)


def full_count(shape: tuple[int, int], spokes: bool) -> int:
    return full_spoke_count(max(shape)) if spokes else shape[0]


def fixed_plan(shape: tuple[int, int], spokes: bool, count: int | None, frame: int = 0) -> Plan:
    if spokes:
        return Plan(angles=uniform_angles(count or default_spoke_count(max(shape)), frame).tolist())
    rows = shape[0]
    if count == rows:
        return Plan(lines=range(rows), matrix=rows)
    lines = plan_lines(LineStatistics.typical(rows, 0), LineRequest.within(rows, count))
    return Plan(lines=lines.tolist(), matrix=rows)


def lacking_lines(pattern: Sequence[int], acquired: Sequence[int], rows: int, capped: bool) -> list[int]:
    """The pattern's lines that are still to come; if `capped`, no more than bring the frame to its size.

    A frame needs a readout to end on, so there is always one: a new line if any is left.
    """
    have = set(acquired)
    outwards = sorted(range(rows), key=lambda line: abs(line - rows // 2))
    wanted = set(pattern) - have
    lacking = [line for line in outwards if line in wanted]
    if capped:
        lacking = lacking[: max(len(pattern) - len(have), 0)]
    return sorted(lacking) or [next((line for line in outwards if line not in have), outwards[-1])]


def lacking_angles(pattern: Sequence[float], acquired: Sequence[float]) -> list[float]:
    """The pattern's angles that fill the widest gaps, until the frame has as many; at least one."""
    distinct = len(acquired) - np.triu(angle_gaps_rad(acquired, acquired) < SAME_ANGLE_RAD, 1).any(0).sum()
    gaps_rad = angle_gaps_rad(pattern, acquired).min(axis=1)
    chosen: list[float] = []
    for _ in range(max(len(pattern) - distinct, 1)):
        chosen.append(pattern[gaps_rad.argmax()])
        gaps_rad = np.minimum(gaps_rad, angle_gaps_rad(pattern, chosen[-1:])[:, 0])
    return chosen
