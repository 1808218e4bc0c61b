"""POCS as Boiman et al. (2004) published it, with coil sensitivities as one more constraint."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ksteer_gadgets.algorithms.calibration.extrapolation import extrapolate
from ksteer_gadgets.algorithms.compute.arrays import norm
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.pocs import projections
from ksteer_gadgets.algorithms.pocs.bounds import Bounds, bounds_from_data, bounds_from_image
from ksteer_gadgets.algorithms.pocs.relaxation import Constraint, cycle
from ksteer_gadgets.algorithms.solvers.stopping import Outcome, run_steps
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
    frame: Measurement,
    maps: np.ndarray,
    *,
    decay: np.ndarray | None = None,
    names: Collection[str] = DEFAULT_PROJECTIONS,
    reference: np.ndarray | None = None,
    wiener_start: bool = False,
    quality_factor: float = 1.0,
    relax: bool = True,
    iterations: int | None = None,
    deadline_s: float | None = None,
) -> Outcome:
    """Seek a point in all the named sets by cycling through their projections; gives coil images.

    Args:
        reference: Zero-filled k-space (any coils, y, x) on any scale. A complete one gives the
            thresholds; a central block is the low-resolution scan of section 4.5.
        wiener_start: Take the Wiener estimate as the start and the centre of the reference sphere.
        quality_factor: Multiplies every threshold (section 3.6).
        relax: Tune the thresholds while iterating (section 5.2).
    """
    check_projections(names)
    if reference is not None and reference.shape[1:] != frame.shape:
        raise KsteerError(f"a reference of shape {reference.shape} is not (coil, y, x) on the data's grid")
    scan = _Scan(frame, maps, decay)
    linear = extrapolate(frame, reference, decay) if wiener_start else None
    start = scan.back_projection
    if linear is not None:
        start = scan.sense.coils.adjoint(to_image(linear.kspace / scan.scale))[0]
    available = [*_data_constraints(scan), *_prior_constraints(scan, reference)]
    if linear is not None:
        sphere = partial(projections.project_sphere, centre=start)
        available.append(Constraint("sphere", sphere, linear.expected_error / scan.scale, is_estimate=True))
    constraints = [item for name in PROJECTIONS if name in names for item in available if item.name == name]
    for constraint in constraints:
        constraint.threshold *= quality_factor

    cycles = cycle(start, constraints, relax=relax, may_stop=iterations is None) if start.any() else iter(())
    outcome = run_steps(cycles, start, iterations or _MOST_ITERATIONS, deadline_s)
    return replace(outcome, image=maps[0] * outcome.image * scan.scale)


class _Scan:
    """The frame in units of the object's brightness, with one set of maps."""

    def __init__(self, frame: Measurement, maps: np.ndarray, decay: np.ndarray | None) -> None:
        self.scale = frame.brightness or 1.0
        self.frame, self.sense = frame.scaled(1 / self.scale), Sense(frame.grid, Coils(maps[:1]))
        self.back_projection = self.sense.adjoint(self.frame.samples)[0]
        left = np.ones(frame.shape[0]) if decay is None else np.asarray(decay)
        self.response = (frame.grid.weights * left[frame.grid.lines, None]).astype(np.float32)
        """P of the paper: the part of the signal that was left at each sample."""


def _data_constraints(scan: _Scan) -> list[Constraint]:
    """The exact data constraint, and bounded MSE on the low and the high band, each at its noise level."""
    frame, sense = scan.frame, scan.sense

    def bounded(name: str, response: np.ndarray, noise_std: float) -> Constraint:
        def project(image: np.ndarray, bound: float) -> np.ndarray:
            samples = sense.forward(image[None])
            projected = projections.project_bounded_mse(samples, frame.samples, response, bound)
            return image if projected is samples else image + sense.adjoint(projected - samples)[0]

        return Constraint(name, project, noise_std * (len(frame.samples) * np.count_nonzero(response)) ** 0.5)

    low = np.abs(frame.grid.lines[:, None] - frame.shape[0] // 2) <= _LOW_BAND_CYCLES_PER_PX * frame.shape[0]
    bands = (bounded("mse", scan.response * band, frame.noise_std) for band in (low, ~low))
    return [bounded("data", scan.response, 0.0), *bands]


def _prior_constraints(scan: _Scan, reference: np.ndarray | None) -> list[Constraint]:
    bounds, constraints = None, []
    if reference is not None and reference.any():
        region = np.abs(reference).max(axis=0) > 0
        image, misfit = _fit_reference(scan, reference, region)
        if region.mean() > 0.9:
            bounds = bounds_from_image(image, scan.frame.noise_std)
        elif image.any():
            constraints.append(_low_resolution_constraint(to_kspace(image), region, misfit))
    if bounds is None:
        bounds = bounds_from_data(scan.frame, scan.back_projection.real)
    return [*constraints, *_bounded_constraints(bounds)]


def _fit_reference(scan: _Scan, reference: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, float]:
    """Its magnitude with the data's norm, and its relative distance from the data where both have samples."""
    image = root_sum_of_squares(to_image(reference / np.abs(reference).max()))
    both = region[scan.frame.grid.lines]
    predicted, acquired = (
        (scan.sense.forward(image[None]) * scan.response)[:, both],
        scan.frame.samples[:, both],
    )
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
    lorentzian = partial(projections.project_lorentzian, width=bounds.lorentzian_width)
    return [
        Constraint("smoothness", projections.project_smoothness, bounds.smoothness, is_estimate=True),
        Constraint("lorentzian", lorentzian, bounds.lorentzian_cost, is_estimate=True),
        Constraint("energy", projections.project_sphere, bounds.energy, is_estimate=True),
        Constraint("support", lambda x, _: projections.project_support(x, bounds.support)),
        Constraint("real", lambda x, _: projections.project_real(x)),
        Constraint("non-negative", lambda x, _: projections.project_non_negative(x)),
    ]
