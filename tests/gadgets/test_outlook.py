"""What the loop states about a still slice, against the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_fill_holes

from benchmarks import loop_cases as cases
from benchmarks.cases import spokes
from benchmarks.planning_cases import noise
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.planners.line_forecast import LineForecast
from ksteer_gadgets.algorithms.pocs.accelerated import solve_accelerated
from ksteer_gadgets.loop.outlook import outlook
from ksteer_sequences.phantoms import head_slice, smooth_phase
from ksteer_sequences.recording import Recording

SHAPE = (96, 96)
HEAD = head_slice(SHAPE) * binary_fill_holes(head_slice(SHAPE) > 0.05) * smooth_phase(SHAPE)
METHODS = {"pocs": solve_accelerated, "focuss": None}
ALL_LINES = np.ones(96, bool)


def mean_signal(kspace):
    magnitude = root_sum_of_squares(to_image(kspace))
    return magnitude[magnitude > 0.2 * np.percentile(magnitude, 99)].mean()


@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize(("coils", "rows", "scale"), [(1, 96, 1e9), (1, 160, 1), (4, 96, 1), (16, 96, 1e-12)])
def test_the_stated_error_is_within_a_quarter_of_the_true_one(coils, rows, scale, radial):
    recording = Recording(cases.under_loops(resize_centred(HEAD, (rows, 96)), coils, 80) * scale)
    scan = cases.steered_scan(recording, radial, target_error=0.05)
    error = scan.error(cases.full_image(recording, radial))
    assert error < 0.06 and float(scan.image.meta["EstimatedError"][0]) == pytest.approx(error, rel=0.25)


def test_sixteen_coils_need_a_third_of_the_lines():
    recording = Recording(cases.under_loops(HEAD, 16, 150))
    assert cases.steered_scan(recording, False, target_error=0.05).record.charged_readouts <= 32


def test_the_first_lines_reach_further_out_with_many_coils():
    one, many = (np.abs(np.array(LineForecast.typical(96, c).choose([], 18, 0)) - 48) for c in (1, 16))
    assert many.mean() > 1.3 * one.mean() and np.sort(many)[7] == 4


@pytest.mark.parametrize("is_known", [False, True])
@pytest.mark.parametrize("snr", [3, 10, 100])
@pytest.mark.parametrize("coils", [1, 4, 32])
def test_a_full_scan_states_its_snr_and_its_distance_from_a_second_scan(coils, snr, is_known):
    first, second, clean = (
        cases.under_loops(HEAD, coils, *each) for each in ((snr, 1), (snr, 2), (np.inf, 0))
    )
    frame = Measurement.on_grid(first, ALL_LINES).knowing(2**0.5 / snr if is_known else None)
    found = outlook(frame, None, METHODS, is_final=True)
    assert found.snr == pytest.approx(snr * mean_signal(clean), rel=0.1)
    distance = relative_error(*(cases.full_image(Recording(each), False) for each in (first, second)))
    assert found.error == found.noise_error == pytest.approx(distance, rel=0.25)


@pytest.mark.parametrize("is_known", [False, True])
def test_spokes_state_the_snr_of_a_full_gridded_scan(is_known):
    clean, full = cases.under_loops(HEAD, 4, np.inf), spokes(np.arange(151) * np.pi / 151, 192)
    pixel_std = grid(noise((1, 151, 192), 0.1, 0), full, SHAPE).real.std()
    samples = Nufft(full[::3], SHAPE).forward(to_image(clean))
    frame = Measurement.along(samples + noise(samples.shape, 0.1, 1), full[::3], SHAPE)
    found = outlook(frame.knowing(0.1 if is_known else None), None, METHODS, is_final=True)
    assert found.snr == pytest.approx(mean_signal(clean) / pixel_std, rel=0.1)


def test_error_snr_and_lines_follow_the_region():
    """The left half is smooth and bright; the right half has stripes on rows 48 ± 20."""
    y, x = np.indices(SHAPE)
    image = np.exp(-(((y - 48) / 30) ** 4)) * np.where(x < 48, 2, 1 + 0.5 * np.cos(2 * np.pi * y * 20 / 96))
    kspace = to_kspace(image * (abs(x - 48) < 40))[None] + noise((1, *SHAPE), 0.01, 0)
    taken = np.isin(np.arange(96), [*range(38, 59), 10, 20, 27, 69, 76, 86])
    frame = Measurement.on_grid(kspace, taken).knowing(0.01)
    left, right = (
        outlook(frame, None, METHODS, (abs(y - 48) < 15) & (abs(x - centre) < 12), is_final=True)
        for centre in (28, 68)
    )
    assert left.snr == pytest.approx(2 / 0.01 * 2**0.5, rel=0.05)
    assert right.snr == pytest.approx(left.snr / 2, rel=0.1)
    assert left.error < 0.01 and right.error > 3 * left.error
    lines = np.flatnonzero(taken).tolist()
    assert {28, 68} & set(right.forecast.choose(lines, 4, -1))
    assert not {28, 68} & set(left.forecast.choose(lines, 4, -1))


def test_an_outlook_leaves_the_one_before_it_as_it_was():
    kspace = cases.under_loops(HEAD, 4, 80)
    early, late = (Measurement.on_grid(kspace, abs(np.arange(96) - 48) < reach) for reach in (10, 16))
    first = outlook(early, None, METHODS)
    errors = [outlook(replace(late), first, METHODS, is_final=final).error for final in (False, True) * 2]
    assert errors[:2] == errors[2:] and errors[0] != errors[1]
