"""Local-field extrapolation of one frame against its reference."""

import time
import warnings
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.local_field.fit import RegionFit, region_fit
from ksteer_gadgets.algorithms.local_field.published import checked_pair, published_steps
from ksteer_gadgets.algorithms.local_field.region import Region, find_region, is_too_short
from ksteer_gadgets.algorithms.pocs.calibration import (
    FEWEST_LINES,
    Calibration,
    calibration_lines,
    fold_count,
)
from ksteer_gadgets.algorithms.pocs.momentum import iterate, noise_threshold
from ksteer_gadgets.algorithms.pocs.problem import Solution
from ksteer_gadgets.algorithms.pocs.projections import norm
from ksteer_gadgets.algorithms.scan_statistics import combine_coils, estimate_noise_std

PUBLISHED_ITERATIONS = 10
_MOST_PUBLISHED_ITERATIONS = 10_000
_ROUNDING = 1e-6
"""Of the reference's largest sample: a smaller change is an artefact of single precision."""
_TRIAL_DAMPING = 1e-2
_CONTRADICTION_SHARE = 0.01
_MARGIN_PX = 4
_MAPS_ERROR = 1e-6
"""The damping that the error of estimated sensitivities calls for."""
_DAMPING_GAIN = 50
"""The fit is repeated, so each pass must be damped more than a single one."""
_LAST_THRESHOLD = 0.025
_FIRST_THRESHOLD = 0.2
_EDGE_ITERATIONS = 60


def lfgp(
    kspace: np.ndarray,
    mask: np.ndarray,
    reference: np.ndarray,
    region: Region | None = None,
    *,
    noise_std: float | None = None,
    sharpen: bool = True,
) -> np.ndarray:
    """The image (y, x) of a frame that differs from the reference only within a region.

    Args:
        kspace: The frame, centred, (coil, y, x) or (y, x).
        mask: What was acquired of it, (y, x) or (y,).
        reference: Fully sampled k-space of the same shape.
        region: Found from the data if not given, and widened with a warning if the data contradicts it.
        noise_std: Of one complex sample; estimated from the data if not given.
        sharpen: Choose, of the changes that fit the data, one with few edges. Otherwise the
            result is the fixed point of the published iteration, damped against noise.
    """
    frame = _frame(kspace, mask, reference, region, noise_std)
    if not sharpen:
        return combine_coils(frame.fixed_point().coil_images)
    return combine_coils(
        frame.sharpened(reference_maps(frame.reference, np.ones_like(frame.mask))).coil_images
    )


