import numpy as np
import pytest

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import smooth_phase
from tests.scans import SHAPE, coil_images, header, kspace_of, lines, phantom, reconstruct


def series(*gains):
    return [readout for t, gain in enumerate(gains) for readout in lines(kspace_of() * gain, repetition=t)]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_16_bit_pixels_keep_one_scale_and_one_window(scale):
    images = reconstruct(header(), series(0, scale, 2 * scale, scale / 2), pixels="int16").images
    assert {image.data.dtype for image in images} == {np.dtype(np.int16)}
    np.testing.assert_allclose([image.data.max() for image in images], [0, 1024, 2048, 512], atol=1)
    assert len({(*image.meta["WindowCenter"], *image.meta["WindowWidth"]) for image in images[1:]}) == 1
    assert [image.head.image_index for image in images] == [1, 2, 3, 4]
    assert images[0].meta["Keep_image_geometry"] == ["1"]


def test_a_dim_first_slice_does_not_set_the_scale():
    readouts = lines(kspace_of() / 100) + lines(slice=1)
    outcome = reconstruct(header(slice=(0, 1)), readouts, pixels="int16")
    assert [image.data.max() for image in outcome.images] == [10, 1024]


def test_clipping_is_reported():
    outcome = reconstruct(header(), series(1, 10), pixels="uint16")
    assert outcome.images[1].data.max() == 4095
    assert "ClippedPixels" in outcome.images[1].meta
    assert "set pixel_scale" in outcome.text


def test_bits_stored_asks_for_console_pixels():
    made = header()
    made.user_parameters["BitsStored"] = 14
    pixels = reconstruct(made, lines()).pixels
    assert (pixels.dtype, pixels.max()) == (np.int16, 4096)


def test_phase_and_complex():
    truth = coil_images(coils=1)[0]
    readouts = lines(kspace_of(coils=1))
    np.testing.assert_allclose(reconstruct(header(), readouts, output="complex").pixels, truth, atol=1e-5)
    outcome, inside = reconstruct(header(), readouts, output="phase"), phantom() > 0.1
    assert outcome.images[0].head.image_type == 2
    np.testing.assert_allclose(np.exp(1j * outcome.pixels)[inside], smooth_phase(SHAPE)[inside], atol=1e-4)
    with pytest.raises(KsteerError, match="needs pixels=float32"):
        reconstruct(header(), readouts, output="complex", pixels="int16")


def test_flip_mirrors_about_the_centre_pixel():
    point = np.zeros((63, 64), np.float32)
    point[20, 40] = 1
    pixels = reconstruct(header(point.shape), lines(kspace_of(point)), flip="xy").pixels
    assert np.unravel_index(pixels.argmax(), point.shape) == (42, 24)
