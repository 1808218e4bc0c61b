import numpy as np
import pytest
from scipy.signal import detrend

from benchmarks import dynamic_cases as cases
from ksteer_gadgets.algorithms.activation import fmri_difference
from ksteer_gadgets.algorithms.activation.regression import RunningRegression
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice
from tests.cartesian_scans import irregular, mask_of, regular, scanned

COURSE = np.arange(cases.FMRI_FRAMES) // cases.BLOCK_FRAMES % 2
SHAPE = (127, 96)


def analysed(amplitude, coils=4, scale=1.0):
    case = cases.fmri_case(to_image(scanned(head_slice(SHAPE), coils)), amplitude)
    return fmri_difference(case.frames * np.float32(scale), mask_of(SHAPE, case.lines), COURSE), case.columns


@pytest.mark.parametrize(("coils", "amplitude", "scale"), [(1, 0.03, 1e-12), (4, -0.03, 1e12)])
def test_columns_are_recovered_with_their_sign_from_planned_lines(coils, amplitude, scale):
    result, columns = analysed(amplitude, coils, scale)
    difference = result.difference.astype(float) / scale
    assert cases.correlation(difference, amplitude * columns) > 0.85
    assert np.sum(difference * columns) / np.sum(columns**2) == pytest.approx(amplitude, rel=0.2)
    assert result.active[np.abs(columns) > 0.7].mean() > 0.7
    assert np.mean(columns[result.active] != 0) > 0.85
    assert np.median((result.correlation * np.sign(amplitude * columns))[result.active]) > 0.7


def test_none_are_found_when_none_were_added():
    result, columns = analysed(0.0)
    assert not result.active.any()
    assert result.p_value > 0.01
    assert abs(cases.correlation(result.difference, columns)) < 0.1


def test_lines_that_change_from_frame_to_frame_are_not_activation():
    masks = np.stack([mask_of(SHAPE, irregular(127, 30, 12, seed)) for seed in range(len(COURSE))])
    quiet = cases.fmri_case(to_image(scanned(head_slice(SHAPE))), 0).frames
    assert not fmri_difference(quiet, masks, COURSE).active.any()
    blob = np.zeros(SHAPE)
    blob[50:60, 40:50] = 0.05
    active = quiet + COURSE[:, None, None, None] * scanned(blob)
    result = fmri_difference(active, masks, COURSE)
    assert result.active[blob > 0].mean() > 0.5
    assert cases.correlation(result.difference, blob) > 0.7


@pytest.mark.parametrize("level", [0, 1])
def test_a_series_that_never_varies_has_no_activation(level):
    frames = np.stack([scanned(level * head_slice((32, 32)))] * len(COURSE))
    result = fmri_difference(frames, np.ones(32, bool), COURSE)
    assert not result.active.any() and not result.difference.any() and not result.correlation.any()


@pytest.mark.parametrize("lag_one", [0, 0.5])
def test_false_alarms_keep_to_the_significance_under_drift_and_slow_noise(lag_one):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        regression, noise = RunningRegression(100, 1e-9), rng.standard_normal(100)
        for frame, response in enumerate(COURSE):
            noise = lag_one * noise + rng.standard_normal(100)
            regression.add(noise + 0.5 * frame, response)
        alarms += regression.test(0.05)[1].any()
    assert alarms <= 18


def test_the_running_correlation_is_pearsons_without_the_drift():
    series = np.random.default_rng(0).standard_normal((40, 5)) + np.outer(COURSE, np.arange(5))
    regression = RunningRegression(5, 1e-9)
    for pixels, response in zip(series, COURSE, strict=True):
        regression.add(pixels, response)
    expected = np.corrcoef(detrend(COURSE), detrend(series, axis=0).T)[0, 1:]
    assert np.allclose(regression.test(0.01)[0], expected)


def test_bad_designs_are_named():
    frames = np.stack([scanned(head_slice((32, 32)))] * 4)
    for mask, course, text in (
        (np.ones(32), [1, 1, 1, 1], "two different values"),
        (np.ones(32), [0, 1], "4 frames"),
        (mask_of((32, 32), regular(32, 2)), [0, 1, 0, 1], "adjacent lines"),
    ):
        with pytest.raises(KsteerError, match=text):
            fmri_difference(frames, mask, course)
