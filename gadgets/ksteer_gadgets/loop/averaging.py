"""One image's averages so far, with the shots that make them up: which agree, and what they add up to."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.data.shots import VOLUME_POSE_SIZE
from ksteer_gadgets.algorithms.motion.averages import Averages
from ksteer_gadgets.algorithms.motion.judgement import LEAST_DAMAGE, MOST_SPOILED_SHARE

_CANCELLING = 0.3**2
_STRAY_FACTOR = 4
"""An average is left out only if it is this many times further from the others than they are apart."""


class WholeAverage(NamedTuple):
    lines: LineGrid
    shots: dict[int, int]
    """By the index of a line on the grid."""
    poses_mm: dict[int, np.ndarray]
    """By shot, if its shots were checked against one another."""
    is_corrected: bool = False
    """Its lines were moved back, and so are less exact than those of a still subject."""


class Sum:
    """Distances are squared relative errors."""

    def __init__(self, averages: Averages) -> None:
        self.averages = averages
        self.poses_mm: dict[int, np.ndarray] = {}
        """By shot."""
        self._shots: dict[int, np.ndarray] = {}
        """By average, the shot of each line, or -1."""
        self._corrected: set[int] = set()
        self._distances: dict[tuple[int, int], float] = {}
        """By pair of averages, what neither noise nor odd shots explain."""
        self._noise = np.inf
        """Of one average. Motion can only raise a pair's measure of it."""

    def add(self, number: int, average: WholeAverage, *, may_move: bool) -> dict[int, np.ndarray]:
        """Returns the poses of its shots, as far as they are known."""
        self.averages.add(number, average.lines, may_move=may_move)
        self._shots[number] = np.array(
            [average.shots.get(row, -1) for row in self.averages.grid.targets.tolist()]
        )
        self._corrected = self._corrected - {number} | ({number} if average.is_corrected else set())
        at_rest = dict.fromkeys(average.shots.values(), np.zeros(VOLUME_POSE_SIZE))
        own = {
            shot: pose + self.averages.each[number].pose_mm
            for shot, pose in (at_rest | average.poses_mm).items()
        }
        self.poses_mm |= own
        return own if average.poses_mm or len(self._shots) > 1 else {}

    def odd_shots(self, number: int, spoiled: Collection[int], repeats: Collection[int]) -> set[int]:
        """Compares an average with two others, and gives its shots that disagree with both.

        Of only two averages, the later is blamed, unless its repeat disagrees again.
        """
        others = [other for other in self._shots if other != number][-2:]
        if not others:
            return set()
        own, known = self._shots[number], list(spoiled)
        labels, shots = np.unique(own, return_inverse=True)
        found = [self.averages.disagreement(number, other, shots) for other in others]
        distances = np.array([each.distances for each in found])
        self._noise = min(self._noise, *(each.noise for each in found))
        is_comparable = np.array(
            [np.bincount(shots, np.isin(self._shots[other], known)) == 0 for other in others]
        )
        is_comparable &= ~np.isin(labels, known)
        stands_out = np.array([each.is_odd for each in found]) & (distances > LEAST_DAMAGE) & (labels >= 0)
        is_odd = is_comparable.any(axis=0) & (stands_out | ~is_comparable).all(axis=0)
        is_exact = number not in self._corrected and not self._corrected.issuperset(others)
        is_odd &= is_exact and is_odd.mean() <= MOST_SPOILED_SHARE
        for other, distance in zip(others, (distances * (is_comparable & ~is_odd)).sum(axis=1), strict=True):
            self._distances[min(number, other), max(number, other)] = distance
        is_confirmed = np.isin(own, list(repeats)) & (len(others) == 1)
        return set(np.where(is_confirmed, self._shots[others[0]], own)[is_odd[shots]].tolist()) - {-1}

    def _apart(self) -> dict[int, float]:
        """Each average's distance from the nearest other."""
        return {
            n: min((d for pair, d in self._distances.items() if n in pair), default=0) for n in self._shots
        }

    @property
    def strays(self) -> list[int]:
        """The averages that would add more error than they remove, as when the subject moved during one."""
        apart = self._apart()
        limit = max(self._noise, LEAST_DAMAGE) + _STRAY_FACTOR * min(apart.values())
        return [number for number, distance in apart.items() if distance > limit]

    @property
    def distance(self) -> float:
        """The largest among the averages that are added."""
        strays = self.strays
        return max(distance for number, distance in self._apart().items() if number not in strays)

    @property
    def agrees(self) -> bool:
        """Whether the averages can be added as they are. Those of a diffusion scan cannot."""
        return self.distance < _CANCELLING and len(self.strays) <= MOST_SPOILED_SHARE * len(self._shots)

    def combined(self, spoiled: Collection[int]) -> tuple[LineGrid, LineGrid | None, float]:
        """As `Averages.combined`, without the strays and these shots."""
        strays = self.strays
        return self.averages.combined(
            {n: ~np.isin(own, list(spoiled)) & (n not in strays) for n, own in self._shots.items()}
        )