def reference_maps(reference: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Sensitivities (coil, y, x) that carry the reference's smooth phase."""
    return Calibration(reference, mask).maps(mask.shape)[0]


def published_lfgp(
    kspace: np.ndarray,
    mask: np.ndarray,
    reference: np.ndarray,
    region: Region | None = None,
    *,
    start: str = "keyhole",
    iterations: int | None = None,
    tolerance: float | None = None,
) -> np.ndarray:
    """Fahmy's iteration from a "keyhole" or "zero-padded" start. The first arguments are those of `lfgp`.

    It stops after `iterations`, or when a step moves the region by less than `tolerance` of its norm;
    with neither, after the paper's ten.
    """
    frame = _frame(kspace, mask, reference, region, None)
    return combine_coils(frame.published(start, iterations, tolerance).coil_images)


def _frame(
    kspace: np.ndarray,
    mask: np.ndarray,
    reference: np.ndarray,
    region: Region | None,
    noise_std: float | None,
) -> "ChangedFrame":
    warn = partial(warnings.warn, stacklevel=5)
    return ChangedFrame(*checked_pair(kspace, mask, reference), region and Region(*region), noise_std, warn)


class ChangedFrame:
    """A frame, what has changed in it since the reference, and the region that holds the change."""

    def __init__(
        self,
        kspace: np.ndarray,
        mask: np.ndarray,
        reference: np.ndarray,
        region: Region | None,
        noise_std: float | None,
        warn: Callable[[str], None],
    ) -> None:
        self.kspace, self.mask, self.reference = kspace, mask, reference
        change = (kspace - reference) * mask
        rounding = _ROUNDING * float(np.abs(reference).max())
        self._scale = np.float32(max(float(root_sum_of_squares(to_image(change)).max()), rounding) or 1)
        self._change = change / self._scale
        noise = estimate_noise_std(change, mask) if noise_std is None else noise_std * 2**0.5
        self._noise_std = max(noise, rounding / mask.size**0.5) / float(self._scale)

        self._given = region
        self.region = self._choose_region(region, warn)
        """None if nothing has changed."""

    def _choose_region(self, given: Region | None, warn: Callable[[str], None]) -> Region | None:
        if given is not None:
            given.check_within(self.mask.shape)
            if not self._contradicts(given):
                return given
            # Forcing outside change into the region would amplify it many times over.
            warn("the data contradicts the region: there is change outside it")
        elif fold_count(self.mask) > 1 and calibration_lines(self.mask) < FEWEST_LINES:
            warn("regularly spaced lines cannot tell the region of change from its ghosts; set the region")
            return Region(0, self.mask.shape[0], 0, self.mask.shape[1])
        found = find_region(self._change, self.mask, self._noise_std)
        return found.joined(given) if found and given else found or given

    def _contradicts(self, region: Region) -> bool:
        """Whether a fit of plausible size leaves more of the data unexplained than noise would."""
        samples = len(self._change) * np.count_nonzero(self.mask)
        noise_energy = self._noise_std**2 * samples * (1.5 + 5 / samples**0.5)
        fit = region_fit(self._change, self.mask, region, self._noise_std)
        unexplained = norm(fit.unexplained(fit.fixed_point(_TRIAL_DAMPING))) ** 2
        if unexplained > noise_energy + _CONTRADICTION_SHARE * norm(self._change) ** 2:
            return True
        return is_too_short(region, self._change, self.mask, self._noise_std)

    @cached_property
    def _fit(self) -> RegionFit:
        assert self.region is not None
        return region_fit(self._change, self.mask, self.region, self._noise_std)

    def _coil_images(self, change: np.ndarray | None) -> np.ndarray:
        """The reference with a change in the region, holding the acquired samples exactly."""
        if change is None:
            return to_image(np.where(self.mask, self.kspace, self.reference))
        unexplained = self._fit.unexplained(change) * self._scale
        return to_image(self.reference + unexplained) + self._fit.padded(change) * self._scale

    def fixed_point(self) -> Solution:
        change = None if self.region is None else self._fit.fixed_point(self._fit.damping)
        return Solution(self._coil_images(change), 0, False)

    def sharpened(
        self, maps: np.ndarray, iterations: int | None = None, deadline_s: float | None = None
    ) -> Solution:
        """Alternate the fit with the edge prior of POCS. `maps` (coil, y, x) carry the reference's phase."""
        if self.region is None:
            return self.fixed_point()
        fit, maps = self._fit, maps[:, self.region.rows, self.region.columns]
        damping = min(1.0, _DAMPING_GAIN * max(fit.damping, _MAPS_ERROR if len(maps) > 1 else 0))
        conjugate_maps, inner = maps.conj(), (slice(_MARGIN_PX, -_MARGIN_PX),) * 2

        def project(estimate: np.ndarray) -> np.ndarray:
            # The margin shows the prior that the change ends with the region.
            projected = np.zeros_like(estimate)
            projected[inner] = (conjugate_maps * fit.project(maps * estimate[inner], damping)).sum(axis=0)
            return projected

        start = project(np.pad(np.zeros_like(maps[0]), _MARGIN_PX))
        result = iterate(
            project,
            start,
            max(_LAST_THRESHOLD, noise_threshold(self._noise_std)),
            first_threshold=_FIRST_THRESHOLD,
            iterations=iterations or _EDGE_ITERATIONS,
            deadline_s=deadline_s,
        )
        return Solution(self._coil_images(maps * result.estimate[inner]), result.iterations, result.cut_short)

    def published(
        self, start: str, iterations: int | None, tolerance: float | None, deadline_s: float | None = None
    ) -> Solution:
        region = self._given or self.region or Region(0, 0, 0, 0)
        inside = (slice(None), region.rows, region.columns)
        most = iterations or (_MOST_PUBLISHED_ITERATIONS if tolerance else PUBLISHED_ITERATIONS)
        steps = published_steps(self.kspace, self.mask, self.reference, region, start)
        images = next(steps)
        for count in range(1, most + 1):
            before, images = images[inside], next(steps)
            if count == most or (tolerance and norm(images[inside] - before) <= tolerance * norm(before)):
                break
            if deadline_s is not None and time.monotonic() >= deadline_s:
                return Solution(images, count, True)
        return Solution(images, count, False)
