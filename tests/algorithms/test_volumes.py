"""The same recipes on three spatial axes."""

import numpy as np
import pytest

from benchmarks.volume_cases import coil_volumes, head_volume, radial_3d, stack_of_stars
from ksteer_gadgets.algorithms.calibration.field_of_view import needed_shape
from ksteer_gadgets.algorithms.compute.arrays import radii
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.espirit import estimate_sensitivities
from ksteer_gadgets.algorithms.focuss import focuss
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.pocs import pocs
from ksteer_gadgets.algorithms.stcr import stcr

SHAPE, AXES = (21, 32, 27), (-3, -2, -1)
HEAD = head_volume(SHAPE)
COIL_IMAGES = coil_volumes(HEAD, 6)
DENSE = {
    "radial": radial_3d(1500, 64),
    "radial, not oversampled": radial_3d(1500, 32),
    "half spokes": radial_3d(1500, 64)[:, 32:].repeat(2, axis=0) * np.resize([1, -1], 3000)[:, None, None],
    "rotated stack": stack_of_stars(range(21), 21, 52, 64),
    "scattered": np.random.default_rng(0).uniform(-0.5, 0.5, (1000, 120, 3)),
}
SPARSE = {
    "radial": radial_3d(200, 64),
    "rotated stack": stack_of_stars(range(21), 21, 8, 64),
    "stack with missing partitions": stack_of_stars(
        [0, 2, 4, 5, 7, 8, 9, 10, 11, 12, 13, 15, 17, 18], 21, 16, 64
    ),
}


def caipi_mask():
    z, y = np.indices(SHAPE[:2])
    return ((y + z) % 2 == 0) | ((abs(z - 10) < 6) & (abs(y - 16) < 6))


@pytest.mark.parametrize("name", DENSE)
def test_gridding_returns_the_object_on_its_own_scale(name):
    # Spokes leave out the corners of k-space.
    truth = to_image(to_kspace(COIL_IMAGES[0], AXES) * np.exp(-((radii(SHAPE) / 0.4) ** 8)), AXES)
    image = grid(Nufft(DENSE[name], SHAPE).forward(truth[None]), DENSE[name], SHAPE)[0]
    # Without oversampling, the corners lie beyond the sphere that the spokes resolve.
    image, truth = image[HEAD > 0], truth[HEAD > 0]
    assert np.vdot(truth, image) / np.vdot(truth, truth) == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(image - truth) < (0.08 if name == "scattered" else 0.01) * np.linalg.norm(truth)


@pytest.mark.parametrize("name", SPARSE)
def test_focuss_halves_the_error_of_gridding_on_the_true_scale(name):
    samples = Nufft(SPARSE[name], SHAPE).forward(COIL_IMAGES)
    image, gridded = (
        focuss(samples, SPARSE[name], SHAPE),
        root_sum_of_squares(grid(samples, SPARSE[name], SHAPE)),
    )
    assert relative_error(image, HEAD) < 0.5 * relative_error(gridded, HEAD)
    assert np.vdot(HEAD, np.abs(image)) / np.vdot(HEAD, HEAD) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("name", SPARSE)
def test_a_point_lands_on_its_voxel(name):
    point = np.zeros(SHAPE)
    point[4, 11, 19] = 1
    assert (
        np.abs(focuss(Nufft(SPARSE[name], SHAPE).forward(point), SPARSE[name], SHAPE)).argmax()
        == point.argmax()
    )


@pytest.mark.parametrize(("name", "grown"), [("radial", [True] * 3), ("rotated stack", [False, True, True])])
def test_the_grid_grows_only_for_an_object_beyond_it_and_only_along_readouts(name, grown):
    for size, expected in ((SHAPE, [False] * 3), ((21, 50, 44), grown)):
        samples = Nufft(DENSE[name], size).forward(head_volume(size))
        shape = needed_shape(Measurement.along(samples, DENSE[name], SHAPE))
        assert np.greater(shape, SHAPE).tolist() == expected


def test_espirit_finds_the_maps():
    maps = estimate_sensitivities(to_kspace(COIL_IMAGES, AXES), np.ones(SHAPE, bool))
    likeness = np.abs((maps.conj() * COIL_IMAGES).sum(axis=0))[HEAD > 0.1] / HEAD[HEAD > 0.1]
    assert likeness.min() > 0.98


def test_pocs_and_stcr_unfold_both_axes():
    mask = np.broadcast_to(caipi_mask()[..., None], SHAPE)
    kspace = to_kspace(COIL_IMAGES, AXES) * mask
    limit = 0.4 * relative_error(root_sum_of_squares(to_image(kspace, AXES)), HEAD)
    assert relative_error(pocs(kspace, mask), HEAD) < limit
    assert relative_error(stcr(kspace[None], mask[None]), HEAD) < limit
