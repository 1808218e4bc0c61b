"""Finds the Cartesian lines in a Pulseq sequence's ADC events, and the navigators among them.

Paths are (sample, 3), in steps of the k-space grid.
"""

from collections import defaultdict
from itertools import pairwise, takewhile

import numpy as np

GRID_TOLERANCE = 0.05
"""In grid steps."""
_LEAST_KEPT = 0.7
"""The share of a line's samples that must lie on its row. The rest were taken during blips."""
_FEWEST_ECHOES = 4


def whole_steps(positions: np.ndarray) -> bool:
    steps = positions - positions[0]
    return bool(np.abs(steps - steps.round()).max() < GRID_TOLERANCE)


def lines_in(path: np.ndarray) -> list[slice] | None:
    """The samples of each sweep along kx at a constant ky; None if the event is not made of those."""
    if len(path) < 2:
        return None
    steps = np.diff(path[:, 0])
    moving = np.flatnonzero(np.abs(steps) > 1e-3 * np.abs(steps).max())
    turns = moving[1:][np.diff(steps[moving] > 0)]
    lines = []
    for start, stop in pairwise([0, *turns.tolist(), len(path)]):
        sweep = path[start:stop]
        on_row = np.flatnonzero(
            np.abs(sweep[:, 1:] - sweep[len(sweep) // 2, 1:]).max(axis=1) < GRID_TOLERANCE
        )
        # An event may begin or end with the stub of a sweep.
        if (
            len(on_row) >= 2
            and np.ptp(sweep[on_row, 0]) > 0.25 * np.ptp(path[:, 0])
            and np.ptp(on_row) < len(on_row)
        ):
            lines.append(slice(start + int(on_row[0]), start + int(on_row[-1]) + 1))
    return lines if sum(line.stop - line.start for line in lines) >= _LEAST_KEPT * len(path) else None


def is_evenly_sampled(paths: list[np.ndarray]) -> bool:
    steps = np.abs(np.concatenate([np.diff(path[:, 0]) for path in paths]))
    return bool(np.ptp(steps) < 0.01 * steps.mean())


def unlabelled_navigators(paths: list[np.ndarray], shots: list[int]) -> list[int]:
    """Lines that sweep to and fro at ky = 0, ahead of an echo train or in a shot of their own."""
    by_shot = defaultdict(list)
    for index, shot in enumerate(shots):
        by_shot[shot].append(index)

    def row(index: int) -> int:
        return round(paths[index][0, 1] + 0.25)

    trains = [shot for shot, lines in by_shot.items() if len(set(map(row, lines))) >= _FEWEST_ECHOES]
    found: list[int] = []
    for lines in by_shot.values() if trains else ():
        leading = list(takewhile(lambda index: abs(paths[index][0, 1]) < GRID_TOLERANCE, lines))
        later = [row(index) for index in lines[len(leading) :]]
        # If the train starts at ky = 0, the last such line is its first imaging line.
        if len(later) > 1 and 0 not in later and abs(later[0]) <= abs(later[1] - later[0]):
            leading = leading[:-1]
        if len({bool(paths[index][-1, 0] > paths[index][0, 0]) for index in leading}) == 2:
            found += leading
    return found
