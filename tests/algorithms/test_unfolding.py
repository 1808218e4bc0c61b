"""Plans follow what the coils, and empty rows, can unfold."""

import numpy as np
import pytest

from benchmarks import never_worse
from benchmarks.loop_cases import under_loops
from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest, plan_lines
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.algorithms.planners.unfolding import Unfolding
from ksteer_sequences.phantoms import head_slice, smooth_phase

HEAD = head_slice((96, 96)) * smooth_phase((96, 96))


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_views_count_only_the_profiles_that_differ_along_y(scale):
    waves = np.exp(2j * np.pi * np.outer(np.arange(3), np.arange(48)) / 48) * np.ones((48, 1, 1))
    along_y, along_x = (to_kspace(waves.transpose(axes)) * scale for axes in ((1, 2, 0), (1, 0, 2)))
    assert Unfolding.seen_in(along_y)[1:] == pytest.approx((3, 1), abs=0.01)
    assert Unfolding.seen_in(along_x)[1:] == pytest.approx((1, 1), abs=0.01)
    assert Unfolding.seen_in(0 * along_x) is None


def test_fill_is_the_share_of_the_rows_that_hold_the_object():
    slab = resize_centred(np.ones((1, 48, 96)), (96, 96))
    assert Unfolding.seen_in(to_kspace(slab)).fill == pytest.approx(0.5, abs=0.06)


def test_many_coils_get_even_gaps_and_one_coil_a_solid_centre():
    typical, request = LineStatistics.typical(96, 0), LineRequest.within(96, 32)
    one, many = (plan_lines(typical, request, coils=coils) for coils in (1, 16))
    assert set(range(41, 56)) <= set(one) and np.ptp(one) < 70
    assert np.diff(many).max() <= 6 and np.ptp(many) > 88


def test_a_magnitude_reference_takes_its_coils_from_their_number():
    statistics, request = LineStatistics.from_kspace(to_kspace(np.abs(HEAD)), 0), LineRequest.within(96, 32)
    one, many = (np.abs(plan_lines(statistics, request, coils=coils) - 48).mean() for coils in (1, 16))
    assert many > 1.3 * one


@pytest.mark.filterwarnings("ignore:.*cannot unfold")
@pytest.mark.parametrize(("coils", "rows"), [(4, 96), (16, 96), (32, 96), (1, 192), (8, 192)])
def test_the_plan_is_as_good_as_the_best_fixed_lines(coils, rows):
    """With 192 rows, half of the field of view is empty."""
    kspace = under_loops(resize_centred(HEAD, (rows, 96)), coils, 150)
    _, from_reference, from_scout, _, blind = never_worse.ratios(kspace, 3)
    assert max(from_reference, from_scout, blind if coils > 1 else 0) <= 1.05
