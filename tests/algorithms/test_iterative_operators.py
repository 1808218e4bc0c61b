"""The pieces that FOCUSS and STCR share."""

from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest

from ksteer_gadgets.algorithms.blur import Blur
from ksteer_gadgets.algorithms.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.descent import Descent
from ksteer_gadgets.algorithms.encoding import MaskedFft
from ksteer_gadgets.algorithms.field_of_view import needed_shape
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.gradient_delay import GradientDelay
from ksteer_gadgets.algorithms.measurement import Measurement, series_on_grid
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.reweighted_shrinkage import shrink_details
from ksteer_gadgets.algorithms.series_encoding import SeriesEncoding
from ksteer_gadgets.algorithms.toeplitz import Toeplitz
from ksteer_sequences.phantoms import head_slice
from tests import trajectories
from tests.support import assert_adjoint, random_complex

SHAPE = (15, 18)
TRAJECTORY = trajectories.golden(9, 40)
WEIGHTS = np.random.default_rng(0).random(TRAJECTORY.shape[:2], np.float32)


def assert_close(found, expected, tolerance=1e-3):
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [SHAPE, (201, 203)], ids=["one thread", "threads"])
def test_toeplitz_is_the_nufft_and_back(shape):
    nufft, normal = Nufft(TRAJECTORY, shape), Toeplitz(TRAJECTORY, WEIGHTS, shape)
    image, maps = random_complex(shape), random_complex((3, *shape), 1)
    coil_images = nufft.adjoint(WEIGHTS * nufft.forward(maps * image))
    assert_close(normal.apply(maps[0] * image), coil_images[0])
    assert_close(normal.apply_each(maps * image), coil_images)
    assert_close(normal.apply(image, maps), (maps.conj() * coil_images).sum(axis=0))
    assert_adjoint(lambda x: normal.apply(x, maps), lambda x: normal.apply(x, maps), shape)


def test_threads_do_not_share_buffers():
    normal, images = Toeplitz(TRAJECTORY, WEIGHTS, SHAPE), random_complex((200, *SHAPE))
    with ThreadPoolExecutor(4) as threads:
        assert_close(np.array(list(threads.map(normal.apply, images))), normal.apply_each(images), 1e-5)


@pytest.mark.parametrize("mask_shape", [SHAPE, (SHAPE[0], 1)], ids=["points", "lines"])
def test_masked_fft_is_the_centred_transform_and_back(mask_shape):
    mask = np.broadcast_to(np.random.default_rng(0).random(mask_shape) < 0.5, SHAPE)
    image = random_complex(SHAPE)
    assert_close(MaskedFft(mask).apply(image), to_image(mask * to_kspace(image)))


def test_a_series_operator_is_self_adjoint_and_meets_its_target():
    images, maps = random_complex((3, *SHAPE)), random_complex((2, *SHAPE), 1)
    phases = np.exp(1j * random_complex(images.shape, 2).real)
    mask = np.random.default_rng(0).random(images.shape) < 0.5
    encoding = SeriesEncoding(
        series_on_grid(to_kspace((phases * images)[:, None] * maps), mask), maps, phases
    )
    assert_close(encoding.normal(images), encoding.target)
    assert_adjoint(encoding.normal, encoding.normal, images.shape)


def test_the_halves_of_the_blur_are_adjoint():
    blur = Blur(SHAPE, 0.1)
    assert_adjoint(blur.to_nodes, blur.from_nodes, (2, *SHAPE))


@pytest.mark.parametrize("wavelets", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), SHAPE, (3, 131, 127)])
def test_shrinkage_without_a_threshold_changes_nothing(shape, wavelets):
    images = random_complex(shape)
    assert_close(shrink_details(images, 0, 0.75, wavelets=wavelets), images, 1e-5)


def test_shrinkage_is_self_adjoint_once_it_removes_every_detail():
    assert_adjoint(lambda x: shrink_details(x, 1e3, 0.75), lambda x: shrink_details(x, 1e3, 0.75), SHAPE)


@pytest.mark.parametrize("exponent", [0.5, 0.75, 1])
def test_a_gradient_loses_the_stated_share(exponent):
    stripes = np.tile(np.array([1j, -1j], np.complex64), (8, 8))
    lost = 1 - np.abs(shrink_details(stripes, 0.3, exponent, wavelets=False)[4, 8])
    assert lost == pytest.approx(0.3 ** (2 * exponent), rel=0.07)


def test_both_solvers_invert_an_operator_too_steep_for_the_first_step():
    gains, truth = np.linspace(0.3, 3, 50, dtype=np.float32), random_complex(50)
    *_, solution = islice(conjugate_gradients(lambda x: gains * x, gains * truth), 30)
    assert_close(solution, truth)
    descent = Descent(lambda x: gains * x, gains * truth, 0 * truth)
    for _ in range(150):
        descent.advance(lambda x: x)
    assert_close(descent.estimate, truth)


def test_noise_is_measured_beside_the_signal():
    trajectory = trajectories.radial(48, 256)
    samples = Nufft(trajectory, (128, 128)).forward(head_slice((128, 128)))
    noisy = samples + 0.05 / np.sqrt(2) * random_complex(samples.shape)
    assert Measurement.along(noisy, trajectory, (128, 128)).noise_std() == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("sample_count", [64, 128])
def test_noise_and_timing_errors_are_not_taken_for_a_larger_object(sample_count):
    trajectory = trajectories.radial(25, sample_count)
    played = GradientDelay(0.5, 0.3, 0).correct(None, trajectory)[1]
    samples = Nufft(played, (64, 64)).forward(head_slice((64, 64))) + 0.05 * random_complex(played.shape[:2])
    assert needed_shape(Measurement.along(samples, trajectory, (64, 64))) == (64, 64)
