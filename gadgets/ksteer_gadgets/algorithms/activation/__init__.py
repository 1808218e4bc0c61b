"""The difference between two states of an undersampled series (Boiman et al. 2004, section 5.3).

The difference d minimises |M F S d - (ȳ₁ - ȳ₀)|² + λ R(d) over real images on the object's support, for the
states' mean k-spaces ȳ and the edge prior R. Everything is gathered in sums, so cost per frame does not grow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.activation.regression import RunningRegression
from ksteer_gadgets.algorithms.calibration.centre import FEWEST_LINES
from ksteer_gadgets.algorithms.calibration.low_resolution import blurred_images, object_support
from ksteer_gadgets.algorithms.calibration.sensitivities import calibration_of
from ksteer_gadgets.algorithms.compute.arrays import bright_level
from ksteer_gadgets.algorithms.data.measurement import Measurement, checked_scan
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.priors.edges import Edges
from ksteer_gadgets.algorithms.priors.texture import find_texture
from ksteer_gadgets.algorithms.solvers.projections import FIRST_THRESHOLD, project_and_shrink
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.errors import KsteerError

_LEAST_PRECISION = 0.15
"""A sample of the difference is used if its inverse variance is at least this share of the best one's."""
_ROUNDING = 1e-5
"""Variation below this share of the object's brightness is taken for rounding error."""


class Activation(NamedTuple):
    difference: np.ndarray
    """float32 (y, x): the active state less the rest state."""
    correlation: np.ndarray
    """float32 (y, x): with the time course, after a linear drift is taken from both."""
    active: np.ndarray
    """bool (y, x): where that correlation is significant."""
    p_value: float
    """A bound on the chance that a series without activation shows so high a correlation anywhere."""


def fmri_difference(
    kspace: np.ndarray,
    mask: np.ndarray,
    time_course: Sequence[float] | np.ndarray,
    *,
    significance: float = 0.01,
) -> Activation:
    """Find activation in a series.

    Args:
        kspace: Centred, (frame, coil, y, x).
        mask: What was acquired: (y,) or (y, x) for all frames, or (frame, y, x).
        time_course: The expected response in each frame. The upper half of its range is the active state.
        significance: The accepted chance of any false active pixel in the image.
    """
    course = np.asarray(time_course, float)
    masks = mask if np.ndim(mask) == 3 else [mask] * len(kspace)
    if not len(kspace) == len(masks) == len(course):
        raise KsteerError(
            f"{len(kspace)} frames have {len(masks)} masks and {len(course)} time course values"
        )
    states = active_states(course)
    series = StateDifference(*checked_scan(kspace[0], masks[0]))
    for frame, frame_mask, value, state in zip(kspace, masks, course, states, strict=True):
        series.add(*checked_scan(frame, frame_mask), value, state)
    return Activation(series.difference().image, *series.statistics(significance))


def active_states(time_course: np.ndarray) -> np.ndarray:
    if not time_course.size or not np.isfinite(time_course).all() or np.ptp(time_course) == 0:
        raise KsteerError("a time course needs finite numbers, of at least two different values")
    return time_course > (time_course.min() + time_course.max()) / 2


class StateDifference:
    """One slice's running analysis. The first frame fixes the sensitivities, the phase and the support."""

    def __init__(self, kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None = None) -> None:
        chosen = calibration_of(Measurement.on_grid(kspace, mask, calibration))
        if chosen.line_count < FEWEST_LINES:
            raise KsteerError(
                f"a signed difference needs the object's phase: the first frame must have at least "
                f"{FEWEST_LINES} adjacent lines at the centre of k-space, or reference lines"
            )
        self._coils = Coils(chosen.maps(mask.shape)[:1])
        self._support = object_support(root_sum_of_squares(blurred_images(chosen.kspace, mask.shape)), 0.0)
        self._scale = np.float32(bright_level(root_sum_of_squares(to_image(kspace))) or 1)
        # Sums are of each sample's change since it was first seen, which single precision holds well.
        self._first = np.zeros_like(kspace)
        self._sums = np.zeros((2, *kspace.shape), np.complex64)
        self._counts = np.zeros((2, *mask.shape), np.float32)
        self._regression = RunningRegression(int(self._support.sum()), _ROUNDING)

    def add(self, kspace: np.ndarray, mask: np.ndarray, response: float, is_active: bool) -> None:
        if kspace.shape != self._first.shape:
            raise KsteerError(
                f"a frame's (coil, y, x) is {kspace.shape}, and the first's {self._first.shape}"
            )
        np.copyto(self._first, kspace, where=mask & ~self._counts.any(axis=0))
        change = (kspace - self._first) * mask / self._scale
        self._sums[int(is_active)] += change
        self._counts[int(is_active)] += mask
        # The test is on linear images: their noise is Gaussian, and no prior can put a pattern into them.
        image = self._coils.adjoint(to_image(change))[0].real
        self._regression.add(image[self._support], response)

    @property
    def has_both_states(self) -> bool:
        return bool(self._counts.all(axis=0).any())

    def difference(self, strength: float = 1.0, deadline_s: float | None = None) -> Outcome:
        """POCS on the difference of the states' means; float32 (y, x), zero until both have been seen."""
        # If the lines vary between frames, leave out those that one state rarely has: they add mostly noise.
        precision = self._counts.prod(axis=0) / np.maximum(self._counts.sum(axis=0), 1)
        mask = precision > _LEAST_PRECISION * precision.max()
        rest, active = self._sums / np.maximum(self._counts, 1)[:, None]
        kspace = (active - rest) * mask
        if not kspace.any():
            return Outcome(np.zeros(mask.shape, np.float32))
        frame, coils = Measurement.on_grid(kspace, mask), self._coils
        scale = float(root_sum_of_squares(frame.coil_images).max())
        target = coils.adjoint(frame.coil_images) / scale
        outcome = Outcome(target.real * self._support)
        if not mask.all():
            prior = Edges(texture=find_texture(kspace / scale, mask, coils.maps[0]), support=self._support)
            thresholds = FIRST_THRESHOLD, strength * Edges.last_threshold(frame.noise_std / scale)
            normal = Sense(frame.grid, coils).normal
            outcome = project_and_shrink(normal, target, outcome.image, prior, thresholds, None, deadline_s)
        coil_images = frame.grid.restored(
            coils.forward(outcome.image * scale), frame.coil_images, frame.noise_std, mask.mean() ** 0.5
        )
        return replace(outcome, image=coils.adjoint(coil_images)[0].real * self._support * self._scale)

    def statistics(self, significance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The last three fields of `Activation`."""
        correlation, active = np.zeros(self._support.shape, np.float32), np.zeros_like(self._support)
        correlation[self._support], active[self._support], p_value = self._regression.test(significance)
        return correlation, active, p_value
