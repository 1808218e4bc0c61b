import json

import nibabel
import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.reference import Reference, load_reference
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject, grating, stripe_patch
from tests import scans
from tests.scans import ksteer, replay_file, stored_images

SHAPE = (80, 64)
STRIPED = head_slice(SHAPE) + 0.3 * stripe_patch(SHAPE, 80 / 24, 90)
STRIPE_LINES = {16, 64}


@pytest.fixture
def full_scan(tmp_path):
    header = scans.header(SHAPE, encoded=scans.space(80, 128))
    return scans.write_hdf5(
        tmp_path / "full.h5", header, scans.lines(scans.kspace_of(STRIPED, grid=(80, 128)))
    )


def planned(tmp_path, *arguments):
    result = ksteer("plan", *arguments, "-o", tmp_path / "plan.json", "--force")
    assert result.status == 0, result.text
    return json.loads((tmp_path / "plan.json").read_text())


@pytest.mark.parametrize("name", ["full.h5", "image.h5", "image.nii.gz", "image.dcm", "dicoms", "image.npy"])
def test_every_kind_of_reference_gives_the_same_picture_and_finds_the_stripes(full_scan, tmp_path, name):
    path = tmp_path / name
    if name == "image.npy":
        np.save(path, STRIPED * 1e-20)
    elif name != "full.h5":
        assert ksteer("replay", full_scan, "-o", path).status == 0
    reference = load_reference(path)
    assert relative_error(np.linalg.norm(reference.images[0], axis=0), STRIPED) < 0.01
    assert name == "image.npy" or reference.fov_mm == pytest.approx((80, 64))
    plan = planned(tmp_path, "lines", "--reference", path, "--count", 20)
    assert plan["version"] == 1 and len(set(plan["lines"])) == 20 and set(plan["lines"]) >= STRIPE_LINES


def test_a_reference_with_another_field_of_view_is_placed_by_millimetres():
    wider = Reference(np.pad(STRIPED, [(20, 20), (8, 8)])[None, None], (240, 160))
    assert np.allclose(wider.kspace(SHAPE, (160, 128))[0, 0], to_kspace(STRIPED), atol=1e-5)


def test_a_slice_of_a_volume_is_chosen_and_a_users_object_is_scanned(shared_server, tmp_path):
    volume = np.stack([STRIPED, head_slice(SHAPE), head_slice(SHAPE)]).T
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([2, 3, 5, 1])), tmp_path / "volume.nii")
    source = ("lines", "--reference", tmp_path / "volume.nii")
    assert not set(planned(tmp_path, *source)["lines"]) >= STRIPE_LINES
    assert set(planned(tmp_path, *source, "--slice", 0, "--seq", tmp_path / "a.seq")["lines"]) >= STRIPE_LINES
    assert read_sequence(tmp_path / "a.seq").definitions["FOV"][:2] == pytest.approx([0.128, 0.24])
    options = ("--object", tmp_path / "volume.nii", "--slices", 3, "--count", 40, "--paced", "no")
    ksteer("scan", "--server", f"127.0.0.1:{shared_server.port}", *options, "-o", tmp_path / "images.h5")
    errors = [
        relative_error(i.data[0, 0], volume.T[i.head.slice]) for i in stored_images(tmp_path / "images.h5")
    ]
    assert len(errors) == 3 and max(errors) < 0.06


@pytest.mark.parametrize("method", ["density", "placidi", "derivative", "entropy", "uniform"])
def test_angles_by_every_method(full_scan, tmp_path, method):
    plan = planned(tmp_path, "angles", "--reference", full_scan, "--count", 11, "--method", method)
    assert plan["method"] == method and len(set(plan["angles"])) == 11 and not plan["more"]


def stock_interpreter(sequence_path, image, raw_path):
    """Plays the file, and saves samples alone under a header that says nothing true."""
    simulator = Simulator(Subject(image[None], Physics()), Protocol(rows=64, columns=64))
    readouts = [Readout.from_array(one.data) for one in simulator.play(read_sequence(sequence_path)).readouts]
    return scans.write_hdf5(raw_path, scans.header((8, 8)), readouts)


@pytest.mark.parametrize(("kind", "sequence"), [("lines", "epi"), ("angles", "radial-se")])
def test_the_whole_loop_for_a_stock_interpreter(tmp_path, kind, sequence):
    image = head_slice((64, 64)) + 0.5 * grating((64, 64), 4, 90)
    scout, main = tmp_path / "scout.seq", tmp_path / "main.seq"
    assert ksteer("plan", kind, "--write-scout", scout, "--rows", 64, "--columns", 64).status == 0
    source = ("--scout", stock_interpreter(scout, image, tmp_path / "scout.h5"), "--scout-seq", scout)
    plan = planned(tmp_path, kind, *source, "--count", 32, "--seq", main, "--sequence", sequence)
    assert kind == "angles" or {16, 48} <= set(plan["lines"])
    assert (
        replay_file(stock_interpreter(main, image, tmp_path / "main.h5"), "--seq", main).error(image) < 0.12
    )
    again = ("--from-plan", tmp_path / "plan.json", "--sequence", sequence, "--rows", 64, "--columns", 64)
    assert ksteer("plan", kind, *again, "--seq", tmp_path / "again.seq").status == 0
    assert (tmp_path / "again.seq").read_text() == main.read_text()
    other = "lines" if kind == "angles" else "angles"
    assert f"not a scout for {other}" in ksteer("plan", other, *source).text


def test_refusals_name_the_cause_and_write_nothing(full_scan, tmp_path):
    holes = scans.write_hdf5(tmp_path / "holes.h5", scans.header(), scans.lines(rows=range(0, 64, 2)))
    np.save(tmp_path / "zero.npy", np.zeros((8, 8)))
    np.save(tmp_path / "row.npy", np.ones(8))
    (tmp_path / "broken.nii").write_text("no image")
    before = set(tmp_path.iterdir())
    for arguments, cause in [
        (("--reference", full_scan, "--count", 81), "81 lines in a matrix of 80"),
        (("--reference", full_scan, "--count", 0), "line_count must be"),
        (("--reference", full_scan, "--method", "placidi"), "line_method must be"),
        (("--reference", full_scan, "--slice", 1), "slices are 0 to 0"),
        (("--reference", full_scan, "--seq", tmp_path / "out.seq", "--tr-ms", 1), "tr_ms"),
        (("--reference", full_scan, "--seq", full_scan, "--force"), "named twice"),
        (("--reference", holes), "fully sampled"),
        (("--reference", tmp_path / "zero.npy"), "zero throughout"),
        (("--reference", tmp_path / "row.npy"), "(y, x)"),
        (("--reference", tmp_path / "broken.nii"), "cannot read the image"),
        (("--reference", tmp_path / "absent.h5"), "cannot read"),
        (("--scout", full_scan), "no complete scout"),
        ((), "give --reference"),
    ]:
        result = ksteer("plan", "lines", *arguments, "-o", tmp_path / "plan.json")
        assert result.status == 1 and cause in result.text and result.text.count("\n") == 1
    assert set(tmp_path.iterdir()) == before
