import numpy as np
import pytest

from ksteer_gadgets.algorithms.calibration.extrapolation import extrapolate, wiener_filter
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.pocs import published_pocs
from ksteer_gadgets.algorithms.wiener import wiener
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import shepp_logan
from tests.cartesian_scans import central, irregular, mask_of, regular, scanned, scattered, zero_filled
from tests.support import random_complex

PHANTOM = shepp_logan((65, 60))
MASK = mask_of(PHANTOM.shape, irregular(65, 26, 10))
KSPACE = scanned(PHANTOM, 1, 0.005)
OTHER_CONTRAST = scanned(PHANTOM**0.7, 3, 0.005, seed=5) * 1e4


def error(mask=MASK, **options):
    return relative_error(published_pocs(KSPACE, mask, **options), PHANTOM)


def test_the_priors_beat_the_data_alone():
    alone = error(projections=["data"])
    assert alone == pytest.approx(relative_error(zero_filled(KSPACE, MASK), PHANTOM), rel=1e-3)
    assert error() < 0.7 * alone


def test_coils_unfold_regular_lines():
    image = published_pocs(scanned(PHANTOM, 4, 0.005), mask_of(PHANTOM.shape, regular(65, 2, 16)))
    assert relative_error(image, PHANTOM) < 0.05


def test_the_real_projection_completes_partial_fourier():
    mask = mask_of(PHANTOM.shape, range(22, 65))
    assert error(mask, projections=["data", "real"]) < 0.4 * error(mask, projections=["data"])


def test_relaxation_recovers_from_thresholds_that_are_too_strict():
    assert error(quality_factor=0.6) < 0.7 * error(quality_factor=0.6, relax=False)


def test_a_reference_of_another_contrast_and_scale_helps():
    assert error(reference=OTHER_CONTRAST) < error()
    assert error(reference=OTHER_CONTRAST, wiener_start=True, iterations=2) < error(iterations=2)


def test_a_low_resolution_reference_supplies_the_background():
    mask = mask_of(PHANTOM.shape, [*central(65, 6), *range(20), *range(45, 65)])
    reference = scanned(PHANTOM, 1, 0.005, seed=5) * mask_of(PHANTOM.shape, central(65, 32))
    names = ["low-resolution", "mse"]
    assert error(mask, reference=reference, projections=names) < 0.8 * error(mask, projections=names)


@pytest.mark.parametrize(
    ("names", "text"), [(["mse", "shiny"], "unknown projection 'shiny'"), (["real"], "data or mse")]
)
def test_bad_projections_are_named(names, text):
    with pytest.raises(KsteerError, match=text):
        error(projections=names)


def test_the_wiener_filter_is_the_least_squares_extrapolator_and_knows_its_error():
    mixing, lines, decay = random_complex((9, 4)), np.array([1, 4, 5]), np.linspace(1, 0.4, 9)
    signals = mixing @ random_complex((4, 100_000), 1) / 2**0.5
    acquired = decay[lines, None] * signals[lines] + 0.3 * random_complex((3, 100_000), 2) / 2**0.5
    matrix, expected = wiener_filter(mixing @ mixing.conj().T, lines, 0.09, decay)
    assert np.allclose(matrix, np.linalg.lstsq(acquired.T, signals.T)[0].T, atol=0.03)
    assert np.mean(np.abs(matrix @ acquired - signals) ** 2) * 9 == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("mask", [MASK, scattered(PHANTOM.shape, 0.4)])
def test_wiener_gains_from_a_true_reference_and_ignores_a_false_one(mask):
    alone, helped, misled = (
        relative_error(wiener(KSPACE, mask, reference), PHANTOM)
        for reference in (None, OTHER_CONTRAST, to_kspace(np.roll(PHANTOM, 25, axis=0))[None])
    )
    assert helped < 0.8 * alone
    assert max(alone, misled) < 1.05 * relative_error(zero_filled(KSPACE, mask), PHANTOM)


def test_the_expected_error_is_near_the_true_one():
    result = extrapolate(Measurement.on_grid(KSPACE, MASK))
    assert 0.5 < result.expected_error / np.linalg.norm(result.kspace - KSPACE) < 2
