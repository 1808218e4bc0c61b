"""Local-field extrapolation of one frame against its reference.

The change d minimises |A S d - y|² + λ R(d) within a region, for the changed samples y and the edge prior R.
The misfit is weighed by (A Aᴴ + damping)⁻¹, so that one step is a whole damped fit.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import FEWEST_LINES, Calibration, calibration_lines
from ksteer_gadgets.algorithms.compute.arrays import norm
from ksteer_gadgets.algorithms.data.compression import combine_coils
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.local_field.fit import RegionFit, region_fit
from ksteer_gadgets.algorithms.local_field.published import checked_pair, published_steps
from ksteer_gadgets.algorithms.local_field.region import Region, find_region, is_too_short
from ksteer_gadgets.algorithms.priors.edges import Edges
from ksteer_gadgets.algorithms.solvers.descent import Inertia
from ksteer_gadgets.algorithms.solvers.projections import project_and_shrink
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps
from ksteer_gadgets.algorithms.trajectories.coverage import fold_count
from ksteer_gadgets.errors import naming_nearest

PUBLISHED_ITERATIONS = 10
_MOST_PUBLISHED_ITERATIONS = 10_000
_ROUNDING = 1e-6
"""Of the reference's largest sample: a smaller change is an artefact of single precision."""
_TRIAL_DAMPING = 1e-2
_CONTRADICTION_SHARE = 0.01
"""The share of the change's energy, beyond noise, that a given region may leave unexplained."""
_MARGIN_PX = 4
_MAPS_ERROR = 1e-6
"""The damping that the error of estimated sensitivities calls for."""
_DAMPING_GAIN = 50
"""The fit is repeated, so each pass must be damped more than a single one."""
_FIRST_THRESHOLD, _LAST_THRESHOLD = 0.2, 0.02
_INERTIA = Inertia(0.8, 0.8)
"""Each step fits the data almost exactly, so longer ones would only overshoot."""
_EDGE_ITERATIONS = 60

_warn = partial(warnings.warn, stacklevel=5)


@naming_nearest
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
    frame = ChangedFrame(*checked_pair(kspace, mask, reference), region and Region(*region), noise_std, _warn)
    if not sharpen:
        return combine_coils(frame.fixed_point().image)
    return combine_coils(frame.sharpened(reference_maps(frame.reference, np.ones_like(frame.mask))).image)


def reference_maps(reference: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Sensitivities (coil, y, x) that carry the reference's smooth phase."""
    return Calibration(reference, mask).maps(mask.shape)[0]


@naming_nearest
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
    frame = ChangedFrame(*checked_pair(kspace, mask, reference), region and Region(*region), None, _warn)
    return combine_coils(frame.published(start, iterations, tolerance).image)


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
        measured = Measurement.on_grid(kspace - reference, mask)
        rounding = _ROUNDING * float(np.abs(reference).max())
        self._scale = np.float32(max(float(root_sum_of_squares(measured.coil_images).max()), rounding) or 1)
        noise = measured.noise_std if noise_std is None else noise_std * 2**0.5
        self._change = measured.knowing(max(noise, rounding / mask.size**0.5)).scaled(1 / float(self._scale))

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
        found = find_region(self._change)
        return found.joined(given) if found and given else found or given

    def _contradicts(self, region: Region) -> bool:
        """Whether a fit of plausible size leaves more of the data unexplained than noise would."""
        samples = len(self._change.samples) * np.count_nonzero(self.mask)
        noise_energy = self._change.noise_std**2 * samples * (1.5 + 5 / samples**0.5)
        fit = region_fit(self._change, region)
        unexplained = norm(fit.unexplained(fit.fixed_point(_TRIAL_DAMPING))) ** 2
        if unexplained > noise_energy + _CONTRADICTION_SHARE * norm(self._change.samples) ** 2:
            return True
        return is_too_short(region, self._change)

    @cached_property
    def _fit(self) -> RegionFit:
        assert self.region is not None
        return region_fit(self._change, self.region)

    def _coil_images(self, change: np.ndarray | None) -> np.ndarray:
        """The reference with a change in the region, holding the acquired samples exactly."""
        if change is None:
            return to_image(np.where(self.mask, self.kspace, self.reference))
        unexplained = self._fit.unexplained(change) * self._scale
        return to_image(self.reference + unexplained) + self._fit.padded(change) * self._scale

    def fixed_point(self) -> Outcome:
        change = None if self.region is None else self._fit.fixed_point(self._fit.damping)
        return Outcome(self._coil_images(change))

    def sharpened(
        self, maps: np.ndarray, iterations: int | None = None, deadline_s: float | None = None
    ) -> Outcome:
        """Alternate the fit with the edge prior of POCS. `maps` (coil, y, x) carry the reference's phase."""
        if self.region is None:
            return self.fixed_point()
        fit, maps = self._fit, maps[:, self.region.rows, self.region.columns]
        damping = min(1.0, _DAMPING_GAIN * max(fit.damping, _MAPS_ERROR if len(maps) > 1 else 0))
        conjugate_maps, inner = maps.conj(), np.s_[0, _MARGIN_PX:-_MARGIN_PX, _MARGIN_PX:-_MARGIN_PX]

        def normal(estimate: np.ndarray) -> np.ndarray:
            # Treat a margin around the region as measured zeros, so the prior sees the change's edges.
            product = estimate.copy()
            product[inner] = (conjugate_maps * fit.resolved(maps * estimate[inner], damping)).sum(axis=0)
            return product

        target = np.pad((conjugate_maps * fit.fixed_point(damping)).sum(axis=0), _MARGIN_PX)[None]
        thresholds = _FIRST_THRESHOLD, max(_LAST_THRESHOLD, Edges.last_threshold(self._change.noise_std))
        count = iterations or _EDGE_ITERATIONS
        outcome = project_and_shrink(normal, target, target, Edges(), thresholds, count, deadline_s, _INERTIA)
        return replace(outcome, image=self._coil_images(maps * outcome.image[inner]))

    def published(
        self, start: str, iterations: int | None, tolerance: float | None, deadline_s: float | None = None
    ) -> Outcome:
        region = self._given or self.region or Region(0, 0, 0, 0)
        inside = (slice(None), region.rows, region.columns)
        most = iterations or (_MOST_PUBLISHED_ITERATIONS if tolerance else PUBLISHED_ITERATIONS)
        steps = published_steps(self.kspace, self.mask, self.reference, region, start)

        def until_converged(before: np.ndarray) -> Iterator[np.ndarray]:
            for images in steps:
                yield images
                if tolerance and norm(images[inside] - before[inside]) <= tolerance * norm(before[inside]):
                    return
                before = images

        return run_steps(until_converged(first := next(steps)), first, most, deadline_s)
