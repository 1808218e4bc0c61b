"""Cyclic projections whose thresholds tune themselves (Boiman et al. 2004, Eq. 14 and section 5.2)."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import norm

_REVIEW_CYCLES = 2
_CIRCLING = 3.0
"""A projection this much larger than the cycle's net step is being undone by the others."""
_NEGLIGIBLE = 2e-3
"""A projection that moves the image by less than this share is no reason to relax its threshold."""
_TOLERANCE = 3e-4
_RELAX, _TIGHTEN = 1.1, 0.95
_TIGHTEST = 0.5


@dataclass
class Constraint:
    name: str
    project: Callable[[np.ndarray, float], np.ndarray]
    """Takes an image and the current threshold."""
    threshold: float = 0.0
    is_estimate: bool = False
    """The threshold is uncertain, and may be tuned."""
    factor: float = field(default=1.0, init=False)
    """What tuning has made of the threshold so far."""
    _was_active: bool = field(default=False, init=False)

    def review(self, size: float, step: float) -> bool:
        """Tune the threshold by the relative sizes of this projection and of the cycle. True if changed."""
        if size > max(_CIRCLING * step, _NEGLIGIBLE):
            # The constraint sets do not intersect. If the last tightening caused that, undo it exactly.
            self.factor *= _RELAX if self.factor >= 1 else 1 / _TIGHTEN
            self._was_active = True
            return True
        self._was_active |= size > 1e-5
        if not self._was_active and self.factor > _TIGHTEST:
            self.factor *= _TIGHTEN
            return True
        return False


def cycle(
    image: np.ndarray, constraints: Sequence[Constraint], *, relax: bool, may_stop: bool = True
) -> Iterator[np.ndarray]:
    """Yield the image after each cycle through `constraints`, until it has converged."""
    for count in itertools.count(1):
        before, scale, sizes = image, norm(image) or 1.0, []
        for constraint in constraints:
            projected = constraint.project(image, constraint.threshold * constraint.factor)
            sizes.append(norm(projected - image) / scale)
            image = projected
        step = norm(image - before) / scale
        is_review = count % _REVIEW_CYCLES == 0
        tuned = [
            constraint.review(size, step)
            for constraint, size in zip(constraints, sizes, strict=True)
            if relax and is_review and constraint.is_estimate
        ]
        yield image
        if may_stop and is_review and step < _TOLERANCE and not any(tuned):
            return
