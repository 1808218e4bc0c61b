"""From k-space to an image: calibration, then one of the two algorithms."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import (
    FEWEST_LINES,
    SCANT_LINES,
    Calibration,
    sampling_doubt,
)
from ksteer_gadgets.algorithms.calibration.low_resolution import absorb_phase
from ksteer_gadgets.algorithms.calibration.sensitivities import calibration_of
from ksteer_gadgets.algorithms.compute.arrays import unit_phase
from ksteer_gadgets.algorithms.data.compression import combine_coils
from ksteer_gadgets.algorithms.data.measurement import Measurement, checked_scan
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.pocs.accelerated import solve_accelerated
from ksteer_gadgets.algorithms.pocs.published import DEFAULT_PROJECTIONS, solve_published
from ksteer_gadgets.algorithms.priors import Prior
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.algorithms.trajectories.coverage import fold_count
from ksteer_gadgets.errors import KsteerError, naming_nearest

_RECALIBRATION_LINES = 16

Solver = Callable[[Measurement, np.ndarray], Outcome]
"""From a frame and its maps to coil images."""


@naming_nearest
def pocs(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    calibration: np.ndarray | None = None,
    noise_std: float | None = None,
    decay: np.ndarray | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    sensitivities: np.ndarray | None = None,
    prior: Prior | None = None,
) -> np.ndarray:
    """The complex64 image that minimises |M F S x - y|² + λ R(x), for undersampled Cartesian k-space y.

    Args:
        kspace: Centred, (coil, y, x) or (y, x); or a volume ([coil,] z, y, x).
        mask: What was acquired, (y, x) or (y,); for a volume, (z, y, x).
        calibration: Separately acquired reference lines, zero-filled like `kspace`.
        noise_std: Of one complex sample; estimated from the data if not given.
        decay: (y,): the part of the signal that was left when each line was read.
        strength: Multiplies the shrinkage threshold.
        iterations: An exact count, in place of stopping on convergence.
        sensitivities: S, as ([set,] coil, *spatial), in place of ESPIRiT's.
        prior: In place of the edge prior R.
    """
    solver = partial(solve_accelerated, decay=decay, prior=prior, strength=strength, iterations=iterations)
    return _image(solver, Measurement.on_grid(kspace, mask, calibration).knowing(noise_std, sensitivities))


@naming_nearest
def published_pocs(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    calibration: np.ndarray | None = None,
    noise_std: float | None = None,
    decay: np.ndarray | None = None,
    reference: np.ndarray | None = None,
    projections: Collection[str] = DEFAULT_PROJECTIONS,
    wiener_start: bool = False,
    quality_factor: float = 1.0,
    relax: bool = True,
    iterations: int | None = None,
) -> np.ndarray:
    """Reconstruct with the paper's cycle of projections. The first arguments are those of `pocs`.

    Args:
        reference: Zero-filled k-space (any coils, y, x) of a reference scan, on any scale.
        projections: The names of those to apply.
        wiener_start: Start from the Wiener estimate, which is also the centre of the reference sphere.
        quality_factor: Multiplies every threshold.
        relax: Tune the uncertain thresholds while iterating.
    """
    solver = partial(
        solve_published,
        decay=decay,
        names=projections,
        reference=reference,
        wiener_start=wiener_start,
        quality_factor=quality_factor,
        relax=relax,
        iterations=iterations,
    )
    return _image(solver, Measurement.on_grid(*checked_scan(kspace, mask), calibration).knowing(noise_std))


def _image(solver: Solver, frame: Measurement) -> np.ndarray:
    chosen = calibration_of(frame)
    if frame.sensitivities is None:
        return combine_coils(
            calibrate_and_solve(solver, frame, chosen, partial(warnings.warn, stacklevel=5)).image
        )
    maps = frame.unshaded(frame.sensitivities)
    phased = absorb_phase(maps.copy(), chosen.kspace) if chosen.line_count >= FEWEST_LINES else maps
    coil_images = solver(frame, phased).image
    return frame.unshaded(root_sum_of_squares(coil_images) * unit_phase(Coils(maps).adjoint(coil_images)[0]))


def calibrate_and_solve(
    solver: Solver,
    frame: Measurement,
    calibration: Calibration,
    warn: Callable[[str], None],
    maps: np.ndarray | None = None,
) -> Outcome:
    """Run `solver`, or refuse a scan that it could only alias. `maps` are the calibration's, if known."""
    mask, coil_count, line_count = frame.grid.mask, len(frame.samples), calibration.line_count
    is_uncalibrated = coil_count > 1 and line_count < FEWEST_LINES
    if is_uncalibrated and (folds := fold_count(mask)) > 1:
        raise KsteerError(
            f"regular undersampling by {folds} cannot be unfolded without calibration lines: "
            f"at least {FEWEST_LINES} adjacent lines are needed at the centre of k-space"
        )
    if doubt := sampling_doubt(mask, coil_count, line_count):
        warn(doubt)

    if is_uncalibrated:
        uniform, frame = np.ones((1, 1, *mask.shape), np.complex64), frame.knowing(frame.noise_std)
        parts = [solver(replace(frame, samples=coil[None]), uniform) for coil in frame.samples]
        images, counts = np.concatenate([part.image for part in parts]), [part.iterations for part in parts]
        return Outcome(images, max(counts), any(part.cut_short for part in parts))

    outcome = solver(frame, calibration.maps(mask.shape) if maps is None else maps)
    if coil_count > 1 and line_count < SCANT_LINES and not outcome.cut_short:
        block = (*[_RECALIBRATION_LINES] * (mask.ndim - 1), mask.shape[-1])
        centre = resize_centred(to_kspace(outcome.image, range(-mask.ndim, 0)), block)
        second = solver(frame, Calibration(resize_centred(centre, mask.shape)).maps(mask.shape))
        return replace(outcome, cut_short=True) if second.cut_short else second
    return outcome
