"""POCS as Boiman et al. (2004) published it, with coil sensitivities as one more constraint."""

import time
from collections.abc import Collection

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.pocs import projections
from ksteer_gadgets.algorithms.pocs.bounds import Bounds, bounds_from_data, bounds_from_image
from ksteer_gadgets.algorithms.pocs.problem import Problem, Solution
from ksteer_gadgets.algorithms.pocs.projections import norm
from ksteer_gadgets.algorithms.pocs.relaxation import Constraint, cycle
from ksteer_gadgets.errors import KsteerError

PROJECTIONS = (
    "low-resolution",
    "sphere",
    "smoothness",
    "lorentzian",
    "data",
    "mse",
    "energy",
    "support",
    "real",
    "non-negative",
)
"""In the order of the cycle. `data` is exact; `mse` is its bounded form."""
DEFAULT_PROJECTIONS = tuple(name for name in PROJECTIONS if name != "data")

_LOW_BAND_CYCLES_PER_PX = 0.06
_MOST_ITERATIONS = 60


def check_projections(names: Collection[str]) -> None:
    if unknown := sorted(set(names) - set(PROJECTIONS)):
        raise KsteerError(f"unknown projection {unknown[0][:40]!r}; they are {', '.join(PROJECTIONS)}")
    if not {"data", "mse"} & set(names):
        raise KsteerError("the projections must include data or mse")


def solve_published(
    problem: Problem,
    *,
    names: Collection[str] = DEFAULT_PROJECTIONS,
    reference: np.ndarray | None = None,
    wiener_start: bool = False,
    quality_factor: float = 1.0,
    relax: bool = True,
    iterations: int | None = None,
    deadline_s: float | None = None,
) -> Solution:
    """Cycle through the named projections.

    Args:
        reference: Zero-filled k-space (any coils, y, x) on any scale. A complete one gives the
            thresholds; a central block is the low-resolution scan of section 4.5.
        wiener_start: Take the Wiener estimate as the start and the centre of the reference sphere.
        quality_factor: Multiplies every threshold (section 3.6).
        relax: Tune the thresholds while iterating (section 5.2).
    """
    check_projections(names)
    if reference is not None and reference.shape[1:] != problem.mask.shape:
        raise KsteerError(f"a reference of shape {reference.shape} is not (coil, y, x) on the data's grid")
    scan = _Scan(problem)
    linear = problem.extrapolated(reference) if wiener_start else None
    start = scan.combine(scan.kspace if linear is None else linear.kspace / scan.scale)
    available = [*_data_constraints(scan), *_prior_constraints(scan, reference)]
    if linear is not None:
        radius = linear.expected_error / problem.scale
        available.append(
            Constraint(
                "sphere", lambda x, r: projections.project_sphere(x, start, r), radius, is_estimate=True
            )
        )
    constraints = [item for name in PROJECTIONS if name in names for item in available if item.name == name]
    for constraint in constraints:
        constraint.threshold *= quality_factor

    image, count, cut_short = start, 0, False
    cycles = cycle(start, constraints, relax=relax)
    while count < (iterations or _MOST_ITERATIONS) and not cut_short and start.any():
        image, settled = next(cycles)
        count += 1
        if count == iterations or (settled and iterations is None):
            break
        cut_short = deadline_s is not None and time.monotonic() >= deadline_s
    return Solution(scan.maps * image * scan.scale, count, cut_short)


class _Scan:
    """The problem in units of the object's brightness, with one set of maps."""

    def __init__(self, problem: Problem) -> None:
        self.scale = np.float32(problem.scale)
        self.kspace, self.noise_std = problem.kspace / self.scale, problem.noise_std / problem.scale
        self.mask, self.maps = problem.mask, problem.maps[0]
        decay = 1 if problem.decay is None else problem.decay[:, None]
        self.response = (problem.mask * decay).astype(np.float32)

    def expand(self, image: np.ndarray) -> np.ndarray:
        return to_kspace(self.maps * image)

    def combine(self, kspace: np.ndarray) -> np.ndarray:
        return (self.maps.conj() * to_image(kspace)).sum(axis=0)


def _data_constraints(scan: _Scan) -> list[Constraint]:
    """The exact data constraint, and bounded MSE on the low and the high band, each at its noise level."""

    def exact(image: np.ndarray, _: float) -> np.ndarray:
        acquired = scan.kspace / np.where(scan.mask, scan.response, 1)
        return scan.combine(projections.project_data(scan.expand(image), acquired, scan.mask))

    def bounded(band: np.ndarray) -> Constraint:
        response = scan.response * band[:, None]

        def project(image: np.ndarray, bound: float) -> np.ndarray:
            kspace = scan.expand(image)
            projected = projections.project_bounded_mse(kspace, scan.kspace, response, bound)
            return image if projected is kspace else scan.combine(projected)

        return Constraint(
            "mse", project, scan.noise_std * (len(scan.maps) * np.count_nonzero(response)) ** 0.5
        )

    rows = len(scan.mask)
    low = np.abs(np.arange(rows) - rows // 2) <= _LOW_BAND_CYCLES_PER_PX * rows
    return [Constraint("data", exact), bounded(low), bounded(~low)]


def _prior_constraints(scan: _Scan, reference: np.ndarray | None) -> list[Constraint]:
    bounds, constraints = None, []
    if reference is not None and reference.any():
        region = np.abs(reference).max(axis=0) > 0
        image, misfit = _fit_reference(scan, reference, region)
        if region.mean() > 0.9:
            bounds = bounds_from_image(image, scan.noise_std)
        elif image.any():
            constraints.append(_low_resolution_constraint(to_kspace(image), region, misfit))
    if bounds is None:
        zero_filled = scan.combine(scan.kspace).real
        bounds = bounds_from_data(scan.kspace, scan.mask, zero_filled, scan.noise_std)
    return [*constraints, *_bounded_constraints(bounds)]


def _fit_reference(scan: _Scan, reference: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, float]:
    """Its magnitude with the data's norm, and its relative distance from the data where both have samples."""
    image = root_sum_of_squares(to_image(reference / np.abs(reference).max()))
    predicted, acquired = (scan.expand(image) * scan.response)[:, region], scan.kspace[:, region]
    gain = norm(acquired) / (norm(predicted) or np.inf)
    return image * gain, norm(gain * predicted - acquired) / (norm(acquired) or 1)


def _low_resolution_constraint(kspace: np.ndarray, region: np.ndarray, misfit: float) -> Constraint:
    response = region.astype(np.float32)
    return Constraint(
        "low-resolution",
        lambda x, bound: to_image(projections.project_bounded_mse(to_kspace(x), kspace, response, bound)),
        misfit * norm(kspace[region]),
        is_estimate=True,
    )


def _bounded_constraints(bounds: Bounds) -> list[Constraint]:
    return [
        Constraint(
            "smoothness",
            lambda x, bound: to_image(projections.project_smoothness(to_kspace(x), bound)),
            bounds.smoothness,
            is_estimate=True,
        ),
        Constraint(
            "lorentzian",
            lambda x, bound: projections.project_lorentzian(x, bounds.lorentzian_width, bound),
            bounds.lorentzian_cost,
            is_estimate=True,
        ),
        Constraint("energy", projections.project_energy, bounds.energy, is_estimate=True),
        Constraint("support", lambda x, _: projections.project_support(x, bounds.support)),
        Constraint("real", lambda x, _: projections.project_real(x)),
        Constraint("non-negative", lambda x, _: projections.project_non_negative(x)),
    ]
