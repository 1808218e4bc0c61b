import hashlib
import shutil
import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.ndimage import center_of_mass

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import Close
from ksteer_gadgets.mrd.wire import encode
from tests.scans import (
    along,
    header,
    kspace_of,
    ksteer,
    lines,
    phantom,
    reconstruct,
    replay_file,
    spokes,
    stored_images,
    write_hdf5,
    xml_of,
)
from tests.support import public_data, random_complex

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


def test_ismrmrd_reads_what_we_write(tmp_path):
    readouts = along(spokes(np.arange(3.0), 8), slice=2)
    image = reconstruct(header(), lines(), output="complex").images[0]
    path = write_hdf5(tmp_path / "ours.h5", header(), [*readouts, image])
    with ismrmrd.Dataset(str(path), mode="r") as dataset:
        assert (
            ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).encoding[0].reconSpace.matrixSize.x
            == 64
        )
        acquisition, stored = dataset.read_acquisition(2), dataset.read_image("image_0", 0)
    assert (acquisition.idx.slice, stored.meta["Method"], stored.matrix_size) == (2, "direct", (64, 64, 1))
    np.testing.assert_array_equal(acquisition.data, readouts[2].data)
    np.testing.assert_array_equal(acquisition.traj, readouts[2].trajectory)
    np.testing.assert_array_equal(stored.data, image.data)


def test_we_read_what_ismrmrd_writes_in_any_group(tmp_path):
    path, data = tmp_path / "theirs.h5", random_complex((2, 9))
    for group in ("first", "second"):
        with ismrmrd.Dataset(str(path), group) as dataset:
            dataset.write_xml_header(header_to_xml(header()))
            dataset.append_acquisition(ismrmrd.Acquisition.from_array(data))
            dataset.append_waveform(ismrmrd.Waveform.from_array(np.arange(6).reshape(2, 3), waveform_id=2))
    _, readout, waveform = read_messages(path, "second")
    np.testing.assert_array_equal(readout.data, data)
    assert (waveform.head.waveform_id, waveform.data.tolist()) == (2, [[0, 1, 2], [3, 4, 5]])
    with pytest.raises(KsteerError, match="first, second: choose one with --group"):
        list(read_messages(path))


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="needs Debian's ismrmrd-tools")
@pytest.mark.parametrize(
    ("options", "count", "limit"),
    [
        ("-n 0", 1, 1e-4),
        ("-n 0 -r 2 -k", 2, 1e-4),
        ("-n 0.002 -C", 1, 0.15),
        ("-n 0 -a 3 -w 24", 3, 0.05),
        ("-n 0 -a 2", 2, 0.05),
    ],
)
def test_debians_generator(tmp_path, options, count, limit):
    path = tmp_path / "generated.h5"
    subprocess.run(
        [GENERATOR, "-m", "64", "-c", "8", "-o", path, *options.split()], check=True, capture_output=True
    )
    with h5py.File(path) as file:
        truth = np.linalg.norm(
            file["dataset/csm"][0].view(np.complex64) * file["dataset/phantom"][0].view(np.complex64), axis=0
        )
    images = replay_file(path).images
    assert len(images) == count
    assert max(relative_error(image.data.squeeze(), truth) for image in images) < limit


def test_hdf5_and_stream_are_told_apart_by_content(tmp_path):
    (tmp_path / "stream.mrd").write_bytes(encode(xml_of(header()), *lines(), Close()))
    write_hdf5(tmp_path / "hdf5.mrd", header(), lines())
    from_stream, from_hdf5 = (replay_file(tmp_path / name) for name in ("stream.mrd", "hdf5.mrd"))
    assert from_stream.error() < 1e-5
    np.testing.assert_array_equal(from_stream.pixels, from_hdf5.pixels)


def test_a_long_read_only_file_replays_twice_at_once_and_is_unchanged(tmp_path):
    frame = lines(kspace_of(phantom((100, 16)), 1))
    path = write_hdf5(
        tmp_path / "long.h5", header((100, 16)), (r.replace(repetition=t) for t in range(200) for r in frame)
    )
    path.chmod(0o444)
    before = hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns
    outputs = [tmp_path / "a.h5", tmp_path / "b.h5"]
    runs = [
        subprocess.Popen([sys.executable, "-m", "ksteer_server", "replay", path, "-o", out])
        for out in outputs
    ]
    assert [run.wait() for run in runs] == [0, 0]
    assert [len(stored_images(output)) for output in outputs] == [200, 200]
    assert (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns) == before


def test_unreadable_files_are_refused_in_one_line(tmp_path):
    whole = write_hdf5(tmp_path / "whole.h5", header(), lines()).read_bytes()
    contents = {
        "is empty": b"",
        "neither HDF5": b"text",
        "damaged": whole[: len(whole) // 2],
        "cut before": b"\3\0\xff",
    }
    for named, content in contents.items():
        (tmp_path / "bad.h5").write_bytes(content)
        outcome = replay_file(tmp_path / "bad.h5")
        assert (outcome.status, outcome.text.count("\n")) == (1, 1)
        assert named in outcome.text
    assert "no readouts" in replay_file(write_hdf5(tmp_path / "bare.h5", header(), [])).text
    assert "No such file" in replay_file(tmp_path / "absent.h5").text
    assert not list(tmp_path.glob("*images*")) + list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("name", "shape", "method", "centroid_px"),
    [
        ("Koma_signal.mrd", (102, 102), "direct", (1.7, 0.1)),
        ("brain_4ch_r4.h5", (256, 256), "pocs", (5.5, 1.5)),
        ("heart_radial_12ch_25spokes.h5", (256, 256), "focuss", (-4.7, 20.6)),
        ("phantom_radial_4ch_256spokes.h5", (256, 256), "direct", (30.0, 22.2)),
        ("scanhub_osi2_tse3d.mrd", (10, 100, 100), "direct", (-1.5, -0.4)),
        ("signals_spiralout_clean_slc30.h5", (220, 220), "direct", (1.8, 0.6)),
    ],
)
def test_public_scans_replay_unmirrored_on_a_dark_background(tmp_path, name, shape, method, centroid_px):
    assert ksteer("replay", public_data(f"data/mrd/{name}"), "-o", tmp_path / "out.h5").status == 0
    (image,) = stored_images(tmp_path / "out.h5")
    pixels = image.data.squeeze()
    assert (pixels.shape, image.meta["Method"]) == (shape, [method])
    assert np.median(pixels[..., :3]) < 0.05 * np.percentile(pixels, 99)
    energy = np.square(pixels.reshape(-1, *shape[-2:]).sum(axis=0), dtype=float)
    offsets_px = np.subtract(center_of_mass(energy), np.floor_divide(shape[-2:], 2))
    assert offsets_px == pytest.approx(centroid_px, rel=0.25, abs=0.1)
