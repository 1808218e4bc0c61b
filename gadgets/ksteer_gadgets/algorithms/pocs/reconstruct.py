"""From k-space to an image: calibration, then one of the two algorithms."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.pocs.accelerated import solve_accelerated
from ksteer_gadgets.algorithms.pocs.calibration import (
    FEWEST_LINES,
    SCANT_LINES,
    Calibration,
    best_calibration,
    fold_count,
    sampling_doubt,
)
from ksteer_gadgets.algorithms.pocs.problem import Problem, Solution
from ksteer_gadgets.algorithms.pocs.published import DEFAULT_PROJECTIONS, solve_published
from ksteer_gadgets.algorithms.scan_statistics import checked_scan, combine_coils, estimate_noise_std
from ksteer_gadgets.errors import KsteerError

_RECALIBRATION_LINES = 16


def pocs(
    kspace: np.ndarray,
    mask: np.ndarray,
    *,
    calibration: np.ndarray | None = None,
    noise_std: float | None = None,
    decay: np.ndarray | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
) -> np.ndarray:
    """Reconstruct undersampled Cartesian k-space with the default algorithm; complex64 (y, x).

    Args:
        kspace: Centred, (coil, y, x) or (y, x).
        mask: What was acquired, (y, x) or (y,).
        calibration: Separately acquired reference lines, zero-filled like `kspace`.
        noise_std: Of one complex sample; estimated from the data if not given.
        decay: (y,): the part of the signal that was left when each line was read.
        strength: Multiplies the shrinkage threshold.
        iterations: An exact count, in place of stopping when the image settles.
    """
    solver = partial(solve_accelerated, strength=strength, iterations=iterations)
    return _image(solver, kspace, mask, calibration, noise_std, decay)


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
        names=projections,
        reference=reference,
        wiener_start=wiener_start,
        quality_factor=quality_factor,
        relax=relax,
        iterations=iterations,
    )
    return _image(solver, kspace, mask, calibration, noise_std, decay)


def _image(
    solver: Callable[[Problem], Solution],
    kspace: np.ndarray,
    mask: np.ndarray,
    calibration: np.ndarray | None,
    noise_std: float | None,
    decay: np.ndarray | None,
) -> np.ndarray:
    kspace, mask = checked_scan(kspace, mask)
    if calibration is not None and np.shape(calibration)[:-2] != kspace.shape[:1]:
        raise KsteerError(f"calibration of shape {np.shape(calibration)} does not fit {len(kspace)} coils")
    separate = None if calibration is None else Calibration(np.asarray(calibration, np.complex64))
    chosen = best_calibration(Calibration(kspace, mask), separate)
    warn = partial(warnings.warn, stacklevel=4)
    solution = calibrate_and_solve(solver, kspace, mask, chosen, warn, noise_std=noise_std, decay=decay)
    return combine_coils(solution.coil_images)


def calibrate_and_solve(
    solver: Callable[[Problem], Solution],
    kspace: np.ndarray,
    mask: np.ndarray,
    calibration: Calibration,
    warn: Callable[[str], None],
    *,
    maps: np.ndarray | None = None,
    noise_std: float | None = None,
    decay: np.ndarray | None = None,
) -> Solution:
    """Run `solver`, or refuse a scan that it could only alias. `maps` are the calibration's, if known."""
    coil_count, line_count = len(kspace), calibration.line_count
    is_uncalibrated = coil_count > 1 and line_count < FEWEST_LINES
    if is_uncalibrated and (folds := fold_count(mask)) > 1:
        raise KsteerError(
            f"regular undersampling by {folds} cannot be unfolded without calibration lines: "
            f"at least {FEWEST_LINES} adjacent lines are needed at the centre of k-space"
        )
    if doubt := sampling_doubt(mask, coil_count, line_count):
        warn(doubt)
    noise_std = estimate_noise_std(kspace, mask) if noise_std is None else noise_std
    decay = None if decay is None else np.asarray(decay, np.float32)

    if is_uncalibrated:
        uniform = np.ones((1, 1, *mask.shape), np.complex64)
        images, counts, cuts = zip(
            *(solver(Problem(coil[None], mask, uniform, noise_std, decay)) for coil in kspace), strict=True
        )
        return Solution(np.concatenate(images), max(counts), any(cuts))

    problem = Problem(kspace, mask, calibration.maps(mask.shape) if maps is None else maps, noise_std, decay)
    solution = solver(problem)
    if coil_count > 1 and line_count < SCANT_LINES and not solution.cut_short:
        centre = resize_centred(to_kspace(solution.coil_images), (_RECALIBRATION_LINES, mask.shape[1]))
        wider = Calibration(resize_centred(centre, mask.shape))
        second = solver(replace(problem, maps=wider.maps(mask.shape)))
        return solution._replace(cut_short=True) if second.cut_short else second
    return solution
