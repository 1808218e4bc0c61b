import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.stcr_quality import SERIES, random_lines, run_bart, undersample, with_coils_and_noise
from ksteer_gadgets.algorithms.focuss import focuss_series
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.priors.orders import COLUMNS, ROWS, TIME, Orders
from ksteer_gadgets.algorithms.priors.variation import TotalVariation, _subtract_adjoint
from ksteer_gadgets.algorithms.stcr import plot_l_curves, stcr, stcr_image, stcr_l_curve, stcr_radial
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from tests import trajectories
from tests.support import public_data, random_complex

SHAPE = (63, 49)
AXES = (TIME, ROWS, COLUMNS)


def breathing_head(frame_count=12):
    spot = np.hypot(*(np.indices(SHAPE) - 25)) < 7
    frames = range(frame_count)
    return np.array(
        [np.roll(head_slice(SHAPE), round(2 * np.sin(t)), 0) * (1 + spot * np.sin(t / 5)) for t in frames]
    )


CASE = undersample("breathing", breathing_head())


def error_of(case=CASE, **options):
    return relative_error(stcr(case.kspace, case.mask, **options), case.truth)


@pytest.mark.parametrize("axis", AXES)
def test_each_part_is_visited_in_rising_order_along_its_axis(axis):
    images = random_complex((5, 2, 7, 9))
    values = images.view(np.float32).reshape(*images.shape, 2)
    following = Orders.sorting(images.shape, {axis: images}).following[axis]
    steps = values.ravel()[following].reshape(values.shape) - values
    assert steps.min() >= 0
    np.testing.assert_allclose(steps.sum(axis=axis % 4), np.ptp(values, axis=axis % 4), rtol=1e-5)


@pytest.mark.parametrize("shape", [(5, 2, 7, 9), (3, 1, 4, 7, 5)])
def test_natural_orders_give_plain_total_variation(shape):
    images = random_complex(shape)
    t, _, *space = (np.abs(np.diff(images, axis=i, append=images.take([-1], i))) for i in range(len(shape)))
    expected = t.sum(), np.linalg.norm(space, axis=0).sum()
    assert TotalVariation(Orders.sorting(shape, {})).norms(images) == pytest.approx(expected, rel=1e-5)


def test_reordered_differences_adjoint():
    shape = (5, 1, 7, 9)
    orders = Orders.sorting(shape, dict.fromkeys(AXES, random_complex(shape, 5)))
    inner = orders.following != np.arange(orders.following.shape[1])

    def forward(images):
        values = images.view(np.float32).ravel()
        return (values[orders.following] - values).view(np.complex64)

    def adjoint(dual):
        result = np.zeros(inner.shape[1], np.float32)
        _subtract_adjoint(
            result.copy(),
            tuple(orders.preceding),
            tuple(dual.view(np.float32) * inner),
            result,
            0,
            len(result),
        )
        return -result.view(np.complex64)

    # Real and imaginary parts have separate orders, so the operator is linear over the reals only.
    images, dual = random_complex(shape, 1), random_complex((3, 315), 2)
    assert np.vdot(dual, forward(images)).real == pytest.approx(np.vdot(adjoint(dual), images).real, rel=1e-4)


def test_the_proximal_map_of_a_step():
    step = np.array([0, 0, 1j, 1j], np.complex64).reshape(4, 1, 1, 1)
    shrunk = TotalVariation(Orders.sorting(step.shape, {}), (1, 0), steps=300).shrink(step, 0.2)
    np.testing.assert_allclose(shrunk.ravel(), [0.1j, 0.1j, 0.9j, 0.9j], atol=1e-4)


@pytest.mark.parametrize("name", SERIES)
def test_real_series_beat_plain_tv_by_a_tenth(name):
    case = undersample(name, np.load(public_data(f"data/arrays/{SERIES[name]}"))["images"])
    assert error_of(case) < 0.9 * error_of(case, orders="none")


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_a_real_series_with_coils_and_noise_beats_bart(tmp_path):
    images = np.load(public_data(f"data/arrays/{SERIES['diffusion']}"))["images"]
    case = with_coils_and_noise(undersample("diffusion", images))
    assert error_of(case) < relative_error(run_bart(tmp_path, case)[0], case.truth)


@pytest.mark.parametrize("noise_std", [0.02, 0.06])
def test_the_weight_keeps_up_with_strong_noise(noise_std):
    kspace = to_kspace(CASE.truth[:, None] * coil_sensitivities(4, SHAPE))
    case = replace(CASE, kspace=(kspace + noise_std * random_complex(kspace.shape)) * CASE.mask[:, None])
    weaker, default, stronger = (error_of(case, orders="none", strength=strength) for strength in (0.5, 1, 2))
    assert default < 1.03 * min(weaker, stronger)


def test_a_narrow_centre_still_gains_on_plain_tv():
    truth = undersample("cine", np.load(public_data(f"data/arrays/{SERIES['cine']}"))["images"]).truth
    mask = np.random.default_rng(1).random(truth.shape[:2]) < 0.29
    mask[:, 90:102] = True
    mask = np.broadcast_to(mask[..., None], truth.shape)
    default, plain = (stcr(to_kspace(truth) * mask, mask, orders=orders) for orders in ("auto", "none"))
    assert relative_error(default, truth) < 0.9 * relative_error(plain, truth)


