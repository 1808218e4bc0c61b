import time

import numpy as np
import pytest

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss import FocussStream, focuss, focuss_series
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, shepp_logan, smooth_phase
from tests import trajectories
from tests.support import public_data, random_complex

SHAPE = (63, 65)
HEAD = head_slice(SHAPE)
SPOKES = trajectories.radial(20, 130)
_UNIFORM_RAD = np.pi * np.arange(24) / 24
SPARSE = {
    "radial": trajectories.radial(24, 65),
    "oversampled readouts": trajectories.radial(24, 130),
    "golden angle": trajectories.golden(24, 130),
    "planned angles": trajectories.spokes_at(
        _UNIFORM_RAD + 0.2 * np.sin(2 * _UNIFORM_RAD), trajectories.full_echo(65)
    ),
    "half spokes": trajectories.half_spokes(47, 65),
    "spiral": trajectories.spiral(4, 4.5, 900),
}


def scan(image, trajectory, coil_count=1, noise_std=0.0, seed=0):
    coil_images = image * smooth_phase(image.shape) * coil_sensitivities(coil_count, image.shape)
    samples = Nufft(trajectory, image.shape).forward(coil_images)
    return samples + np.float32(noise_std / np.sqrt(2)) * random_complex(samples.shape, seed)


def gridded(samples, trajectory, shape):
    return root_sum_of_squares(grid(samples, trajectory, shape))


def moving_head(frame, shape=SHAPE):
    y, x = np.indices(shape) / shape[0]
    return head_slice(shape) + 0.5 * (np.hypot(y - 0.45, x - 0.5) < 0.08 + 0.04 * np.sin(frame * 0.8))


@pytest.mark.parametrize(("spoke_count", "limit"), [(90, 0.015), (45, 0.025)])
def test_shepp_logan(spoke_count, limit):
    truth, trajectory = shepp_logan(), trajectories.radial(spoke_count, 256)
    samples = Nufft(trajectory, truth.shape).forward(truth)
    mse = {
        variant: relative_error(focuss(samples, trajectory, truth.shape, variant=variant), truth) ** 2
        for variant in ("wavelets", "gradients", "published", "cg", "fbp")
    }
    assert max(mse["wavelets"], mse["gradients"]) < 0.003
    assert mse["published"] <= limit < mse["cg"] < mse["fbp"]


def test_the_default_is_the_best_variant_on_a_real_brain():
    kspace = np.load(public_data("data/arrays/cart_brain_t2_4ch.npz"))["kspace"]
    coil_images, trajectory = to_image(resize_centred(kspace, (128, 128))), trajectories.radial(32, 256)
    samples, truth = Nufft(trajectory, (128, 128)).forward(coil_images), root_sum_of_squares(coil_images)
    default, *others = (
        relative_error(focuss(samples, trajectory, truth.shape, **options), truth)
        for options in ({}, {"variant": "gradients"}, {"variant": "published"}, {"variant": "cg"})
    )
    assert default < min(others)


@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize("coil_count", [4, 32])
def test_any_trajectory_halves_the_error_of_gridding_on_the_true_scale(name, coil_count):
    samples = scan(HEAD, SPARSE[name], coil_count, noise_std=0.003)
    image = focuss(samples, SPARSE[name], SHAPE)
    assert relative_error(image, HEAD) < 0.5 * relative_error(gridded(samples, SPARSE[name], SHAPE), HEAD)
    assert np.vdot(HEAD, np.abs(image)) / np.vdot(HEAD, HEAD) == pytest.approx(1, abs=0.03)


def test_a_dim_object_beside_a_bright_one_keeps_its_intensity():
    truth, trajectory = resize_centred(head_slice((90, 90)), (128, 128)), trajectories.radial(32, 256)
    truth[8:16, 8:16] = 0.04
    image = np.abs(focuss(scan(truth, trajectory, 8), trajectory, truth.shape))
    assert image[10:14, 10:14].mean() == pytest.approx(0.04, rel=0.25)


def test_one_coil_keeps_its_phase():
    trajectory, truth = trajectories.radial(48, 130), HEAD * smooth_phase(SHAPE)
    assert np.linalg.norm(focuss(scan(HEAD, trajectory), trajectory, SHAPE) - truth) < 0.1 * np.linalg.norm(
        truth
    )


@pytest.mark.parametrize("variant", ["wavelets", "gradients", "published", "cg", "fbp"])
def test_a_point_lands_on_its_pixel(variant):
    point = np.zeros(SHAPE)
    point[11, 47] = 1
    assert np.abs(focuss(scan(point, SPOKES, 4), SPOKES, SHAPE, variant=variant)).argmax() == point.argmax()


@pytest.mark.parametrize("variant", ["wavelets", "temporal", "published", "cg", "fbp"])
def test_the_image_follows_the_data_scale(variant):
    samples = scan(HEAD, SPOKES, 4, noise_std=0.01)[None]
    # After more steps, unweighted conjugate gradients amplify the samples' rounding to nearly 1%.
    steps = 5 if variant == "cg" else 10
    unit = focuss_series(samples, SPOKES, SHAPE, variant=variant, iterations=steps)
    for scale in (1e-12, 1e12):
        scaled = focuss_series(samples * scale, SPOKES, SHAPE, variant=variant, iterations=steps)
        assert np.linalg.norm(scaled / scale - unit) < 0.01 * np.linalg.norm(unit)
    assert not focuss_series(0 * samples, SPOKES, SHAPE, variant=variant).any()


