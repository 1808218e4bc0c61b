"""Orientation in patient coordinates, and real scans against their expected images."""

import json
import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest

from benchmarks.scanner_files import air_is_anterior, closest_error, console_error
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.mrd.header import Space
from tests.scans import (
    along,
    half_turn,
    header,
    ksteer,
    lines,
    reconstruct,
    replay_file,
    siemens,
    spokes,
    stored_images,
    write_hdf5,
)
from tests.support import public_data

WITH_SEQ = ["epi_flat_60", "epi_flat_96", "epi_one_adc", "epi_ramps", "gre_7t", "gre_labelled", "se_32ch"]


def replayed(tmp_path, name, *options):
    outcome = ksteer("replay", public_data(f"data/scanner/{name}"), "-o", tmp_path / "out.h5", *options)
    assert outcome.status == 0, outcome.text
    (image,) = stored_images(tmp_path / "out.h5")
    return image


@pytest.mark.parametrize(
    ("name", "has_seq"),
    [(f"pulseq_{name}", True) for name in WITH_SEQ]
    + [
        (name, False)
        for name in ("product_gre", "product_epi", "pulseq_gre_7t", "pulseq_se_32ch", "xa_gre_16ch")
    ],
)
def test_real_scans_are_right_with_the_air_anterior(tmp_path, shared_server, name, has_seq):
    options = ["--seq", public_data(f"data/scanner/{name}.seq")] if has_seq else []
    image = replayed(tmp_path, f"{name}.h5", "--server", f"127.0.0.1:{shared_server.port}", *options)
    assert closest_error(image.data[0, 0], np.load(public_data(f"data/scanner/{name}.expected.npy"))) < 0.02
    assert air_is_anterior(name, image)


def test_data_placed_by_its_counters_matches_the_console(tmp_path):
    console = np.load(public_data("data/scanner/pulseq_gre_labelled.console.npz"))
    image = replayed(tmp_path, "pulseq_gre_labelled.dat")
    assert console_error(image, console) < 0.1
    assert (
        console_error(replayed(tmp_path, "pulseq_gre_labelled.dat", "--force", "--set", "flip=none"), console)
        > 0.4
    )


@pytest.mark.parametrize("name", WITH_SEQ[:4])
def test_real_epi_without_its_sequence_asks_for_it(tmp_path, name):
    outcome = ksteer("replay", public_data(f"data/scanner/pulseq_{name}.h5"), "-o", tmp_path / "out.h5")
    assert outcome.status == 1 and "--seq" in outcome.text


def test_timing_comes_from_the_sequence_and_not_the_interpreters_template(tmp_path):
    seq = public_data("data/scanner/pulseq_gre_labelled.seq")
    replayed(tmp_path, "pulseq_gre_labelled.h5", "--seq", seq, "-o", tmp_path / "out.dcm")
    assert pydicom.dcmread(tmp_path / "out.dcm").RepetitionTime == pytest.approx(20, abs=0.02)
    replayed(tmp_path, "xa_gre_16ch.h5", "--force", "-o", tmp_path / "out.dcm")
    assert pydicom.dcmread(tmp_path / "out.dcm").EchoTime is None


def test_converted_pulseq_data_with_labels_is_doubted_without_its_sequence(tmp_path):
    seq = public_data("data/scanner/pulseq_gre_labelled.seq")
    assert "upside down" in replayed(tmp_path, "pulseq_gre_labelled.h5").meta["Warnings"][0]
    assert "Warnings" not in replayed(tmp_path, "pulseq_gre_labelled.h5", "--force", "--seq", seq).meta


def test_only_counters_are_mirrored_and_a_setting_keeps_its_meaning():
    point = np.zeros((64, 64), np.float32)
    point[20, 40] = 1

    def peak(made, readouts, **settings):
        return np.unravel_index(reconstruct(made, readouts, **settings).pixels.argmax(), point.shape)

    cartesian, radial = (
        lines(to_kspace(point[None])),
        along(spokes(np.pi * np.arange(101) / 101), point[None]),
    )
    assert peak(header(), cartesian) == peak(siemens(header()), cartesian, flip="none") == (20, 40)
    assert peak(siemens(header()), cartesian) == peak(siemens(header()), cartesian, flip="xy") == (44, 24)
    assert peak(siemens(header()), cartesian, flip="x") == (20, 24)
    assert peak(siemens(header(trajectory="radial")), radial) == (20, 40)


