import numpy as np
import pytest

from benchmarks.noise_quality import noisy_case
from benchmarks.planning_cases import stripe_correlation
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.pocs import pocs, published_pocs
from ksteer_gadgets.algorithms.trajectories.coverage import fold_count
from ksteer_gadgets.algorithms.wiener import wiener
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice, shepp_logan
from ksteer_sequences.subject import stripe_patch
from tests.cartesian_scans import central, irregular, mask_of, regular, scanned, scattered, zero_filled
from tests.support import public_data, random_complex

HEAD = head_slice((121, 112))
SHAPE, ROWS = HEAD.shape, len(HEAD)
ECHO = np.arange(SHAPE[1]) >= 0.35 * SHAPE[1]
METHODS = [pocs, published_pocs, wiener]


@pytest.mark.parametrize(
    ("coils", "mask", "limit"),
    [
        pytest.param(4, mask_of(SHAPE, regular(ROWS, 2, 16)), 0.015, id="R=2"),
        pytest.param(8, mask_of(SHAPE, regular(ROWS, 3, 16)), 0.025, id="R=3"),
        pytest.param(32, mask_of(SHAPE, regular(ROWS, 3, 16)), 0.035, id="32 coils"),
        pytest.param(4, mask_of(SHAPE, irregular(ROWS, 40, 12)), 0.06, id="irregular"),
        pytest.param(1, mask_of(SHAPE, irregular(ROWS, 48, 12)), 0.07, id="one coil"),
        pytest.param(4, scattered(SHAPE, 0.2), 0.06, id="2D mask"),
        pytest.param(1, mask_of(SHAPE, range(45, ROWS)), 0.025, id="partial Fourier"),
        pytest.param(1, np.broadcast_to(ECHO, SHAPE), 0.025, id="asymmetric echo"),
        pytest.param(4, mask_of(SHAPE, regular(ROWS, 2, 16)) & ECHO, 0.04, id="R=2 and asymmetric echo"),
    ],
)
def test_default_error_by_sampling(coils, mask, limit):
    kspace = scanned(HEAD, coils, 0.002)
    error = relative_error(pocs(kspace, mask), HEAD)
    assert error < min(limit, 0.6 * relative_error(zero_filled(kspace, mask), HEAD))


def test_central_lines_alone_are_sharpened():
    kspace, mask = scanned(HEAD, 1, 0.002), mask_of(SHAPE, central(ROWS, 40))
    assert relative_error(pocs(kspace, mask), HEAD) < relative_error(zero_filled(kspace, mask), HEAD)


@pytest.mark.parametrize("step", [2, 3])
def test_a_tight_field_of_view_unfolds(step):
    tight = HEAD[16:101, 14:98]
    assert (
        relative_error(pocs(scanned(tight, 8, 0.002), mask_of(tight.shape, regular(85, step, 20))), tight)
        < 0.03
    )


def test_separate_reference_lines_may_have_another_contrast_and_phase():
    calibration = scanned(np.sqrt(HEAD) * np.exp(2j * HEAD.mean(axis=0)), 8) * mask_of(
        SHAPE, central(ROWS, 24)
    )
    image = pocs(scanned(HEAD, 8, 0.002), mask_of(SHAPE, regular(ROWS, 3)), calibration=calibration * 1e3)
    assert relative_error(image, HEAD) < 0.04


def test_a_rough_phase_is_not_forced_to_be_smooth():
    ripple = np.exp(2j * np.sin(np.arange(ROWS)[:, None] / 2) * np.cos(np.arange(SHAPE[1]) / 3))
    kspace, mask = scanned(HEAD * ripple, 1, 0.002), mask_of(SHAPE, range(30, ROWS))
    assert relative_error(pocs(kspace, mask), HEAD) < relative_error(zero_filled(kspace, mask), HEAD)


def test_one_coil_keeps_its_phase_and_scale():
    kspace = scanned(HEAD, 1)
    truth = to_image(kspace[0])
    image = pocs(kspace[0], np.isin(np.arange(ROWS), irregular(ROWS, 60, 16)))
    assert np.linalg.norm(image - truth) < 0.05 * np.linalg.norm(truth)


def test_fully_sampled_data_is_left_as_it_is():
    kspace = scanned(HEAD, 4, 0.02)
    assert np.allclose(np.abs(pocs(kspace, np.ones(SHAPE, bool))), zero_filled(kspace), atol=1e-4)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("sides", [(1,), (1, -1)])
def test_stripes_whose_lines_were_acquired_are_kept(coils, sides):
    head = head_slice((160, 128))
    stripes = 0.15 * stripe_patch(head.shape, 1 / 0.3, 90)
    lines = [*central(160, 14), *(80 + side * k for side in sides for k in range(46, 51))]
    image = pocs(scanned(head + stripes, coils, 0.005), mask_of(head.shape, lines))
    assert stripe_correlation(image, stripes) > 0.85
    assert np.sum((np.abs(image) - head) * stripes) / np.sum(stripes**2) > 0.8


def test_the_real_brain_at_a_quarter_of_its_lines():
    kspace = np.load(public_data("data/arrays/cart_brain_t2_4ch.npz"))["kspace"]
    for lines, limit in ((regular(256, 3, 24), 0.045), (irregular(256, 64, 24), 0.079)):
        assert relative_error(pocs(kspace, mask_of((256, 256), lines)), zero_filled(kspace)) < limit


