"""Twix files, pipes, and files that are refused by name."""

import subprocess
import sys

import h5py
import numpy as np
import pydicom
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import ismrmrd
from tests import twix_files
from tests.scans import (
    coil_images,
    half_turn,
    header,
    ksteer,
    lines,
    noise_readouts,
    phantom,
    replay_file,
    send,
    stored_images,
    stream,
    write_hdf5,
)
from tests.support import public_data

TRUTH = phantom((48, 64))
KSPACE = to_kspace(resize_centred(half_turn(coil_images(TRUTH)), (48, 128)))
SCAN = twix_files.multi_raid(twix_files.measurement(KSPACE))


def saved(path, content):
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("is_vb", [False, True])
def test_a_twix_file_gives_the_consoles_image_and_geometry(tmp_path, is_vb):
    content = twix_files.measurement(KSPACE, is_vb, position=(3, -4, 5))
    path = saved(tmp_path / "no-suffix", content if is_vb else twix_files.multi_raid(content))
    outcome = replay_file(path, "-o", tmp_path / "out.dcm")
    assert outcome.error(TRUTH) < 1e-5
    head, dicom = outcome.images[0].head, pydicom.dcmread(tmp_path / "out.dcm")
    geometry = [head.position, head.read_dir, head.phase_dir, head.field_of_view]
    np.testing.assert_allclose(geometry, [(3, -4, 5), (-1, 0, 0), (0, 1, 0), (128, 96, 5)], atol=1e-6)
    assert (dicom.PatientName, dicom.PatientID, dicom.EchoTime) == ("Müller^Test", "007", 4.5)
    assert "Müller" not in outcome.text + ksteer("inspect", path).text


def test_the_header_of_a_twix_file_fits_the_schema(tmp_path):
    xml = next(read_messages(saved(tmp_path / "scan.dat", SCAN))).xml
    assert ismrmrd.xsd.CreateFromDocument(xml).encoding[0].encodedSpace.matrixSize.x == 128


def test_the_noise_scan_of_an_earlier_measurement_whitens_by_coil_label(tmp_path):
    mixing = np.diag([1, 2, 4, 8]) * 1e-3
    noise = [twix_files.block(r.data[::-1], mask=twix_files.NOISE) for r in noise_readouts(mixing, 64)]
    body_coil = twix_files.block(np.ones((2, 128), "c8"), mask=twix_files.NOISE)
    adjustment = twix_files.protocol(32, 32, "DCBA", "AdjCoilSens") + b"".join([*noise, body_coil])
    path = saved(tmp_path / "scan.dat", twix_files.multi_raid(adjustment, twix_files.measurement(KSPACE)))
    whitened = np.linalg.norm(coil_images(TRUTH) / np.diag(mixing)[:, None, None], axis=0) * 0.793**0.5
    np.testing.assert_allclose(replay_file(path).pixels, whitened, rtol=0.04, atol=1)
    assert "holds no image" in replay_file(path, "--group", "1").text
    assert "measurements 1 to 2" in replay_file(path, "--group", "3").text


def test_a_cut_twix_file_gives_a_marked_image(tmp_path):
    outcome = replay_file(saved(tmp_path / "scan.dat", SCAN[:-30_000]))
    assert "Incomplete" in outcome.images[0].meta
    assert "cut before" in replay_file(saved(tmp_path / "scan.dat", SCAN[:10_500])).text


def test_a_damaged_twix_file_gives_messages_or_a_clear_error(tmp_path):
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(150):
        damaged = bytearray(SCAN[: rng.choice([len(SCAN), rng.integers(len(SCAN))])].ljust(14_000))
        for place in [*rng.integers(4, 40, rng.integers(2)), *rng.integers(10_240, 13_000, 6)]:
            damaged[place] = rng.integers(256)
        try:
            for message in list(read_messages(saved(tmp_path / "scan.dat", damaged)))[:1]:
                parse_header(message.xml)
        except KsteerError:
            refusals += 1
    assert 0 < refusals < 150