def series(tmp_path):
    """Three interleaved slices, two echoes and four repetitions 1.5 s apart, from 10:00 on."""
    grid = Space((1, 48, 64), (5, 96, 128))
    made = siemens(header(encoded=grid, recon=grid, slice=(0, 2), contrast=(0, 1), repetition=(0, 3)))
    made.te_ms, made.tr_ms, made.flip_angle_deg = [2.46, 4.92], 10, 15
    made.fields |= {
        "studyInformation/studyDate": "2024-02-29",
        "studyInformation/studyTime": "09:59:01.250",
        "studyInformation/studyID": "S-12",
        "studyInformation/accessionNumber": "4711",
        "acquisitionSystemInformation/systemFieldStrength_T": "2.89362",
    }
    marker, readouts = np.zeros((1, 48, 64)), []
    marker[0, 10, 50] = 1
    for repetition, number, echo in np.ndindex(4, 3, 2):
        height = (0, 2, 1)[number]
        readouts += lines(
            to_kspace(half_turn(marker)) * (1 + height),
            slice=number,
            contrast=echo,
            repetition=repetition,
            acquisition_time_stamp=14_400_001 + 600 * repetition,
            physiology_time_stamp=(100, 0, 0),
            position=(0, 0, 6 * height),
            read_dir=(-1, 0, 0),
            phase_dir=(0, 1, 0),
            slice_dir=(0, 0, 1),
        )
    raw = write_hdf5(tmp_path / "raw.h5", made, readouts)
    assert replay_file(raw, "-o", tmp_path / "dicom", "-o", tmp_path / "out.nii").status == 0


def test_exports_keep_timing_study_and_slice_order(tmp_path):
    series(tmp_path)
    files = [pydicom.dcmread(path) for path in sorted((tmp_path / "dicom").iterdir())]
    assert [file.InstanceNumber for file in files] == list(range(1, 25))
    assert [(file.EchoTime, file.ImagePositionPatient[2]) for file in files[:6]] == [
        (te, z) for te in (2.46, 4.92) for z in (0, 6, 12)
    ]
    last = files[-1]
    assert (last.StudyID, last.AccessionNumber, last.StudyTime) == ("S-12", "4711", "095901.250")
    assert (last.FlipAngle, last.MagneticFieldStrength, last.TriggerTime) == (15, 2.89362, 250)
    assert (last.AcquisitionDate, last.AcquisitionTime) == ("20240229", "100004.502500")
    nifti = nibabel.load(tmp_path / "out.nii")
    assert (nifti.header.get_zooms()[3], nifti.header.get_xyzt_units()) == (1.5, ("mm", "sec"))


@pytest.mark.skipif(not shutil.which("dcm2niix"), reason="needs dcm2niix")
def test_dcm2niix_reads_the_same_place_and_timing(tmp_path):
    series(tmp_path)
    subprocess.run(
        ["dcm2niix", "-f", "peer", "-o", tmp_path, tmp_path / "dicom"], check=True, capture_output=True
    )
    for name in ("peer_e2.nii", "out.nii"):
        nifti = nibabel.load(tmp_path / name)
        volume = nifti.get_fdata()[..., 0]
        place_mm = nifti.affine @ (*np.unravel_index(volume.argmax(), volume.shape), 1)
        np.testing.assert_allclose(place_mm[:3], (36, 28, 12), atol=1e-3)
    assert nibabel.load(tmp_path / "peer_e2.nii").shape == (64, 48, 3, 4)
    sidecar = json.loads((tmp_path / "peer_e2.json").read_text())
    assert (sidecar["EchoTime"], sidecar["FlipAngle"], sidecar["MagneticFieldStrength"]) == (
        0.00492,
        15,
        2.89362,
    )