@pytest.mark.parametrize(
    ("file", "barts_best"), [("brain_t2_4ch", 0.129), ("brain_7ch", 0.124), ("neonate_32ch_synth", 0.126)]
)
def test_heavy_noise_leaves_no_more_error_than_barts_best(file, barts_best):
    case = noisy_case(file, np.load(public_data(f"data/arrays/cart_{file}.npz"))["kspace"], 0.08)
    assert relative_error(pocs(case.data, case.data.any(axis=0)), case.truth) <= barts_best


def test_heavy_noise_from_many_coils_is_not_put_back():
    image = pocs(scanned(HEAD, 32, 0.06), mask_of(SHAPE, regular(ROWS, 3, 24)))
    assert np.abs(image)[HEAD < 0.01].mean() < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_any_scale_gives_the_same_image(method):
    kspace, mask = scanned(shepp_logan((40, 33)), 3, 0.01), mask_of((40, 33), irregular(40, 20, 10))
    image = np.abs(method(kspace, mask))
    for scale in (1e-12, 1e12):
        assert np.allclose(np.abs(method(kspace * np.float32(scale), mask)) / scale, image, atol=5e-3)
    assert not method(0 * kspace, mask).any()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1, 8), (2, 2, 2), (3, 5, 1), (2, 7, 4), (16, 12, 9)])
def test_tiny_matrices_of_noise_stay_bounded(method, shape):
    kspace, mask = random_complex(shape), np.ones(shape[1:], bool)
    mask.flat[: max(1, mask.size // 4)] = False
    image = method(kspace, mask)
    assert image.shape == shape[1:]
    assert np.linalg.norm(image) < 2 * np.linalg.norm(kspace)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("coils", [1, 4])
def test_a_point_lands_on_its_pixel(method, coils):
    point = np.zeros((63, 65))
    point[20, 47] = 1
    image = np.abs(method(scanned(point, coils), mask_of(point.shape, irregular(63, 30, 12))))
    assert image.argmax() == point.argmax()
    assert 0.4 < image.max() < 1.05


@pytest.mark.parametrize("method", METHODS)
def test_decay_is_undone(method):
    lines = irregular(ROWS, 70, 16)
    decay = np.ones(ROWS)
    decay[lines] = np.exp(-np.arange(70) / 50)
    image = np.abs(method(scanned(HEAD, 1) * decay[:, None], mask_of(SHAPE, lines), decay=decay))
    assert np.linalg.norm(image - HEAD) < 0.13 * np.linalg.norm(HEAD)


def test_undoing_a_deep_decay_does_not_flood_the_image_with_noise():
    lines, decay = irregular(ROWS, 48, 16), np.ones(ROWS)
    decay[lines] = 0.12 ** np.linspace(0, 1, 48)
    kspace = scanned(HEAD) * decay[:, None] + scanned(0 * HEAD, noise_std=0.01)
    assert relative_error(pocs(kspace, mask_of(SHAPE, lines), decay=decay), HEAD) < 0.15


def test_only_evenly_spaced_lines_count_as_folded():
    for step, centre in ((2, 0), (2, 24), (3, 16), (4, 40)):
        assert fold_count(mask_of((96, 1), regular(96, step, centre))) == step
    for count in range(13, 96, 2):
        assert fold_count(mask_of((96, 1), irregular(96, count, 12, count))) == 1


def test_aliasing_is_refused_or_announced():
    phantom = shepp_logan((48, 48))
    with pytest.raises(KsteerError, match=r"undersampling by 2 .* calibration"):
        pocs(scanned(phantom), mask_of((48, 48), regular(48, 2)))
    for coils, lines, text in (
        (1, regular(48, 2, 12), "one coil cannot unfold"),
        (2, regular(48, 4, 12), "2 coils cannot unfold"),
        (4, regular(48, 2, 4), "only 5 calibration lines"),
        (4, [3, 10, 14, 19, 22, 24, 27, 33, 42], "no calibration lines"),
    ):
        with pytest.warns(UserWarning, match=text):
            pocs(scanned(phantom, coils), mask_of((48, 48), lines))


@pytest.mark.parametrize(
    ("kspace", "mask", "text"),
    [
        (np.ones(8), np.ones(8), "must be"),
        (np.ones((8, 6)), np.ones((6, 8)), "does not fit"),
        (np.ones((8, 6)), np.zeros(8), "no acquired"),
        (np.full((8, 6), np.nan), np.ones(8), "not finite"),
    ],
)
def test_bad_input_is_named(kspace, mask, text):
    with pytest.raises(KsteerError, match=text):
        pocs(kspace, mask)


@pytest.mark.parametrize("coils", [1, 8])
def test_noise_is_estimated_beside_sharp_edges(coils):
    kspace, mask = scanned(shepp_logan((128, 128)), coils, 0.01), mask_of((128, 128), irregular(128, 40, 12))
    assert Measurement.on_grid(kspace, mask).noise_std == pytest.approx(0.01, rel=0.25)
    assert Measurement.on_grid(random_complex((coils, 128, 128)), mask).noise_std == pytest.approx(
        2**0.5, rel=0.1
    )
