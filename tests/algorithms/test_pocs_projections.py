from itertools import islice

import numpy as np
import pytest

from ksteer_gadgets.algorithms.pocs import projections as sets
from ksteer_gadgets.algorithms.pocs.relaxation import Constraint, cycle
from tests.support import assert_adjoint, random_complex

SHAPE = (13, 10)
MASK = np.random.default_rng(0).random(SHAPE) < 0.4
RESPONSE = (MASK * np.exp(-np.arange(13) / 6)[:, None]).astype(np.float32)
DATA = random_complex(SHAPE, 7) * MASK
norm = sets.norm

# Each projection, and how far a point is from obeying its set.
CONVEX = {
    "data": (
        lambda x: sets.project_bounded_mse(x, DATA, np.float32(MASK), 0),
        lambda x: norm(x * MASK - DATA),
    ),
    "support": (lambda x: sets.project_support(x, MASK), lambda x: norm(x[~MASK])),
    "real": (sets.project_real, lambda x: norm(x.imag)),
    "non-negative": (sets.project_non_negative, lambda x: -x.real.min()),
    "sphere": (lambda x: sets.project_sphere(x, 3, DATA), lambda x: norm(x - DATA) - 3),
    "energy": (lambda x: sets.project_sphere(x, 3), lambda x: norm(x) - 3),
    "mse": (
        lambda x: sets.project_bounded_mse(x, DATA, RESPONSE, 2),
        lambda x: norm(RESPONSE * x - DATA) - 2,
    ),
    "smoothness": (
        lambda x: sets.project_smoothness(x, 5),
        lambda x: norm(sets.differences(x)) - 5,
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_projection_gives_the_nearest_point_of_its_set(name):
    project, violation = CONVEX[name]
    point = random_complex(SHAPE, 1)
    nearest = project(point)
    assert violation(point) > 1
    assert abs(violation(nearest)) < 1e-3
    assert nearest.dtype == np.complex64
    assert np.array_equal(point, random_complex(SHAPE, 1))
    assert np.allclose(project(nearest), nearest, atol=1e-4)
    for seed in range(2, 12):
        # No direction within the set leads nearer.
        member = project(nearest + 0.05 * random_complex(SHAPE, seed))
        assert np.vdot(point - nearest, member - nearest).real < 2e-3


def test_a_bound_of_zero_undoes_the_decay_in_every_coil():
    data = random_complex((3, *SHAPE)) * MASK
    projected = sets.project_bounded_mse(np.zeros_like(data), data, RESPONSE, 0)
    assert np.allclose(projected * RESPONSE, data, atol=1e-4)


def test_the_lorentzian_projection_removes_noise_and_keeps_an_edge():
    step = np.outer(np.arange(31) > 15, np.ones(24)).astype(np.complex64)
    noisy = step + 0.03 * random_complex(step.shape)
    bound = 0.4 * sets.lorentzian_cost(noisy, 0.1)
    projected = sets.project_lorentzian(noisy, bound, 0.1)
    assert sets.lorentzian_cost(projected, 0.1) == pytest.approx(bound, rel=0.01)
    assert norm(projected - step) < 0.5 * norm(noisy - step)
    assert (projected[16] - projected[15]).real.mean() > 0.95
    assert sets.project_lorentzian(step, bound, 0.1) is step


def tuned_factor(radius):
    """Of a ball around the origin, against a line of points at a distance of 1."""
    ball = Constraint("ball", sets.project_sphere, radius, is_estimate=True)
    line = Constraint("line", lambda x, _: np.array([1, x[1]]))
    assert len(list(islice(cycle(np.zeros(2), [ball, line], relax=True), 100))) < 100
    return ball.factor


def test_thresholds_are_relaxed_when_sets_do_not_meet_and_tightened_when_idle():
    assert 1 <= 0.5 * tuned_factor(0.5) < 1.11
    assert 0.99 <= 1.6 * tuned_factor(1.6) < 1.06


def test_adjoints():
    assert_adjoint(sets.differences, sets.differences_adjoint, SHAPE)
