"""The planners must measurably help, with a reference unlike the object in contrast, noise and phase."""

import functools

import numpy as np
import pytest

from benchmarks import planning_cases as cases
from ksteer_gadgets.algorithms.metrics import relative_error

brains = functools.cache(cases.brains)


@pytest.fixture(params=["head, 4 coils", "T2 brain, 4 coils", "sagittal brain, 1 coil", "T1 brain, 1 coil"])
def brain(request):
    if request.param not in brains():
        pytest.skip("this slice is in the public data folder (set KSTEER_DATA)")
    return brains()[request.param]


def test_stripes_are_recovered_from_15_percent_of_the_lines(brain):
    case = cases.striped_case(brain)

    def correlation(lines):
        return cases.stripe_correlation(cases.scan_lines(case.coil_images, lines), case.pattern)

    assert correlation(cases.planned_lines(case, 38)) >= 0.85
    assert correlation(cases.scouted_lines(case, 38)) >= 0.85
    assert correlation(cases.planned_lines(case, 38, "central")) < 0.3


def test_on_plain_slices_the_plan_is_no_worse_than_fixed_lines(brain):
    case = cases.make_case(brain)

    def error(*method):
        return relative_error(cases.scan_lines(brain, cases.planned_lines(case, 64, *method)), case.truth)

    assert error() <= min(error("central"), np.median([error("random", seed) for seed in range(3)]))


def error_of_angles(case, angles):
    return relative_error(cases.scan_angles(case.coil_images, angles), case.truth)


def test_planned_angles_beat_uniform_ones_on_a_grating():
    case = cases.bare_grating_case()
    uniform = error_of_angles(case, np.arange(48) * np.pi / 48)
    assert error_of_angles(case, cases.planned_angles(case, 48)) <= 0.75 * uniform
    assert error_of_angles(case, cases.scouted_angles(case, 48)) <= 0.75 * uniform


def test_planned_angles_cost_nothing_on_brains(brain):
    case = cases.make_case(brain)
    uniform = error_of_angles(case, cases.planned_angles(case, 48, "uniform"))
    assert error_of_angles(case, cases.planned_angles(case, 48)) <= 1.02 * uniform
