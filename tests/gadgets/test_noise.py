"""SNR units, the choice among noise scans, and noisy channels."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.data.noise import channel_weights
from ksteer_gadgets.algorithms.metrics import relative_error
from tests.scans import (
    along,
    coil_images,
    header,
    kspace_of,
    lines,
    noise_readouts,
    reconstruct,
    space,
    spokes,
    volume_images,
    volume_lines,
)
from tests.support import random_complex


@pytest.mark.parametrize("chain", ["direct", "grappa"])
def test_the_real_part_has_unit_noise(chain):
    readouts = noise_readouts(np.array([[0.01]]), 64)
    for repetition in range(2):
        noise = 0.01 * random_complex((1, 64, 64), repetition) / np.sqrt(2)
        readouts += lines(10 * kspace_of(coils=1) + noise, repetition=repetition)
    first, second = (
        image.data[0, 0, 16:48, 16:48] for image in reconstruct(header(), readouts, chain).images
    )
    assert np.std(first - second) / np.sqrt(2) == pytest.approx(1, rel=0.07)


@pytest.mark.parametrize("is_remembered", [False, True])
def test_a_leading_noise_readout_does_not_displace_the_noise_scan(tmp_path, is_remembered):
    mixing, made = 1e-3 * np.eye(4), header()
    full, own = noise_readouts(mixing, measurement_uid=1), noise_readouts(5 * mixing, 1, measurement_uid=2)
    made.measurement_id = "noise"
    expected = reconstruct(made, full + lines(), state_dir=tmp_path).pixels
    made.measurement_id, made.noise_measurement_id = "scan", "noise" * is_remembered
    found = reconstruct(made, full * (not is_remembered) + own + lines(), state_dir=tmp_path).pixels
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_scans_own_noise_serves_where_it_is_the_longer_one(tmp_path):
    made = header()
    made.measurement_id = "noise"
    reconstruct(made, noise_readouts(np.eye(4), 1), state_dir=tmp_path)
    readouts = noise_readouts(1e-3 * np.eye(4)) + lines()
    made.measurement_id, made.noise_measurement_id = "scan", "noise"
    assert np.array_equal(
        reconstruct(made, readouts, state_dir=tmp_path).pixels, reconstruct(made, readouts).pixels
    )


@pytest.mark.parametrize("kind", ["lines", "spokes", "volume"])
def test_a_very_noisy_channel_is_weighted_down_and_named(kind):
    images = volume_images() if kind == "volume" else coil_images()
    grid = space(*images.shape[-2:], 16 if kind == "volume" else 1)
    made = header(trajectory="radial" if kind == "spokes" else "cartesian", encoded=grid, recon=grid)
    made.coil_labels = list("ABCD")
    readouts = {
        "lines": lines,
        "spokes": lambda: along(spokes(np.pi * np.arange(101) / 101)),
        "volume": lambda: volume_lines(images),
    }[kind]()
    for seed, readout in enumerate(readouts):
        readout.data += np.array([[2e-3], [2e-3], [0.2], [2e-3]]) * random_complex(readout.data.shape, seed)
    truth, outcome = np.linalg.norm(images[[0, 1, 3]], axis=0), reconstruct(made, readouts)
    assert outcome.error(truth) < 0.08 and "WARNING: channel 2 (C)" in outcome.text
    assert relative_error(reconstruct(made, readouts, whiten=False).pixels, truth) > 0.25


@pytest.mark.parametrize("gains", [(1, 1, 1, 1), (30, 1, 1, 1), (1, 0, 0, 0), (1, 1e-3)])
@pytest.mark.parametrize("noise_std", [0, 1e-5, 0.05])
def test_strong_channels_and_those_beside_dead_ones_keep_their_weight(gains, noise_std):
    kspace = kspace_of()[: len(gains)].reshape(len(gains), -1) * np.array(gains)[:, None]
    assert (channel_weights(kspace + noise_std * random_complex(kspace.shape)) == 1).all()
