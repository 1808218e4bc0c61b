"""The difference between two states of an undersampled series (Boiman et al. 2004, section 5.3).

Everything is gathered frame by frame in sums, so that time and memory per frame do not grow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.pocs.calibration import FEWEST_LINES, Calibration, best_calibration
from ksteer_gadgets.algorithms.pocs.coil_data import CoilData
from ksteer_gadgets.algorithms.pocs.momentum import Iterated, iterate, noise_threshold
from ksteer_gadgets.algorithms.pocs.projections import project_real, project_support
from ksteer_gadgets.algorithms.pocs.texture import find_texture
from ksteer_gadgets.algorithms.running_regression import RunningRegression
from ksteer_gadgets.algorithms.scan_statistics import (
    blurred_images,
    checked_scan,
    estimate_noise_std,
    image_scale,
    object_support,
)
from ksteer_gadgets.errors import KsteerError

_LEAST_PRECISION = 0.15
_ROUNDING = 1e-5
"""Of the object's brightness: no smaller variation counts as measured."""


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
    return Activation(series.difference().estimate, *series.statistics(significance))


def active_states(time_course: np.ndarray) -> np.ndarray:
    if not time_course.size or not np.isfinite(time_course).all() or np.ptp(time_course) == 0:
        raise KsteerError("a time course needs finite numbers, of at least two different values")
    return time_course > (time_course.min() + time_course.max()) / 2


class StateDifference:
    """One slice's running analysis. The first frame fixes the sensitivities, the phase and the support."""

    def __init__(self, kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None = None) -> None:
        chosen = best_calibration(
            Calibration(kspace, mask), None if calibration is None else Calibration(calibration)
        )
        if chosen.line_count < FEWEST_LINES:
            raise KsteerError(
                f"a signed difference needs the object's phase: the first frame must have at least "
                f"{FEWEST_LINES} adjacent lines at the centre of k-space, or reference lines"
            )
        self._maps = chosen.maps(mask.shape)[:1]
        blurred = blurred_images(resize_centred(chosen.kspace, mask.shape))
        self._support = object_support(root_sum_of_squares(blurred), 0.0)
        self._scale = np.float32(image_scale(root_sum_of_squares(to_image(kspace))))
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
        image = (self._maps[0].conj() * to_image(change)).sum(axis=0).real
        self._regression.add(image[self._support], response)

    @property
    def has_both_states(self) -> bool:
        return bool(self._counts.all(axis=0).any())

    def difference(self, strength: float = 1.0, deadline_s: float | None = None) -> Iterated:
        """POCS on the difference of the states' means; float32 (y, x), zero until both have been seen."""
        # Where the lines vary, those that one state has seldom had would bring mostly noise.
        precision = self._counts.prod(axis=0) / np.maximum(self._counts.sum(axis=0), 1)
        mask = precision > _LEAST_PRECISION * precision.max()
        rest, active = self._sums / np.maximum(self._counts, 1)[:, None]
        kspace = (active - rest) * mask
        if not kspace.any():
            return Iterated(np.zeros(mask.shape, np.float32))
        zero_filled = to_image(kspace)
        scale = np.float32(root_sum_of_squares(zero_filled).max())
        noise_std = estimate_noise_std(kspace, mask) / float(scale)
        data = CoilData(zero_filled / scale, mask, self._maps)

        def project(image: np.ndarray) -> np.ndarray:
            return project_support(project_real(data.project(image)), self._support)

        result = Iterated(project(np.zeros(mask.shape, np.complex64)))
        if not mask.all():
            threshold = strength * noise_threshold(noise_std)
            texture = find_texture(kspace / scale, mask, self._maps[0])
            result = iterate(project, result.estimate, threshold, texture=texture, deadline_s=deadline_s)
        image = data.combine(data.coil_images(result.estimate, noise_std)).real * self._support
        return result._replace(estimate=image * (scale * self._scale))

    def statistics(self, significance: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The last three fields of `Activation`."""
        correlation, active = np.zeros(self._support.shape, np.float32), np.zeros_like(self._support)
        correlation[self._support], active[self._support], p_value = self._regression.test(significance)
        return correlation, active, p_value
