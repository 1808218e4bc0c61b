import shutil
import subprocess

import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
from PIL import ImageSequence
from scipy.spatial.transform import Rotation

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from tests.scans import (
    half_turn,
    header,
    kspace_of,
    ksteer,
    lines,
    noise_readouts,
    phantom,
    replay_file,
    siemens,
    write_hdf5,
)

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


def exported(folder, name, made, readouts, *options):
    raw = write_hdf5(folder / f"{name}.h5", made, readouts)
    assert (outcome := ksteer("replay", raw, "-o", folder / name, *options)).status == 0
    assert "WARNING" not in outcome.text
    return [pydicom.dcmread(path) for path in sorted((folder / name).iterdir())]


@pytest.mark.parametrize(
    ("scale", "noise_std", "pixels"), [(1e-4, 0, "float32"), (1, 0, "int16"), (1e-4, 1e-7, "float32")]
)
def test_rescaled_pixels_keep_their_scale_between_scans(tmp_path, scale, noise_std, pixels):
    noise, peaks = noise_readouts(noise_std * np.eye(4)) if noise_std else [], []
    for name, share in (("full", 1), ("saturated", 0.6)):
        (file,) = exported(
            tmp_path, name, header(), noise + lines(share * scale * kspace_of()), "--set", f"pixels={pixels}"
        )
        peaks.append(pydicom.pixels.apply_rescale(file.pixel_array, file).max())
        assert file.WindowCenter + file.WindowWidth / 2 == pytest.approx(peaks[-1], rel=1e-3)
        if shutil.which("dcm2niix"):
            subprocess.run(
                ["dcm2niix", "-f", name, "-o", tmp_path, tmp_path / name], check=True, capture_output=True
            )
            assert nibabel.load(tmp_path / f"{name}.nii").get_fdata().max() == pytest.approx(
                peaks[-1], rel=1e-4
            )
    assert peaks[1] / peaks[0] == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("counter", ["set", "contrast"])
def test_each_set_has_its_inversion_time_and_flip_angle(tmp_path, counter):
    made = header(**{counter: (0, 1)})
    made.ti_ms, made.flip_angle_deg, made.later_flip_angles_deg = [700, 2500], 4, [5]
    files = exported(tmp_path, "mp2rage", made, lines() + lines(**{counter: 1}))
    assert [(file.InversionTime, file.FlipAngle) for file in files] == [(700, 4), (2500, 5)]


def test_the_tables_position_is_added(tmp_path):
    made = header()
    made.table_position_mm = (0, 0, -150)
    (file,) = exported(tmp_path, "moved", made, lines(position=(0, 0, 20)), "-o", tmp_path / "out.nii")
    assert file.ImagePositionPatient[2] == nibabel.load(tmp_path / "out.nii").affine[2, 3] == -130


@pytest.mark.parametrize(
    "path", ["measurement_id", "studyInformation/studyID", "measurementInformation/frameOfReferenceUID"]
)
def test_scans_of_one_examination_share_a_study_and_not_a_series_number(tmp_path, path):
    files = []
    for scan, (patient, examination) in enumerate([("A", 1), ("A", 1), ("A", 2), ("B", 1)], 31):
        made = siemens(header())
        made.measurement_id = f"45385_77_{examination}_{scan}" if path == "measurement_id" else f"scan {scan}"
        made.fields |= {path: f"2.25.{examination}", "subjectInformation/patientID": patient}
        files += exported(tmp_path, str(scan), made, lines())
    studies, numbers = ([file.get(name) for file in files] for name in ("StudyInstanceUID", "SeriesNumber"))
    assert studies[0] == studies[1] and len(set(studies)) == 3 and numbers[0] != numbers[1]
    assert path != "measurement_id" or numbers == [31, 32, 33, 34]


def test_png_and_gif_order_slices_by_position(tmp_path):
    heights = (2, 0, 3, 1)
    readouts = [
        r for n, z in enumerate(heights) for r in lines((1 + z) * kspace_of(), slice=n, position=(0, 0, z))
    ]
    replay_file(
        write_hdf5(tmp_path / "raw.h5", header(), readouts),
        "-o",
        tmp_path / "out.png",
        "-o",
        tmp_path / "out.gif",
    )
    tiles = np.array(PIL.Image.open(tmp_path / "out.png")).reshape(2, 64, 2, 64).mean(axis=(1, 3)).ravel()
    np.testing.assert_allclose(tiles / tiles[0], [1, 2, 3, 4], rtol=0.02)
    with PIL.Image.open(tmp_path / "out.gif") as movie:
        np.testing.assert_allclose(
            [np.mean(frame.convert("L")) for frame in ImageSequence.Iterator(movie)], tiles
        )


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
