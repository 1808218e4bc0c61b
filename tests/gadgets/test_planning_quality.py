"""The planners must measurably help, with a reference unlike the object in contrast, noise and phase."""

import functools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from benchmarks import never_worse
from benchmarks import planning_cases as cases
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_sequences.phantoms import coil_sensitivities, head_slice
from tests.support import public_data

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
    assert error_of_angles(case, cases.planned_angles(case, 48)) <= 1.02 * uniform < 0.15


@pytest.mark.parametrize("coils", [1, 4])
def test_a_rough_phase_leaves_no_dark_holes_and_the_stripes_are_still_found(coils):
    """As at TE 20 ms: B0 moves each region's echo to another line."""
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    phase_rad = 2 * np.pi * 0.02 * 120 * (np.exp(-((y + 0.4) ** 2 + x**2) / 0.05) - 0.7 * x * y)
    case = cases.striped_case(head_slice() * coil_sensitivities(coils, (256, 256)))
    case.coil_images = case.coil_images * np.exp(1j * phase_rad).astype(np.complex64)
    planned, central = (
        cases.scan_lines(case.coil_images, lines)
        for lines in (cases.scouted_lines(case, 64), cases.planned_lines(case, 64, "central"))
    )
    assert relative_error(planned, case.truth) < 1.05 * relative_error(central, case.truth)
    assert cases.stripe_correlation(planned, case.pattern) > 0.8
    blurred, true = (gaussian_filter(image, 2) for image in (planned, case.truth))
    assert np.count_nonzero((blurred < 0.85 * true) & (true > 0.2)) < 30


@pytest.mark.parametrize("name", ["liver_dome_1ch", "cspine_1ch"])
def test_a_body_slices_own_phase_is_not_trusted(name):
    kspace = np.load(public_data(f"data/arrays/cart_{name}.npz"))["kspace"][1]
    assert max(never_worse.ratios(kspace, 3)[1:3]) < 1.05
