"""Files in fastMRI's layout, with headers like its own."""

import h5py
import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from tests.scans import errors, half_turn, header, kspace_of, replay_file, siemens

# The scan had 66 lines, which lie in the middle of 74. Its field of view is that of 74.6 pixels.
SPACES = {"encoded": Space((1, 74, 128), (4.5, 74.6, 128)), "recon": Space((1, 64, 64), (3, 64, 64))}
XML = header_to_xml(siemens(header(**SPACES, step_1=(0, 65, 33), slice=(0, 35), average=(0, 1))))
KSPACE = np.array([gain * resize_centred(kspace_of(grid=(74, 128))[:, 4:70], (74, 128)) for gain in (1, 2)])


def written(path, kspace, xml=XML):
    with h5py.File(path, "w") as file:
        file["kspace"] = np.swapaxes(kspace, -1, -2).astype(np.complex64 if np.iscomplexobj(kspace) else "f4")
        if xml:
            file["ismrmrd_header"] = xml
    return path


def cropped_rss(kspace):
    return np.linalg.norm(resize_centred(to_image(kspace), (64, 64)), axis=1)


@pytest.mark.parametrize("is_single_coil", [False, True])
def test_the_images_are_fastmris_own_crops(tmp_path, is_single_coil):
    kspace = KSPACE[:, :1] if is_single_coil else KSPACE
    outcome = replay_file(written(tmp_path / "file1.h5", kspace.squeeze()), "-o", tmp_path / "out.nii")
    np.testing.assert_allclose(
        [i.data.squeeze() for i in outcome.images], half_turn(cropped_rss(kspace)), atol=1e-4
    )
    assert [image.head.field_of_view[:] for image in outcome.images] == [[64, 64, 3]] * 2
    assert "WARNING" not in outcome.text


def test_a_masked_test_file_is_unfolded(tmp_path):
    mask = (np.arange(74) % 2 == 1) | (np.abs(np.arange(74) - 37) < 9)
    outcome = replay_file(written(tmp_path / "file1.h5", KSPACE[:1] * mask[:, None]), "--set", "flip=none")
    assert "picks pocs" in outcome.text and errors(outcome, cropped_rss(KSPACE[:1])).max() < 0.03


@pytest.mark.parametrize(("kspace", "xml"), [(KSPACE[None], XML), (KSPACE.real, XML), (KSPACE, None)])
def test_another_layout_is_refused_by_name(tmp_path, kspace, xml):
    assert "not in fastMRI's layout" in replay_file(written(tmp_path / "file1.h5", kspace, xml)).text


def test_any_shape_gives_its_lines_or_a_clear_error(tmp_path):
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(40):
        kspace = np.ones(rng.integers(0, 5, rng.integers(2, 6)), complex)
        try:
            _, *readouts = read_messages(written(tmp_path / "file1.h5", kspace))
        except KsteerError:
            refusals += 1
        else:
            assert sum(readout.data.size for readout in readouts) == kspace.size
    assert 0 < refusals < 40
