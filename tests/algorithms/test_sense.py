import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.pocs import pocs
from ksteer_gadgets.algorithms.sense import sense
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import coil_sensitivities, head_slice
from tests import trajectories
from tests.cartesian_scans import central, mask_of, regular, scanned
from tests.scans import header, lines, reconstruct
from tests.support import assert_close, random_complex

HEAD = head_slice((64, 64))


def test_it_is_the_pseudoinverse_of_the_folded_pixels():
    maps, kspace = coil_sensitivities(4, (12, 9)), random_complex((4, 12, 9))
    mask = mask_of((12, 9), regular(12, 2))
    model = to_kspace(maps * np.eye(108).reshape(108, 1, 12, 9))[:, :, mask].reshape(108, -1)
    expected = np.linalg.lstsq(model.T, kspace[:, mask].ravel())[0].reshape(12, 9)
    assert_close(sense(kspace, mask, sensitivities=maps, iterations=60), expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_estimated_maps_unfold_on_the_true_scale(scale):
    kspace, mask = scanned(HEAD, 8, 0.001) * np.float32(scale), mask_of(HEAD.shape, regular(64, 2))
    image = sense(kspace, mask, calibration=kspace * mask_of(HEAD.shape, central(64, 24)))
    assert_close(np.abs(image) / scale, HEAD, 0.03)
    with pytest.raises(KsteerError, match="adjacent lines"):
        sense(kspace, mask)


@pytest.mark.parametrize("method", [pocs, sense])
@pytest.mark.parametrize("central_lines", [0, 16])
def test_reference_lines_count_only_where_the_frame_lacks_a_centre(method, central_lines):
    kspace, mask = scanned(HEAD, 8, 0.001), mask_of(HEAD.shape, regular(64, 2, central_lines))
    right = kspace * mask_of(HEAD.shape, central(64, 24))
    good, bad = (
        relative_error(method(kspace, mask, calibration=each), HEAD) for each in (right, right[::-1])
    )
    assert good < 0.03 and (bad == good if central_lines else bad > 0.1)


def test_spokes():
    trajectory = trajectories.radial(40, 128)
    samples = Nufft(trajectory, HEAD.shape).forward(HEAD * coil_sensitivities(8, HEAD.shape))
    assert relative_error(sense(samples, trajectory, HEAD.shape), HEAD) < 0.06


def test_noisy_spokes_stop_before_the_noise_takes_over():
    trajectory = trajectories.radial(24, 128)
    samples = Nufft(trajectory, HEAD.shape).forward(HEAD * coil_sensitivities(8, HEAD.shape))
    samples += 0.02 * random_complex(samples.shape)
    default, *fixed = (
        relative_error(sense(samples, trajectory, HEAD.shape, iterations=count), HEAD)
        for count in (None, 3, 6, 12, 50)
    )
    assert default < 1.15 * min(fixed) < 0.7 * fixed[-1]


def test_the_chain_unfolds_or_warns():
    outcome = reconstruct(header(), lines(scanned(HEAD, 8, 0.001), regular(64, 3, 20)), "sense")
    assert outcome.error(HEAD) < 0.04 and "WARNING" not in outcome.text
    assert "cannot unfold" in reconstruct(header(), lines(scanned(HEAD, 1), regular(64, 3, 20)), "sense").text
