"""Headers and geometry as real files have them."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from tests.scans import (
    along,
    coil_images,
    header,
    kspace_of,
    lines,
    phantom,
    reconstruct,
    replay_file,
    space,
    spokes,
    write_hdf5,
)


def test_pulseq_header_with_two_partitions_and_double_height():
    wrong = header(encoded=space(64, 64, 2), recon=Space((2, 128, 64), (5, 64, 64)), step_2=(0, 1, 1))
    outcome = reconstruct(wrong, lines())
    assert outcome.pixels.shape == (128, 64)
    assert "only one arrived" in outcome.text
    assert "WARNING" in outcome.text and "recon_matrix" in outcome.text
    assert reconstruct(wrong, lines(), recon_matrix="64x64").error() < 1e-5


@pytest.mark.parametrize(
    ("recon", "old", "new", "named"),
    [
        (Space((0, 0, 0), (0, 0, 0)), b"", b"", "reconSpace/matrixSize"),
        (None, b"<z>1</z>", b"<z/>", "matrixSize/z"),
        (None, b"<encodingLimits />", b"<encodingLimits/>", ""),
        (None, b"<encodingLimits />", b"", ""),
    ],
)
def test_zero_or_undefined_sizes_have_a_stated_fallback(tmp_path, recon, old, new, named):
    xml = header_to_xml(header(recon=recon))
    assert old in xml
    outcome = replay_file(write_hdf5(tmp_path / "raw.h5", xml.replace(old, new), lines()))
    assert outcome.error() < 1e-5
    assert named in outcome.text


def test_an_unreadable_size_is_named(tmp_path):
    xml = header_to_xml(header()).replace(b"<y>64</y>", b"<y>sixty</y>", 1)
    outcome = replay_file(write_hdf5(tmp_path / "raw.h5", xml, lines()))
    assert outcome.status == 1
    assert "encodedSpace/matrixSize/y" in outcome.text


@pytest.mark.parametrize("chain", ["direct", "pocs"])
def test_a_larger_recon_matrix_interpolates_and_keeps_size_and_intensity(chain):
    coarse = header(encoded=Space((1, 40, 40), (5, 64, 64)))
    outcome = reconstruct(coarse, lines(resize_centred(kspace_of(), (40, 40)) * 40 / 64), chain)
    assert outcome.error() < 0.02
    assert outcome.pixels.max() == pytest.approx(phantom().max(), rel=0.03)
    assert outcome.images[0].head.field_of_view[:2] == [64, 64]


@pytest.mark.parametrize("grid", [(64, 64), (64, 96), (64, 384), (64, 97), (80, 128), (77, 64)])
def test_any_oversampling_in_either_direction(grid):
    outcome = reconstruct(header(encoded=space(*grid)), lines(kspace_of(grid=grid)))
    np.testing.assert_allclose(outcome.pixels, phantom(), atol=1e-5)
    assert outcome.images[0].head.field_of_view[:] == [64, 64, 5]


def test_oversampling_that_gadgetron_has_removed_is_not_removed_again():
    assert reconstruct(header(encoded=space(64, 128)), lines()).error() < 1e-5


def test_oversampling_that_the_header_leaves_out():
    outcome = reconstruct(header(), lines(kspace_of(grid=(64, 128))))
    assert outcome.error() < 1e-5
    assert "oversampling" in outcome.text


def test_partial_fourier_counters_land_by_the_declared_centre():
    kspace = to_kspace(phantom()[None])
    readouts = lines(kspace[:, 16:])
    outcome = reconstruct(header(step_1=(0, 47, 16)), readouts, output="complex")
    assert outcome.error() < 0.01
    assert np.abs(np.angle(outcome.pixels[phantom() > 0.1])).max() < 0.05


@pytest.mark.parametrize(
    ("rows", "first_counter", "encoded_rows", "limit"),
    [
        (range(64), 0, 64, (0, 63, 0)),
        (range(64), 0, 64, (0, 63, 31)),
        (range(64), 1, 64, (1, 64, 33)),
        (range(64), 1, 64, (1, 64, 32)),
        (range(16, 64), 0, 48, (0, 47, 16)),
    ],
)
def test_limits_that_disagree_with_the_matrix(rows, first_counter, encoded_rows, limit):
    made = header(encoded=Space((1, encoded_rows, 64), (5, 64, 64)), step_1=limit)
    readouts = [r.replace(kspace_encode_step_1=i) for i, r in enumerate(lines(rows=rows), first_counter)]
    assert reconstruct(made, readouts).error() < 0.01


def test_encoding_spaces_are_kept_apart():
    both = header()
    both.encodings += header((32, 32)).encodings
    small = phantom((32, 32))[::-1]
    halved = lines(rows=[row for row in range(64) if row % 2 == 0 or 24 <= row < 40])
    full = lines(kspace_of(small), encoding_space_ref=1)
    mixed = [r for pair in zip(halved, full, strict=False) for r in pair] + halved[32:]
    images = {image.head.image_series_index: image for image in reconstruct(both, mixed).images}
    assert [images[series].meta["Method"] for series in (0, 1)] == [["pocs"], ["direct"]]
    assert relative_error(images[0].data.squeeze(), phantom()) < 0.02
    assert relative_error(images[1].data.squeeze(), small) < 1e-5


@pytest.mark.parametrize(
    "chain", ["default", "direct", "pocs", "wiener", "keyhole", "lfgp", "stcr", "focuss", "gridding"]
)
def test_a_point_in_an_odd_matrix_lands_on_its_pixel(chain):
    point = np.zeros((63, 65), np.float32)
    point[20, 45] = 1
    if chain in ("focuss", "gridding"):
        made, chain = header(point.shape, "radial"), chain.replace("gridding", "direct")
        readouts = along(spokes(np.pi * np.arange(40) / 40), coil_images(point))
    else:
        made, rows = header(point.shape), [row for row in range(63) if row % 2 or abs(row - 31) < 9]
        readouts = lines(kspace_of(point)) + lines(kspace_of(point), rows, repetition=1)
    images = reconstruct(made, readouts, chain).images
    assert images
    for image in images:
        assert np.unravel_index(image.data.argmax(), point.shape) == (20, 45)


def test_a_line_outside_the_matrix_is_named():
    readouts = lines()
    readouts[10] = readouts[10].replace(kspace_encode_step_1=200)
    with pytest.raises(KsteerError, match=r"line counter 200 .* 64 rows"):
        reconstruct(header(), readouts)


def test_geometry_and_counters_reach_the_image():
    geometry = {"position": (1, -2, 3), "read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}
    readouts = [
        readout.replace(acquisition_time_stamp=100 + row, flags=flags.LAST_IN_SLICE * (row == 63))
        for row, readout in enumerate(lines(slice=2, contrast=1, repetition=4, **geometry))
    ]
    (image,) = reconstruct(header(), readouts).images
    assert {name: tuple(getattr(image.head, name)) for name in geometry} == geometry
    assert (image.head.slice, image.head.contrast, image.head.repetition) == (2, 1, 4)
    assert image.head.acquisition_time_stamp == 132
    assert [float(value) for value in image.meta["ImageRowDir"]] == [0, 1, 0]


def test_stcr_with_an_object_that_crosses_the_edge():
    rng, shape = np.random.default_rng(0), (96, 96)
    still = np.roll(phantom(shape), 30, axis=0)
    truth = np.stack([still * (1 + 0.6 * np.sin(t) * (still > 0.8)) for t in range(8)])
    readouts = []
    for t, image in enumerate(truth):
        rows = {*range(42, 54), *rng.choice(96, 22, replace=False).tolist()}
        readouts += lines(kspace_of(image, 8), sorted(rows), repetition=t)
    images = [image.data.squeeze() for image in reconstruct(header(shape), readouts, "stcr").images]
    assert relative_error(np.stack(images), truth) < 0.03
