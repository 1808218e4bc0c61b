"""Every operator keeps one contract, for any number of spatial axes and map sets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ksteer_gadgets.algorithms.compute import convolvers, fused
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.operators.blur import Blur
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.motion import CoilDrift, coil_slopes
from ksteer_gadgets.algorithms.operators.nufft import Nufft
from ksteer_gadgets.algorithms.operators.planes import Planes
from ksteer_gadgets.algorithms.operators.sense import Sense, SeriesSense
from tests.support import assert_adjoint, assert_close, random_complex

RNG = np.random.default_rng(0)


def masked(shape, pattern_shape):
    mask = np.random.default_rng(1).random(pattern_shape) < 0.6
    return Cartesian(np.broadcast_to(mask, shape))


def scattered(shape):
    return Nufft(RNG.uniform(-0.5, 0.5, (9, 40, len(shape))), shape, weights=RNG.random((9, 40), np.float32))


FOURIERS = {
    "signal": masked((15,), (15,)),
    "points": masked((15, 18), (15, 18)),
    "lines": masked((15, 18), (15, 1)),
    "columns": masked((15, 18), (1, 18)),
    "full": Cartesian(np.ones((15, 18), bool)),
    "prime sizes": masked((17, 19), (17, 19)),
    "lines, threads": masked((189, 200), (189, 1)),
    "volume": masked((5, 7, 9), (5, 7, 1)),
    "volume of single rows": masked((5, 1, 9), (5, 1, 9)),
    "four axes": masked((3, 5, 4, 7), (3, 5, 4, 7)),
    "1D trajectory": scattered((15,)),
    "2D trajectory": scattered((15, 18)),
    "2D trajectory, threads": scattered((201, 203)),
    "3D trajectory": scattered((7, 10, 9)),
    "planes": Planes(RNG.uniform(-0.5, 0.5, (30, 7, 2)), (7, 10, 9), RNG.random((30, 7), np.float32)),
    "3D trajectory, threads": scattered((31, 36, 33)),
}


def assert_operator(operator, shape):
    assert_adjoint(operator.forward, operator.adjoint, shape)
    images = random_complex(shape, 3)
    assert_close(operator.normal(images), operator.adjoint(operator.forward(images)))


def coils_for(shape, set_count, coil_count=3):
    maps = random_complex((set_count, coil_count, *shape), 1)
    maps[1:, :, 1:-1] = 0
    return Coils(maps)


@pytest.fixture(params=[True, False], ids=["compiled", "numpy"])
def either_way(request, monkeypatch):
    for module in (fused, convolvers):
        monkeypatch.setattr(module, "is_compiling", lambda: request.param)


@pytest.mark.parametrize("name", FOURIERS)
def test_fourier_and_sense_operators(name, either_way):
    fourier = FOURIERS[name]
    assert_operator(fourier, (2, *fourier.shape))
    for coils in (coils_for(fourier.shape, 1, 1), coils_for(fourier.shape, 1), coils_for(fourier.shape, 3)):
        assert_operator(Sense(fourier, coils), coils.shape)


@pytest.mark.parametrize("shape", [(15,), (15, 18), (5, 7, 9)])
def test_coils_and_blur(shape, either_way):
    coils, images = coils_for(shape, 2), random_complex((2, *shape))
    assert_close(coils.forward(images), (coils.maps * images[:, None]).sum(axis=0))
    assert_operator(coils, coils.shape)
    assert_operator(Blur(shape, 0.1), (2, *shape))


@pytest.mark.parametrize("name", ["points", "lines", "volume"])
def test_cartesian_samples_are_those_of_the_centred_transform(name):
    fourier = FOURIERS[name]
    images, axes = random_complex((2, *fourier.shape)), range(-len(fourier.shape), 0)
    assert_close(fourier.filled(fourier.forward(images)), to_kspace(images, axes) * fourier.mask)


def test_a_3d_nufft_is_the_orthonormal_fft_on_a_raster():
    images = random_complex((5, 8, 7))
    kz, ky, kx = np.meshgrid(*((np.arange(size) - size // 2) / size for size in images.shape), indexing="ij")
    assert_close(
        Nufft(np.stack([kx, ky, kz], axis=-1), images.shape).forward(images), to_kspace(images, (0, 1, 2))
    )


@pytest.mark.parametrize("kind", ["lines", "trajectories"])
def test_a_series_operator(kind):
    lines = [Cartesian(np.broadcast_to(RNG.random((15, 1)) < 0.5, (15, 18))) for _ in range(3)]
    phases = np.exp(1j * random_complex((3, 1, 15, 18), 2).real)
    operator = SeriesSense(
        lines if kind == "lines" else [scattered((15, 18)) for _ in phases], coils_for((15, 18), 2), phases
    )
    images = random_complex((3, 2, 15, 18))
    samples = [random_complex(each.shape, 4) for each in operator.forward(images)]
    product = sum(map(np.vdot, samples, operator.forward(images)))
    assert product == pytest.approx(np.vdot(operator.adjoint(samples), images), rel=1e-3)
    assert_close(operator.normal(images), operator.adjoint(operator.forward(images)))


def test_threads_do_not_share_buffers():
    normal, images = FOURIERS["2D trajectory"].normal, random_complex((200, 15, 18))
    with ThreadPoolExecutor(4) as threads:
        assert_close(np.array(list(threads.map(normal, images))), normal(images), 1e-5)


@pytest.mark.parametrize("set_count", [1, 2])
@pytest.mark.parametrize("axes", [2, 3])
def test_the_drift_of_fixed_coils(set_count, axes):
    fourier = FOURIERS[f"{axes}D trajectory"]
    maps, moves = coils_for(fourier.shape, set_count).maps, RNG.standard_normal((9, 3 * axes - 3))
    assert_operator(
        CoilDrift(fourier, coil_slopes(maps, (1, 1.3, 0.7)[:axes]), moves), (set_count, *fourier.shape)
    )
