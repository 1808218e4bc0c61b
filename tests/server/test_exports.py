import shutil
import subprocess

import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
from scipy.spatial.transform import Rotation

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from tests.scans import half_turn, header, kspace_of, ksteer, lines, phantom, replay_file, siemens, write_hdf5

READ, PHASE, NORMAL = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix().T
CENTRE_MM = np.array([12.0, -30.0, 45.0])
AXES = {"read_dir": READ, "phase_dir": PHASE, "slice_dir": NORMAL}


def marked_scan(path, is_volume, is_siemens=False):
    """48 x 64 pixels of 3 x 2 mm, in three planes 7 mm apart; the marker is in the last one."""
    marker = np.zeros((3, 48, 64), np.float32)
    marker[2, 5, 57] = 1
    if is_siemens:
        marker = half_turn(marker[::-1] if is_volume else marker)
    if is_volume:
        grid, kspace = Space((3, 48, 64), (21, 144, 128)), to_kspace(marker, (0, 1, 2))
        readouts = [
            r
            for z in range(3)
            for r in lines(kspace[None, z], kspace_encode_step_2=z, position=CENTRE_MM, **AXES)
        ]
    else:
        grid, readouts = Space((1, 48, 64), (5, 144, 128)), []
        for number, z in enumerate((2, 0, 1)):
            readouts += lines(
                to_kspace(marker[None, z]), slice=number, position=CENTRE_MM + 7 * (z - 1) * NORMAL, **AXES
            )
    subject = "<subjectInformation><patientName>Tést^Phantom</patientName></subjectInformation><encoding>"
    made = header(encoded=grid, recon=grid)
    write_hdf5(
        path,
        header_to_xml(siemens(made) if is_siemens else made).replace(b"<encoding>", subject.encode()),
        readouts,
    )
    return CENTRE_MM + (57 - 32) * 2 * READ + (5 - 24) * 3 * PHASE + 7 * NORMAL


@pytest.mark.parametrize("is_volume", [False, True])
@pytest.mark.parametrize(("is_siemens", "is_served"), [(False, False), (True, False), (True, True)])
def test_a_marker_has_the_same_patient_coordinates_in_every_format(
    tmp_path, shared_server, is_volume, is_siemens, is_served
):
    expected_mm = marked_scan(tmp_path / "raw.h5", is_volume, is_siemens)
    server = ["--server", f"127.0.0.1:{shared_server.port}"] * is_served
    outcome = replay_file(
        tmp_path / "raw.h5", "-o", tmp_path / "out.dcm", "-o", tmp_path / "out.nii.gz", *server
    )

    image = max(outcome.images, key=lambda image: image.data.max())
    sizes, head = np.array(image.head.matrix_size), image.head
    offsets = (
        (np.unravel_index(image.data.argmax(), image.data.shape)[:0:-1] - sizes // 2)
        * head.field_of_view[:]
        / sizes
    )
    np.testing.assert_allclose(
        head.position[:] + offsets @ [head.read_dir, head.phase_dir, head.slice_dir], expected_mm, atol=1e-3
    )

    dicom = max(
        map(pydicom.dcmread, (tmp_path / "out.dcm").iterdir()), key=lambda file: file.pixel_array.max()
    )
    row, column = np.unravel_index(dicom.pixel_array.argmax(), (48, 64))
    steps = np.reshape(dicom.ImageOrientationPatient, (2, 3)) * np.array(dicom.PixelSpacing)[::-1, None]
    np.testing.assert_allclose(
        np.array(dicom.ImagePositionPatient) + [column, row] @ steps, expected_mm, atol=1e-3
    )
    assert dicom.pixel_array.max() * dicom.RealWorldValueMappingSequence[
        0
    ].RealWorldValueSlope == pytest.approx(1, rel=1e-4)
    assert dicom.PatientName == "Tést^Phantom"

    nifti = nibabel.load(tmp_path / "out.nii.gz")
    voxel = np.unravel_index(nifti.get_fdata().argmax(), nifti.shape)
    for affine in (nifti.get_sform(), nifti.get_qform()):
        np.testing.assert_allclose(
            nibabel.affines.apply_affine(affine, voxel) * [-1, -1, 1], expected_mm, atol=1e-2
        )


@pytest.mark.skipif(not shutil.which("dcm2pnm"), reason="needs dcmtk")
@pytest.mark.parametrize("pixels", ["float32", "int16"])
def test_dcmtk_reads_and_renders_our_dicom(tmp_path, pixels):
    raw, dicom = write_hdf5(tmp_path / "raw.h5", header(), lines()), tmp_path / "one.dcm"
    assert ksteer("replay", raw, "-o", dicom, "--set", f"pixels={pixels}").status == 0
    dump = subprocess.run(["dcmdump", dicom], capture_output=True, text=True, check=True)
    assert "MRImageStorage" in dump.stdout and not dump.stderr
    subprocess.run(["dcm2pnm", "+Wm", "+on", dicom, tmp_path / "one.png"], check=True)
    assert relative_error(np.array(PIL.Image.open(tmp_path / "one.png")), phantom()) < 0.02


def test_png_and_gif_keep_one_scale(tmp_path):
    raw = write_hdf5(tmp_path / "raw.h5", header(), lines() + lines(kspace_of() / 2, repetition=1))
    assert (
        ksteer(
            "replay", raw, *(word for s in ("png", "gif", "nii") for word in ("-o", tmp_path / f"out.{s}"))
        ).status
        == 0
    )
    tiles = np.array(PIL.Image.open(tmp_path / "out.png"))
    assert relative_error(tiles, np.hstack([phantom(), phantom() / 2])) < 0.02
    with PIL.Image.open(tmp_path / "out.gif") as movie:
        movie.seek(1)
        np.testing.assert_array_equal(np.array(movie.convert("L")), tiles[:, 64:])
    assert nibabel.load(tmp_path / "out.nii").shape == (64, 64, 1, 2)


def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path):
    raw, output = write_hdf5(tmp_path / "raw.h5", header(), lines()), tmp_path / "out.h5"
    output.write_text("earlier")
    assert "--force" in ksteer("replay", raw, "-o", output).text
    bad = write_hdf5(
        tmp_path / "bad.h5", header(), [*lines(), lines(repetition=1)[0].replace(kspace_encode_step_1=99)]
    )
    assert ksteer("replay", bad, "-o", output, "--force").status == 1
    assert output.read_text() == "earlier"
    assert "replace the raw data" in ksteer("replay", raw, "-o", raw, "--force").text
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "keep.txt").touch()
    assert "other files" in ksteer("replay", raw, "-o", tmp_path / "notes", "--force").text
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "bad.h5",
        "keep.txt",
        "notes",
        "out.h5",
        "raw.h5",
    ]
