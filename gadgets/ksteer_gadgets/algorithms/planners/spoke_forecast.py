"""The error that a radial scan has now, and would have with more spokes, known without the truth.

Spokes are like draws from the N of a full scan, so n of them leave a squared error of a · (1/n - 1/N).
The change of the image from n spokes to m, which the earlier image had not used, is then a · (1/n - 1/m)
and gives a. Where sparsity pays, a itself falls as n^(1 - p), and the error is 1/p of that figure.
"""

from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ksteer_gadgets.algorithms.planners.forecast import squared_change
from ksteer_gadgets.algorithms.planners.placement import GOLDEN_FRACTION

_USUAL_POWER, _POWERS = 1.45, (1.0, 3.0)
"""p, which is 1 to 2.5 on real slices."""
_POWER_PRIOR = 0.1
"""The weight of the usual p in the fit, as a variance of the logarithm of the number of spokes."""
_TRUSTED_TRIALS = 6
"""The trials needed before the fitted p is used in full."""
_MEMORY = 0.7
"""The factor by which an older trial's weight falls with each new one."""


def full_spoke_count(matrix: int) -> int:
    return round(np.pi / 2 * matrix)


@dataclass(frozen=True)
class SpokeForecast:
    level: float = np.inf
    """a at one spoke."""
    power: float = _USUAL_POWER
    full_count: float = np.inf

    def error(self, angles_rad: Sequence[float]) -> float:
        count = max(len(angles_rad), 1)
        if count >= self.full_count:
            return 0.0
        return float(np.sqrt(self.level / self.power * count**-self.power * (1 - count / self.full_count)))

    def through(self, count: int, error: float) -> "SpokeForecast":
        """With the level at which `count` spokes have this error."""
        unit = replace(self, level=1.0).error(range(count))
        return replace(self, level=(error / (unit or np.inf)) ** 2)

    def choose(self, angles_rad: Sequence[float], count: int, part: int) -> list[float]:
        """Golden angles, of which any number is nearly even. Among other spokes, they take the wide gaps."""
        taken, chosen = sorted(angle % np.pi for angle in angles_rad), list[float]()
        for _ in range(count):
            angle_rad = len(taken) * GOLDEN_FRACTION % 1 * np.pi
            if taken:
                gaps = np.diff([*taken, taken[0] + np.pi])
                wide = np.flatnonzero(gaps > 0.9 * gaps.max())
                splits = np.array(taken)[wide] + np.outer([GOLDEN_FRACTION, 1 - GOLDEN_FRACTION], gaps[wide])
                angle_rad = splits.flat[np.abs(np.sin(splits - angle_rad)).argmin()] % np.pi
            chosen.append(round(float(angle_rad), 6))
            insort(taken, chosen[-1])
        return chosen


@dataclass
class SpokeTrials:
    """One frame's record of how its image changed with more spokes."""

    full_count: int
    _trials: list[tuple[float, float]] = field(default_factory=list)
    """The logarithms of the number of spokes, and of a."""
    _newest: tuple[np.ndarray, int] | None = None

    def remember(self, image: np.ndarray, count: int) -> None:
        """The magnitude image from `count` spokes, which include those of the last image."""
        if self._newest and (before := self._newest[1]) < count:
            level = squared_change(self._newest[0], image) / (1 / before - 1 / count)
            self._trials.append((np.log(before * count) / 2, np.log(level + 1e-12)))
        self._newest = image, count

    def forecast(self) -> SpokeForecast:
        if not (self._trials and self._newest):
            return SpokeForecast(full_count=self.full_count)
        # Skip the first trial: it removed spokes from an even set, which raises the error more than usual.
        counts, levels = np.transpose(self._trials[1:] or self._trials)
        weights = _MEMORY ** np.arange(len(counts))[::-1]
        count, level = (np.average(values, weights=weights) for values in (counts, levels))
        fall = _POWER_PRIOR * (_USUAL_POWER - 1) - weights @ ((counts - count) * (levels - level))
        power = float(np.clip(1 + fall / (weights @ (counts - count) ** 2 + _POWER_PRIOR), *_POWERS))
        # Assume p = 1 until trials confirm a faster fall, so that a frame does not end too early.
        power = 1 + (power - 1) * min((len(self._trials) - 1) / _TRUSTED_TRIALS, 1)
        return SpokeForecast(float(np.exp(level + (power - 1) * count)), power, self.full_count)