@pytest.mark.parametrize("noise_std", [0.02, 0.1])
def test_the_threshold_from_the_data_is_near_the_best(noise_std):
    samples = scan(HEAD, SPOKES, 4, noise_std)
    errors = [
        relative_error(focuss(samples, SPOKES, SHAPE, strength=factor), HEAD)
        for factor in (1, 0.1, 0.5, 2, 10)
    ]
    assert errors[0] < 1.1 * min(errors)
    assert errors[0] < min(errors[1], errors[-1])


@pytest.mark.parametrize("size", [80, 110])
def test_an_object_beyond_the_field_of_view_stays_out_of_the_image(size):
    large, trajectory = head_slice((size, size)) + shepp_logan((size, size)), trajectories.radial(40, 128)
    truth = resize_centred(large, (64, 64))
    image = focuss(scan(large, trajectory) * (size / 64), trajectory, (64, 64))
    assert np.linalg.norm(np.abs(image) - truth) < 0.11 * np.linalg.norm(truth)


def test_cartesian_frames():
    mask = np.zeros(SHAPE, bool)
    mask[1::3] = mask[25:38] = True
    kspace = to_kspace(HEAD * smooth_phase(SHAPE) * coil_sensitivities(8, SHAPE))
    assert relative_error(FocussStream().reconstruct(Measurement.on_grid(kspace, mask)).image, HEAD) < 0.08


@pytest.mark.parametrize("rotating", [False, True])
def test_warm_frames_take_fewer_steps_to_within_a_tenth_of_the_offline_error(rotating):
    stream, shape, rows = FocussStream(), (128, 128), []
    for index in range(8):
        trajectory, truth = trajectories.golden(25, 256, 25 * index * rotating), moving_head(index, shape)
        frame = Measurement.along(scan(truth, trajectory, 12, 0.01, index), trajectory, shape)
        outcomes = stream.reconstruct(frame), FocussStream().reconstruct(frame)
        rows.append([(relative_error(outcome.image, truth), outcome.iterations) for outcome in outcomes])
    error_ratio, step_ratio = np.divide(*np.mean(rows[1:], axis=0))
    assert error_ratio < 1.1
    assert step_ratio < 0.7


def test_a_stream_leaves_no_trace_of_an_unrelated_frame():
    stream, samples = FocussStream(), scan(HEAD, SPOKES, 8)
    other = scan(shepp_logan(SHAPE), SPOKES, 8) * (np.arange(8) < 2)[:, None, None]
    for before in (other, 0 * other, 1e6 * other[:3]):
        stream.reconstruct(Measurement.along(before, SPOKES, SHAPE))
        image = stream.reconstruct(Measurement.along(samples, SPOKES, SHAPE)).image
        assert relative_error(image, HEAD) < 1.1 * relative_error(focuss(samples, SPOKES, SHAPE), HEAD)


def test_a_deadline_cuts_the_iteration_and_says_so():
    frame = Measurement.along(scan(HEAD, SPOKES), SPOKES, SHAPE)
    late, timely = (FocussStream().reconstruct(frame, deadline_s=time.monotonic() + s) for s in (-1, 1e3))
    assert late.cut_short and not timely.cut_short
    assert late.iterations < timely.iterations
    assert relative_error(late.image, HEAD) < 0.3


def test_the_temporal_spectrum_beats_single_frames():
    truth = np.array([moving_head(index) for index in range(12)])
    paths = np.array([trajectories.golden(8, 130, 8 * index) for index in range(12)])
    samples = np.array([scan(image, path, 4) for image, path in zip(truth, paths, strict=True)])
    together, apart = (
        focuss_series(samples, paths, SHAPE, variant=name) for name in ("temporal", "wavelets")
    )
    assert relative_error(together, truth) < 0.7 * relative_error(apart, truth)


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (9, 1)])
@pytest.mark.parametrize(
    "trajectory", [np.zeros((1, 1, 2)), trajectories.radial(2, 4), trajectories.radial(8, 32) * 2]
)
def test_tiny_problems_give_finite_images(shape, trajectory):
    image = focuss(random_complex((3, *trajectory.shape[:2])), trajectory, shape)
    assert image.shape == shape and np.isfinite(image).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"samples": np.ones((3, 5))}, "do not match"),
        ({"samples": np.full(SPOKES.shape[:2], np.nan)}, "not finite"),
        ({"trajectory": 64 * SPOKES}, "cycles per pixel"),
        ({"shape": (0, 4)}, "matrix"),
        ({"variant": "other"}, "variant"),
        ({"variant": "temporal"}, "focuss_series"),
        ({"exponent": 2}, "exponent"),
    ],
)
def test_bad_input_is_refused_by_name(change, cause):
    with pytest.raises(KsteerError, match=cause):
        focuss(**{"samples": np.ones(SPOKES.shape[:2]), "trajectory": SPOKES, "shape": SHAPE} | change)