def test_batches_and_plans_take_twix(tmp_path):
    (folder := tmp_path / "scans").mkdir()
    saved(folder / "a.dat", SCAN), saved(folder / "b.dat", SCAN), saved(folder / "notes.dat", b"1, 2, 3")
    write_hdf5(folder / "a.h5", header(), lines())
    assert ksteer("replay", folder, "-o", tmp_path / "out").status == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.dat.h5", "a.h5", "b.h5"]
    assert "12 lines" in ksteer("plan", "lines", "--reference", folder / "b.dat").text


@pytest.mark.parametrize(
    ("kind", "name"), [("stream", "-"), ("stream", "/dev/stdin"), ("hdf5", "-"), ("twix", "-")]
)
def test_a_pipe_works(tmp_path, kind, name):
    hdf5 = write_hdf5(tmp_path / "raw.h5", header(), lines()).read_bytes()
    piped = {"stream": stream(header(), lines()), "hdf5": hdf5, "twix": SCAN}[kind]
    command = [sys.executable, "-m", "ksteer_server", "replay", name, "-o", tmp_path / "out.h5"]
    subprocess.run(command, input=piped, check=True)
    pixels = stored_images(tmp_path / "out.h5")[0].data.squeeze()
    assert relative_error(pixels, TRUTH if kind == "twix" else phantom()) < 1e-5


@pytest.mark.parametrize(
    ("name", "start", "named"),
    [
        ("scan.mrd", b"yardl\x01\0\0\0", "mrd_to_ismrmrd"),
        ("scan.json", b'{"yardl":{"version":1', "MRD version 2"),
        ("P12345", np.float32(24).tobytes().ljust(34, b"\0") + b"GE_MED_NMR", "ge_to_ismrmrd"),
        ("P12345.7", np.float32(28.002).tobytes(), "ge_to_ismrmrd"),
        ("scan.lab", b"\x10\x20", "philips_to_ismrmrd"),
        ("scan.raw", b"", "philips_to_ismrmrd"),
        ("fid", b"\x01\0\0\0\x09\0\0\0", "bruker_to_ismrmrd"),
        ("rawdata.job0", b"\0\0\0\0\x09\0\0\0", "bruker_to_ismrmrd"),
        ("image.ima", bytes(128) + b"DICM", "not raw data"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, start, named):
    outcome = replay_file(saved(tmp_path / name, start.ljust(600, b"\0")))
    assert outcome.status == 1 and named in outcome.text


def test_other_hdf5_formats_and_version_2_on_the_wire_are_named(tmp_path, shared_server):
    with h5py.File(tmp_path / "ScanArchive.h5", "w") as file:
        file.create_group("Data"), file.create_group("Header")
    assert "ge_to_ismrmrd" in replay_file(tmp_path / "ScanArchive.h5").text
    assert "MRD version 2" in send(shared_server.port, b"yardl\x01\0\0\0").text


@pytest.mark.parametrize(
    "name", ["product_gre", "product_epi", "pulseq_gre_labelled", "pulseq_se_32ch", "xa_gre_16ch"]
)
def test_real_twix_files_match_their_conversions(tmp_path, name):
    images = []
    for suffix in ("dat", "h5"):
        assert (
            ksteer(
                "replay", public_data(f"data/scanner/{name}.{suffix}"), "-o", tmp_path / f"{suffix}.h5"
            ).status
            == 0
        )
        images += stored_images(tmp_path / f"{suffix}.h5")
    direct, converted = images
    np.testing.assert_allclose(direct.data, converted.data, rtol=1e-4)
    for field in (
        "position",
        "read_dir",
        "phase_dir",
        "slice_dir",
        "field_of_view",
        "acquisition_time_stamp",
    ):
        np.testing.assert_allclose(getattr(direct.head, field), getattr(converted.head, field), atol=1e-5)
