"""A series shows its object's changes and no others, and every method copes with a wrapped field of view."""

import numpy as np
import pytest

from benchmarks.time_fidelity import PATCH, STEP_FRAME, drift, series
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.arrays import plain_header
from ksteer_sequences.phantoms import head_slice
from tests.cartesian_scans import regular, scanned, zero_filled
from tests.scans import lines, reconstruct


@pytest.mark.parametrize("chain", ["pocs", "focuss"])
def test_identical_frames_give_identical_images(chain):
    assert drift(series(chain)) < 1e-4


def test_with_new_noise_a_warm_series_wanders_no_further_than_independent_frames():
    warm = series("focuss", new_noise=True)
    assert drift(warm) < 1.1 * drift(series("focuss", new_noise=True, warm_start=False))


def test_a_small_step_comes_through_at_once():
    images = series("focuss", step=0.03)[:, PATCH].mean(axis=1)
    np.testing.assert_allclose(images[STEP_FRAME:] / images[0], 1.03, atol=0.004)


def test_focuss_and_stcr_unfold_a_wrapped_head_about_as_well_as_pocs():
    whole = to_image(scanned(head_slice((160, 128)), 8))
    folded = whole[:, 24:136].copy()
    folded[:, :24] += whole[:, 136:]
    folded[:, -24:] += whole[:, :24]
    readouts = lines(to_kspace(folded) + scanned(np.zeros((112, 128)), 8, 0.003), regular(112, 2, 24))
    pocs, *others = (
        relative_error(
            reconstruct(plain_header((112, 128)), readouts, chain).pixels, zero_filled(to_kspace(folded))
        )
        for chain in ("pocs", "focuss", "stcr")
    )
    assert pocs < 0.013
    assert max(others) < 1.3 * pocs
