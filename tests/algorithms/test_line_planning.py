import itertools
import time
from dataclasses import replace

import numpy as np
import pytest

from ksteer_gadgets.algorithms.calibration.line_covariance import high_enhance_weights, line_covariance
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.planners.line_annealing import anneal_lines, extrapolation_error
from ksteer_gadgets.algorithms.planners.line_planning import LINE_METHODS, LineRequest, Pattern, plan_lines
from ksteer_gadgets.algorithms.planners.line_selection import best_lines, line_scores, order_under_decay
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice
from tests.support import random_complex


def head_statistics(rows, reach=8):
    return LineStatistics.from_kspace(to_kspace(head_slice((rows, 64))), reach)


def equation_8(covariance, weights, lines, noise, decay=1.0):
    """Written out as in the paper."""
    acquire = np.eye(len(covariance))[lines] * np.reshape(decay, (-1, 1))
    wiener = (
        covariance @ acquire.T @ np.linalg.inv(acquire @ covariance @ acquire.T + noise * np.eye(len(lines)))
    )
    return (weights**2 @ np.diag(covariance - wiener @ acquire @ covariance)).real


def test_statistics_are_the_same_gathered_by_lines_by_columns_or_at_once():
    kspace = random_complex((3, 21, 10))
    expected = line_covariance(kspace, reach=4) * 30
    by_lines, by_columns, lines = LineStatistics.empty(21, 4), LineStatistics.empty(21, 4), {}
    for row in np.random.default_rng(0).permutation(21).tolist():
        lines[row] = kspace[:, row]
        by_lines.add_line(row, lines)
    for column in range(10):
        by_columns.add_columns(kspace[:, :, column])
    for statistics in (by_lines, by_columns, LineStatistics.from_kspace(kspace, 4)):
        assert np.allclose(statistics.matrix(), expected, atol=1e-4)
    assert np.linalg.eigvalsh(expected).min() > 0


def test_scores_are_equation_12():
    statistics, weights = head_statistics(33), high_enhance_weights(33, 3)
    covariance = statistics.matrix()
    expected = np.diag(covariance @ np.diag(weights**2) @ covariance).real / (np.diag(covariance).real + 0.1)
    assert np.allclose(line_scores(statistics, weights, 0.1), expected)


def test_high_enhance_weights_are_the_filters_response():
    impulse = np.zeros(33)
    impulse[15:18] = np.array([0, 1, 0]) + 5 * np.array([-1, 2, -1]) / 4
    assert np.allclose(high_enhance_weights(33, 5), to_kspace(impulse, [0]) * np.sqrt(33))


def test_annealing_finds_the_optimum_that_a_full_search_finds():
    covariance, weights = line_covariance(random_complex((14, 9)).cumsum(axis=0)), high_enhance_weights(14, 2)
    errors = {
        lines: equation_8(covariance, weights, list(lines), 0.1)
        for lines in itertools.combinations(range(14), 4)
    }
    lines, _ = anneal_lines(covariance, weights, np.arange(4), 0.1, fixed=np.empty(0), steps=400)
    assert tuple(sorted(lines)) == min(errors, key=errors.get)
    total = weights**2 @ np.diag(covariance).real
    assert extrapolation_error(covariance, weights, lines, 0.1) * total == pytest.approx(min(errors.values()))


def test_annealing_improves_on_equation_12_and_a_passed_deadline_returns_that_start():
    statistics, weights = head_statistics(96), high_enhance_weights(96, 1)
    start = best_lines(line_scores(statistics, weights, 1e-3), 24, 4)
    arguments = statistics.matrix(), weights, start, 1e-3
    lines, steps = anneal_lines(*arguments, fixed=np.arange(46, 50), steps=300)
    assert steps == 300 and set(range(46, 50)) <= set(lines)
    assert equation_8(*arguments[:2], lines, 1e-3) < 0.99 * equation_8(*arguments)
    lines, steps = anneal_lines(*arguments, fixed=np.empty(0), steps=300, deadline_s=time.monotonic())
    assert steps == 0 and np.array_equal(lines, start)


def test_the_order_under_decay_is_the_best_of_all_orders():
    statistics, weights = head_statistics(32, reach=0), high_enhance_weights(32, 2)
    lines, decay = np.array([2, 9, 15, 16, 24, 31]), np.exp(-1.0 * np.arange(6))

    def error(order):
        return equation_8(statistics.matrix(), weights, list(order), 0.01, decay)

    best = order_under_decay(lines, statistics, weights, 0.01, decay)
    assert error(best) == pytest.approx(min(map(error, itertools.permutations(lines))))
    assert error(best) < 0.99 * error(lines)


@pytest.mark.parametrize("method", LINE_METHODS)
@pytest.mark.parametrize("acceleration", [1, 4, 5, 6, 40])
def test_80_lines_with_16_central_are_exact_repeatable_or_refused(method, acceleration):
    count, statistics = 80 // acceleration, head_statistics(80)
    request = LineRequest(count=count, calibration=16, method=method, anneal_steps=50)
    if count < 16:
        with pytest.raises(KsteerError, match=f"16 calibration lines into a plan of {count}"):
            plan_lines(statistics, request)
        return
    lines = plan_lines(statistics, request).tolist()
    assert len(lines) == len(set(lines)) == count and set(range(32, 48)) <= set(lines) <= set(range(80))
    assert plan_lines(statistics, request).tolist() == lines


def test_counts_are_exact_for_any_size_spectrum_scale_and_frame():
    rng = np.random.default_rng(0)
    for trial in range(400):
        rows = int(rng.integers(2, 70))
        count = int(rng.integers(1, rows + 1))
        calibration = int(rng.integers(0, count + 1))
        sizes = 10.0 ** rng.uniform(-3, 3, (rows, 1)) * (rng.random((rows, 1)) < rng.choice([0, 0.2, 1]))
        kspace = random_complex((rows, 3), trial) * sizes * rng.choice([1e-12, 1, 1e12])
        request = LineRequest(
            count=count, calibration=calibration, method=LINE_METHODS[trial % 5], anneal_steps=5
        )
        request = replace(
            request, decay_per_line=rng.choice([0, 0.1, 50]), pattern=Pattern(3) if trial % 3 else None
        )
        statistics = LineStatistics.from_kspace(kspace, 8)
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            lines = plan_lines(statistics, request, coils=int(rng.integers(1, 9)), frame=int(rng.integers(9)))
        centre = range(rows // 2 - calibration // 2, rows // 2 - calibration // 2 + calibration)
        assert len(lines) == len(set(lines)) == count and set(centre) <= set(lines) <= set(range(rows))


@pytest.mark.parametrize("method", ["spread", "eq12", "anneal"])
def test_a_pattern_alone_brings_its_lines(method):
    request = LineRequest.within(200, 30, method=method, pattern=Pattern(2.5, 30), anneal_steps=200)
    lines = plan_lines(LineStatistics.typical(200, 8), request)
    assert {59, 60, 61, 139, 140, 141} <= set(lines)


def test_high_enhance_moves_lines_outwards():
    plain, enhanced = (
        plan_lines(head_statistics(128), LineRequest.within(128, method="eq12", high_enhance=strength))
        for strength in (0, 100)
    )
    assert np.abs(enhanced - 64).mean() > 1.5 * np.abs(plain - 64).mean()