def test_sources_of_orders():
    plain, zero_filled = error_of(orders="none"), relative_error(to_image(CASE.kspace), CASE.truth)
    assert plain < 0.7 * zero_filled
    assert error_of() == error_of(orders="low-rank") < 0.9 * plain
    assert error_of(orders="earlier-pass") < 1.02 * plain
    assert error_of(orders="centre") < zero_filled
    assert error_of(orders="training", training=CASE.truth) < 0.25 * plain
    assert error_of(training=1e6 * np.abs(CASE.truth)) < 0.7 * plain


def test_held_out_lines_reject_a_misleading_training_scan():
    wrong = CASE.truth[::-1, ::-1]
    assert error_of(orders="training", training=wrong) > 1.2 * error_of(orders="none")
    assert error_of(training=wrong) == error_of(orders="none")


def test_coils_noise_and_a_phase_for_each_frame():
    phases = np.array([smooth_phase(SHAPE, seed) for seed in range(len(CASE.truth))])
    errors = []
    for truth in (CASE.truth, CASE.truth * phases):
        kspace = to_kspace(truth[:, None] * coil_sensitivities(6, SHAPE))
        images = stcr(kspace + 0.004 * random_complex(kspace.shape), CASE.mask)
        errors.append(np.linalg.norm(np.abs(images) - np.abs(truth)) / np.linalg.norm(truth))
    assert errors[0] < 0.9 * error_of()
    assert errors[1] < 1.25 * errors[0]


@pytest.mark.parametrize(("orders", "share"), [("auto", 0.85), ("none", 0.85), ("centre", 1)])
def test_radial_series_beat_single_frames(orders, share):
    truth = np.array([head_slice(SHAPE) * (1 + t / 8 * (np.indices(SHAPE)[1] < 20)) for t in range(8)])
    paths = np.array([trajectories.golden(10, 126, 10 * t) for t in range(8)])
    maps = coil_sensitivities(4, SHAPE) * smooth_phase(SHAPE)
    samples = np.array(
        [Nufft(path, SHAPE).forward(image * maps) for image, path in zip(truth, paths, strict=True)]
    )
    apart = relative_error(focuss_series(samples, paths, SHAPE, variant="wavelets"), truth)
    assert relative_error(stcr_radial(samples, paths, SHAPE, orders=orders), truth) < share * apart


def test_a_rough_signal_is_recovered_in_its_true_order():
    rng = np.random.default_rng(0)
    signal, mask = rng.random(70).astype(np.complex64), rng.random(70) < 0.5
    mask[35] = True
    spectrum = to_kspace(signal, (0,)) * mask
    plain = stcr_image(spectrum, mask, orders="none")
    reordered = stcr_image(spectrum, mask, orders="training", training=signal)
    assert relative_error(reordered, signal) < 0.25 * relative_error(plain, signal)


def test_a_single_image():
    kspace, mask, truth = CASE.kspace[0], CASE.mask[0], CASE.truth[0]
    plain = relative_error(stcr_image(kspace, mask, orders="none"), truth)
    assert plain < relative_error(to_image(kspace), truth)
    assert relative_error(stcr_image(kspace, mask, orders="training", training=truth), truth) < 0.25 * plain


def test_the_images_follow_the_data_scale():
    unit = stcr(CASE.kspace, CASE.mask)
    for scale in (1e-12, 1e12):
        assert np.linalg.norm(stcr(CASE.kspace * scale, CASE.mask) / scale - unit) < 0.01 * np.linalg.norm(
            unit
        )
    assert not stcr(0 * CASE.kspace, CASE.mask).any()


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 2), (3, 9, 1)])
def test_tiny_full_series_come_back(shape):
    images = 1 + 0.1 * random_complex(shape)
    found = stcr(to_kspace(images), np.ones(shape[1:], bool), noise_std=1e-6)
    np.testing.assert_allclose(found, images, atol=0.02)


def test_the_l_curve_trades_misfit_for_variation(tmp_path):
    mask = random_lines(CASE.mask.shape, 2)
    noisy = (to_kspace(CASE.truth) + 0.02 * random_complex(mask.shape)) * mask
    curve = stcr_l_curve(noisy, mask, orders="none")
    assert (np.diff(curve.misfits) > 0).all() and (np.diff(curve.variations) < 0).all()
    assert 0 < curve.corner < len(curve.strengths) - 1
    plot_l_curves({"plain": curve}, tmp_path / "curve.png")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mask": CASE.mask[:3]}, "does not match"),
        ({"mask": 0 * CASE.mask}, "no acquired samples"),
        ({"orders": "training"}, "need training images"),
        ({"training": np.ones((4, 4))}, "do not match the series"),
        ({"orders": "best"}, "orders must be"),
        ({"orders": "centre", "mask": CASE.mask & (np.arange(63) != 31)[:, None]}, "centre of k-space"),
    ],
)
def test_bad_input_is_refused_by_name(change, cause):
    with pytest.raises(KsteerError, match=cause):
        stcr(**{"kspace": CASE.kspace, "mask": CASE.mask} | change)
