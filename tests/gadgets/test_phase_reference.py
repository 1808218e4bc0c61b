"""One phase reference for all slices, echoes and sets."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from tests.cartesian_scans import regular
from tests.scans import along, header, lines, phantom, reconstruct, space, spokes, volume_lines
from tests.support import random_complex

SHAPE = (32, 32)
INSIDE = phantom(SHAPE) > 0.15


def ring_of_coils(slices, count=16):
    """(coil, z, y, x). The strongest virtual coil is blind somewhere, as at high field."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in (slices, *SHAPE)), indexing="ij")
    turns = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None, None]
    offsets = x + 1j * y - 1.5 * turns
    distances = np.hypot(np.abs(offsets), 0.015 * slices * z - 0.4 * turns.real)
    maps = offsets / distances**3 * np.exp(-4j * distances)
    return maps / np.linalg.norm(maps, axis=0)


def two_echoes(slices):
    """(echo, z, y, x)."""
    x = np.linspace(-1, 1, 32)
    change = np.exp(1j * (0.8 + x) - 0.7 * (1 + x[:, None]))
    return np.array([[phantom(SHAPE) * change**echo] * slices for echo in range(2)])


def assert_one_reference(images, truth):
    left = images * truth.conj()
    assert np.quantile(np.abs(np.angle(left[1] * left[0].conj()))[:, INSIDE], 0.95) < 0.1
    assert np.quantile(np.abs(np.angle(left[0, 1:] * left[0, :-1].conj()))[:, INSIDE], 0.95) < 0.15
    ring = [left[0, :, :-1, :-1], left[0, :, :-1, 1:], left[0, :, 1:, 1:], left[0, :, 1:, :-1]]
    winding = sum(np.angle(b * a.conj()) for a, b in zip(ring, ring[1:] + ring[:1], strict=True))
    assert np.abs(winding[:, INSIDE[1:, 1:] & INSIDE[:-1, :-1]]).max() < np.pi


@pytest.mark.parametrize(
    ("chain", "sampling"),
    [
        ("direct", "full"),
        ("default", "full, then lines"),
        *((chain, "lines") for chain in ("pocs", "sense", "grappa", "focuss", "stcr")),
        *((chain, "spokes") for chain in ("sense", "focuss")),
    ],
)
def test_slices_and_echoes(chain, sampling):
    truth, maps, readouts = two_echoes(3), ring_of_coils(3), []
    for z in (2, 0, 1):
        for echo in range(2):
            images, counters = truth[echo, z] * maps[:, z], {"slice": z, "contrast": echo}
            is_full = sampling == "full" or (sampling.startswith("full") and not echo)
            if sampling == "spokes":
                readouts += along(spokes(np.pi * np.arange(24) / 24, 64), images, **counters)
            else:
                readouts += lines(to_kspace(images), None if is_full else regular(32, 2, 16), **counters)
    made = header(SHAPE, "radial" if sampling == "spokes" else "cartesian")
    images = np.zeros_like(truth)
    for image in reconstruct(made, readouts, chain, output="complex").images:
        images[image.head.contrast, image.head.slice] = image.data.squeeze()
    assert_one_reference(images, truth)


@pytest.mark.parametrize("chain", ["direct", "pocs"])
def test_the_planes_of_a_volume(chain):
    truth, maps, grid = two_echoes(6), ring_of_coils(6), space(*SHAPE, 6)
    rows = range(32) if chain == "direct" else regular(32, 2, 16)
    readouts = [
        readout.replace(set=echo)
        for echo in range(2)
        for readout in volume_lines(truth[echo] * maps)
        if readout.head.idx.kspace_encode_step_1 in rows
    ]
    images = reconstruct(header(SHAPE, encoded=grid, recon=grid), readouts, chain, output="complex").images
    assert_one_reference(np.array([image.data[0] for image in images]), truth)


@pytest.mark.parametrize("counter", ["slice", "repetition"])
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_a_first_image_of_noise_does_not_set_the_reference(counter, scale):
    truth, maps = two_echoes(2), ring_of_coils(2)
    readouts = lines(1e-3 * scale * random_complex((16, *SHAPE)))
    for echo, z in np.ndindex(2, 2):
        counters = {"slice": z, "contrast": echo}
        counters[counter] = counters.get(counter, 0) + 1
        readouts += lines(scale * to_kspace(truth[echo, z] * maps[:, z]), **counters)
    images = [image.data / scale for image in reconstruct(header(SHAPE), readouts, output="complex").images]
    assert_one_reference(np.reshape(images[1:], truth.shape), truth)
    np.testing.assert_allclose(np.abs(images[1]).squeeze(), np.abs(truth[0, 0]), atol=1e-5)
