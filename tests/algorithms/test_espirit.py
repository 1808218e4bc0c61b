import numpy as np
import pytest

from ksteer_gadgets.algorithms.calibration.espirit import espirit
from ksteer_gadgets.algorithms.espirit import estimate_sensitivities
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.trajectories.coverage import calibration_shape
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, shepp_logan
from tests.cartesian_scans import central, mask_of, regular, scanned, scattered


def outside_span(kspace, maps):
    images = to_image(kspace)
    inside = (maps * (maps.conj() * images).sum(axis=1, keepdims=True)).sum(axis=0)
    return np.linalg.norm(images - inside) / np.linalg.norm(images)


@pytest.mark.parametrize(
    ("shape", "coils", "mask", "limit"),
    [
        ((63, 65), 4, mask_of((63, 65), regular(63, 3, 16)), 0.02),
        ((96, 70), 8, mask_of((96, 70), central(96, 6)), 0.06),
        ((80, 80), 32, mask_of((80, 80), central(80, 24)), 0.02),
        ((81, 64), 4, scattered((81, 64), 0.2), 0.02),
    ],
)
def test_maps_are_the_true_ones_up_to_a_phase(shape, coils, mask, limit):
    image = np.pad(shepp_logan((shape[0] - 16, shape[1] - 8)), ((8, 8), (4, 4)))
    maps = estimate_sensitivities(scanned(image, coils, 0.002) * mask, mask)
    likeness = np.abs((maps.conj() * coil_sensitivities(coils, shape)).sum(axis=0))[image > 0.1]
    assert maps.dtype == np.complex64
    assert np.allclose(np.linalg.norm(maps, axis=0)[image > 0.1], 1, atol=1e-4)
    assert np.sqrt(np.mean(1 - likeness.clip(0, 1) ** 2)) < limit


def test_a_second_set_covers_an_object_that_wraps():
    kspace = scanned(head_slice((96, 64)), 8)[:, ::2]
    mask = mask_of((48, 64), central(48, 24))
    maps = espirit(kspace, mask).maps
    assert outside_span(kspace, maps) < 0.3 * outside_span(kspace, maps[:1])
    assert np.abs((maps[0].conj() * maps[1]).sum(axis=0)).max() < 1e-3


def test_cropping_removes_background_only():
    image = np.pad(shepp_logan((48, 48)), 24)
    maps = estimate_sensitivities(scanned(image), np.ones(image.shape, bool), crop=0.8)
    assert maps[0][image > 0].all()
    assert not maps[:, 0, 0].any()


def test_the_calibration_block_may_lie_off_centre():
    assert calibration_shape(mask_of((64, 20), range(30, 40))) == (10, 20)
    assert calibration_shape(mask_of((64, 64), range(1, 64, 2))) == (0, 0)


def test_no_centre_is_refused_and_no_signal_is_harmless():
    with pytest.raises(KsteerError, match="adjacent lines"):
        estimate_sensitivities(scanned(shepp_logan((32, 32))), mask_of((32, 32), range(0, 32, 2)))
    assert np.allclose(estimate_sensitivities(np.zeros((4, 9, 9), np.complex64), np.ones((9, 9), bool)), 0.5)
