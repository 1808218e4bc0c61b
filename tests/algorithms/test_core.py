"""Priors, solvers and calibration, and what a user can put in their place."""

import runpy
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from ksteer_gadgets.algorithms.calibration.field_of_view import needed_shape
from ksteer_gadgets.algorithms.compute import fused
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss import focuss
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.pocs import pocs
from ksteer_gadgets.algorithms.priors import wavelets
from ksteer_gadgets.algorithms.priors.wavelets import Wavelets
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients
from ksteer_gadgets.algorithms.solvers.descent import Descent, Inertia
from ksteer_gadgets.algorithms.stcr import stcr
from ksteer_gadgets.algorithms.trajectories.gradient_delay import GradientDelay
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from tests import trajectories
from tests.cartesian_scans import mask_of, regular
from tests.support import assert_adjoint, assert_close, random_complex

RULES = {
    "power": Wavelets(),
    "gradient": Wavelets(levels=1, as_gradient=True),
    "Lorentzian": Wavelets(exponent=None, levels=3, border="wrap", imaginary_factor=9),
    "one axis": Wavelets(1),
    "three axes": Wavelets(3),
}


class NoPrior:
    def shrink(self, images, threshold):
        return images


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 15, 18), (3, 131, 127)])
def test_shrinkage_keeps_all_without_a_threshold_and_is_self_adjoint_once_it_keeps_nothing(name, shape):
    images, prior = random_complex(shape), RULES[name]
    assert_close(prior.shrink(images, 0), images, 1e-5)
    assert_adjoint(lambda x: prior.shrink(x, 1e4), lambda x: prior.shrink(x, 1e4), shape)


@pytest.mark.parametrize("name", RULES)
def test_shrinkage_does_not_depend_on_its_bands_or_on_numba(name, monkeypatch):
    images, prior = random_complex((2, 71, 50)), RULES[name]
    monkeypatch.setattr(fused, "is_compiling", lambda: True)
    compiled = prior.shrink(images, 1)
    monkeypatch.setattr(fused, "is_compiling", lambda: False)
    monkeypatch.setattr(wavelets, "_BAND_ROWS", 9)
    assert_close(prior.shrink(images, 1), compiled, 1e-4)
    assert compiled.std() < 0.6 * images.std()


@pytest.mark.parametrize("exponent", [0.5, 0.75, 1])
def test_a_gradient_loses_the_stated_share(exponent):
    stripes = np.tile(np.array([1j, -1j], np.complex64), (8, 8))
    lost = 1 - np.abs(Wavelets(2, exponent, levels=1, as_gradient=True).shrink(stripes, 0.3)[4, 8])
    assert lost == pytest.approx(0.3 ** (2 * exponent), rel=0.07)


def test_the_imaginary_part_can_be_shrunk_harder():
    shrunk = RULES["Lorentzian"].shrink(random_complex((40, 41)), 0.5)
    assert shrunk.imag.std() < 0.5 * shrunk.real.std()


@pytest.mark.parametrize("inertia", [None, Inertia(0.8, 0.8), Inertia(0.75, 0.15)])
def test_both_solvers_invert_an_operator_too_steep_for_the_first_step(inertia):
    gains, truth = np.linspace(0.3, 3, 50, dtype=np.float32), random_complex(50)
    *_, solution = islice(conjugate_gradients(lambda x: gains * x, gains * truth), 30)
    assert_close(solution, truth)
    descent = Descent(lambda x: gains * x, gains * truth, 0 * truth, inertia=inertia)
    for _ in range(150):
        descent.advance(NoPrior(), 0)
    assert_close(descent.estimate, truth)


def with_own_maps(method, coil_images, **options):
    """Regular lines without a centre give no maps of their own."""
    shape = coil_images.shape[1:]
    if method == "focuss":
        trajectory = trajectories.radial(24, 2 * max(shape))
        return focuss(Nufft(trajectory, shape).forward(coil_images), trajectory, shape, **options)
    kspace, mask = to_kspace(coil_images), mask_of(shape, regular(shape[0], 2))
    return pocs(kspace, mask, **options) if method == "pocs" else stcr(kspace[None], mask, **options)[0]


@pytest.mark.parametrize("method", ["pocs", "focuss", "stcr"])
def test_own_sensitivities_give_the_object_without_their_shading_and_with_its_phase(method):
    truth = head_slice((64, 57)) * smooth_phase((64, 57))
    maps = coil_sensitivities(6, truth.shape) * np.linspace(200, 600, 57)
    assert_close(with_own_maps(method, truth * maps, sensitivities=maps), truth, 0.07)
    for wrong, cause in ((maps[:5], "do not fit"), (0 * maps, "not all zero")):
        with pytest.raises(KsteerError, match=cause):
            with_own_maps(method, truth * maps, sensitivities=wrong)


def test_pocs_takes_a_prior():
    truth, maps = head_slice((64, 57)), coil_sensitivities(6, (64, 57))
    noisy = truth * maps + 0.02 * random_complex(maps.shape)
    edges, none = (
        with_own_maps("pocs", noisy, sensitivities=maps, prior=prior) for prior in (None, NoPrior())
    )
    assert np.linalg.norm(edges - truth) < 0.9 * np.linalg.norm(none - truth)


def test_the_example_prior_beats_wavelets_on_its_own_kind_of_object(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples/cosine_prior.py"))
    errors = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    assert float(errors["cosines"]) < 0.5 * float(errors["wavelets"])


def test_noise_is_measured_beside_the_signal():
    trajectory = trajectories.radial(48, 256)
    samples = Nufft(trajectory, (128, 128)).forward(head_slice((128, 128)))
    noisy = samples + 0.05 / np.sqrt(2) * random_complex(samples.shape)
    assert Measurement.along(noisy, trajectory, (128, 128)).noise_std == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("sample_count", [64, 128])
def test_noise_and_timing_errors_are_not_taken_for_a_larger_object(sample_count):
    trajectory = trajectories.radial(25, sample_count)
    played = GradientDelay(0.5, 0.3, 0).correct(None, trajectory)[1]
    samples = Nufft(played, (64, 64)).forward(head_slice((64, 64))) + 0.05 * random_complex(played.shape[:2])
    assert needed_shape(Measurement.along(samples, trajectory, (64, 64))) == (64, 64)
