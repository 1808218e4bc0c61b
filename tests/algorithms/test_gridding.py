import numpy as np
import pytest

from ksteer_gadgets.algorithms.compute.array_cache import ArrayCache
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.trajectories.spokes import find_spokes
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice, smooth_phase
from tests import trajectories
from tests.support import assert_adjoint, random_complex

SHAPE = (63, 65)
DENSE = trajectories.dense_trajectories(65) | {
    "raster": trajectories.rows(SHAPE),
    "ramp-sampled rows": trajectories.rows(SHAPE, ramps=True),
}


def test_nufft_is_the_orthonormal_fft_on_a_raster():
    images = random_complex((2, 15, 18))
    samples = Nufft(trajectories.rows((15, 18)), (15, 18)).forward(images)
    np.testing.assert_allclose(samples, to_kspace(images), atol=2e-4)


def test_nufft_adjoint():
    nufft = Nufft(trajectories.golden(7, 20), (15, 18))
    assert_adjoint(nufft.forward, nufft.adjoint, (3, 15, 18))


def test_bad_trajectories_are_refused():
    with pytest.raises(KsteerError, match="not finite"):
        Nufft(np.full((3, 4, 2), np.nan), SHAPE)
    with pytest.raises(KsteerError, match="do not match"):
        grid(np.ones((1, 3, 5)), np.zeros((3, 4, 2)), SHAPE)


@pytest.mark.parametrize("name", DENSE)
def test_gridding_returns_the_object_on_its_own_scale(name):
    truth = head_slice(SHAPE) * smooth_phase(SHAPE)
    image = grid(Nufft(DENSE[name], SHAPE).forward(truth[None]), DENSE[name], SHAPE)[0]
    assert np.vdot(truth, image) / np.vdot(truth, truth) == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(image - truth) < 0.09 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", DENSE)
def test_a_point_lands_on_its_pixel(name):
    point = np.zeros((1, *SHAPE))
    point[0, 11, 47] = 1
    image = grid(Nufft(DENSE[name], SHAPE).forward(point), DENSE[name], SHAPE)
    assert np.abs(image).argmax() == point.argmax()


def test_only_spokes_are_taken_for_spokes():
    found = {name for name, trajectory in DENSE.items() if find_spokes(trajectory) is None}
    assert found == {"spiral", "raster", "ramp-sampled rows"}


def test_the_cache_forgets_the_oldest_beyond_its_budget():
    cache, computed = ArrayCache(2 * 80), []
    for key in (1, 2, 1, 3, 1, 2):
        cache.get(np.array([key]), (), lambda key=key: computed.append(key) or np.zeros(10))
    assert computed == [1, 2, 3, 2]


@pytest.mark.parametrize("shape", [(1, 3), (256, 256), (8, 3000)])
@pytest.mark.parametrize("tolerance", [1e-7, 1e-3])
def test_any_tolerance_works_at_any_size(shape, tolerance):
    image = Nufft(np.zeros((1, 2)), shape, tolerance).adjoint(np.ones(1))
    np.testing.assert_allclose(image * np.sqrt(image.size), 1, atol=0.02)
