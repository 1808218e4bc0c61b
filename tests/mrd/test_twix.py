"""Twix files, pipes, and files that are refused by name."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
from scipy.integrate import cumulative_trapezoid

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import ismrmrd
from ksteer_gadgets.planning.reference import load_reference
from ksteer_gadgets.twix.protocol import Protocol
from ksteer_sequences.recording import load_recording
from tests import twix_files
from tests.scans import (
    coil_images,
    exact_samples,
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
    whitened = (
        np.linalg.norm(coil_images(TRUTH) / np.diag(mixing)[:, None, None], axis=0) * (2 * 0.793) ** 0.5
    )
    np.testing.assert_allclose(replay_file(path).pixels, whitened, rtol=0.04, atol=1)
    assert "holds no image" in replay_file(path, "--group", "1").text
    assert "measurements 1 to 2" in replay_file(path, "--group", "3").text


def test_a_cut_twix_file_gives_a_marked_image(tmp_path):
    outcome = replay_file(saved(tmp_path / "scan.dat", SCAN[:-30_000]))
    assert "Incomplete" in outcome.images[0].meta
    assert "cut before" in replay_file(saved(tmp_path / "scan.dat", SCAN[:10_500])).text


@pytest.mark.parametrize("is_vb", [False, True])
@pytest.mark.parametrize("lost_lines", [0, 5])
def test_a_file_cut_between_readouts_is_incomplete(tmp_path, is_vb, lost_lines):
    end, line = (len(twix_files.block(data, is_vb=is_vb)) for data in (np.zeros((1, 16)), KSPACE[:, 0]))
    content = twix_files.measurement(KSPACE, is_vb)[: -end - lost_lines * line]
    path = saved(tmp_path / "scan.dat", content if is_vb else twix_files.multi_raid(content))
    outcome = replay_file(path)
    assert "Incomplete" in outcome.images[0].meta and "is cut: it ends without an end marker" in outcome.text


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_plan_from_a_cut_reference_warns(tmp_path, is_cut):
    raw = saved(tmp_path / "scan.dat", SCAN[:-5000] if is_cut else SCAN)
    outcome = ksteer("plan", "lines", "--reference", raw, "-o", tmp_path / "plan.json")
    assert outcome.status == 0 and ("scan.dat is cut" in outcome.text) == is_cut


def test_every_message_about_a_cut_file_says_so(tmp_path):
    for length in (600, 10_240, *np.random.default_rng(0).integers(10_240, 40_000, 6)):
        assert " cut" in replay_file(saved(tmp_path / "scan.dat", SCAN[:length])).text
    for load, length in ((load_recording, -60_000), (load_reference, 11_000)):
        with pytest.raises(KsteerError, match="is cut short"):
            load(saved(tmp_path / "scan.dat", SCAN[:length]))
    hdf5 = write_hdf5(tmp_path / "raw.h5", header(), lines()).read_bytes()
    assert "it is cut short" in replay_file(saved(tmp_path / "raw.h5", hdf5[:-5000])).text
    seq = Path(__file__).parents[1] / "released" / "gre.seq"
    short = twix_files.measurement(KSPACE[:, :15, :30], is_vb=True)[:-5000]
    assert (
        "is cut short: the raw data has"
        in replay_file(saved(tmp_path / "scan.dat", short), "--seq", seq).text
    )


def scan_with(tmp_path, kspace=KSPACE, **options):
    return saved(tmp_path / "scan.dat", twix_files.multi_raid(twix_files.measurement(kspace, **options)))


@pytest.mark.parametrize(("coils", "listed"), [("ABCD", (2, 0, 3, 1)), ("ABAB", (0, 1, 2, 3))])
def test_the_raw_data_correction_is_applied_by_coil_element(tmp_path, coils, listed):
    gains, kspace = np.array([2 - 0.3j, 1.9, -7.8 + 3.8j, 2.1 + 0.4j]), KSPACE.copy()
    kspace[:, 20:28] /= gains[:, None, None]
    rows = "".join(
        f'{{ {{ "{coils[n]}" }} {{ 8.8 }} {{ {gains[n].real} }} {{ {gains[n].imag or ""} }} }}'
        for n in listed
    )
    field = '<ParamDouble."dRawDataCorrectionFactorIm"> { } } }'
    options = {"coils": coils, "masks": dict.fromkeys(range(20, 28), twix_files.LOW_GAIN)}
    outcome = replay_file(
        scan_with(tmp_path, kspace, xprotocol=f"{field} {{ }} {field} {{ {rows} }}", **options)
    )
    assert outcome.error(TRUTH) < 1e-5 and "WARNING" not in outcome.text
    assert "without the gain" in replay_file(scan_with(tmp_path, kspace, **options)).text


@pytest.mark.parametrize("mode", [2, 4])
def test_ramps_have_the_shape_that_the_protocol_states(tmp_path, mode):
    fine_us = np.linspace(0, 640, 6401)
    ramp = np.minimum(np.minimum(fine_us, 640 - fine_us) / 240, 1)
    area = cumulative_trapezoid(np.sin(np.pi / 2 * ramp) if mode == 4 else ramp, initial=0)
    kx = np.interp(5 * (np.arange(128) + 0.5), fine_us, area) / area[-1] - 0.5
    paths = np.stack(np.broadcast_arrays(kx, (np.arange(48)[:, None] - 24) / 48), axis=-1)
    timing = {"Mode": mode, "RampupTime": 240, "FlattopTime": 160, "RampdownTime": 240, "DestSamples": 128}
    more = {f"alRegrid{name}[0]": value for name, value in timing.items()}
    kspace = exact_samples(half_turn(coil_images(TRUTH)), paths).astype(np.complex64)
    assert replay_file(scan_with(tmp_path, kspace, more=more)).error(TRUTH) < 0.005


def test_a_leading_noise_readout_does_not_displace_the_adjustments_noise_scan(tmp_path):
    def noise(count, std, uid):
        return b"".join(
            twix_files.block(r.data, mask=twix_files.NOISE, uid=uid)
            for r in noise_readouts(std * np.eye(4), count)
        )

    adjustment = twix_files.protocol(32, 32, name="AdjCoilSens") + noise(16, 1e-3, 1)
    scan, start = twix_files.measurement(KSPACE), len(twix_files.protocol(48, 64))
    led = scan[:start] + noise(1, 0.01, 7) + scan[start:]
    plain, *others = (
        replay_file(saved(tmp_path / "scan.dat", twix_files.multi_raid(adjustment, *later))).pixels
        for later in ([scan], [led], [led, scan])
    )
    np.testing.assert_array_equal(others, [plain] * 2)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_dicom_gets_the_protocols_name_table_and_inversion(tmp_path, encoding):
    name = ('Žofie ""Zo""^Müller}' + "é" * 60).encode(encoding).decode("latin1")
    xprotocol = f'<ParamString."tPatientName"> {{ "{name}" }}<ParamLong."lGlobalTablePosTra"> {{ -120 }}'
    for inversion, ti_ms in ((1, 900), (4, None)):
        more = {"alTI[0]": 900_000, "sPrepPulses.ucInversion": hex(inversion)}
        replay_file(
            scan_with(tmp_path, xprotocol=xprotocol, more=more, position=(0, 0, 5)),
            "-o",
            tmp_path / "out.dcm",
        )
        dicom = pydicom.dcmread(tmp_path / "out.dcm")
        assert dicom.PatientName == ('Žofie "Zo"^Müller}' + "é" * 60)[:64]
        assert (dicom.ImagePositionPatient[2], dicom.get("InversionTime")) == (pytest.approx(-115), ti_ms)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"alTE[2000000000]": 1}, "index over the limit of 9999, in alTE"),
        ({"tFree": "x" * 200_000}, "over the limit of 65536"),
        ({"sSpecPara.lVectorSize": 1024}, "spectroscopy"),
        ({"sSliceAcceleration.lMultiBandFactor": 2}, "multiband"),
    ],
)
def test_a_protocol_that_cannot_be_honoured_is_refused_by_name(tmp_path, more, named):
    outcome = replay_file(scan_with(tmp_path, more=more))
    assert outcome.status == 1 and named in outcome.text


def test_any_numbers_and_text_come_back_from_a_protocol():
    rng = np.random.default_rng(0)
    for _ in range(50):
        times = (rng.integers(1, 10**7, 6) * [*rng.integers(2, size=5), 1]).tolist()
        text = "".join(rng.choice(list('aß漢"{}<>=# '), 12)).strip()
        quoted = '"' + text.replace('"', '""').encode().decode("latin1") + '"'
        more = {f"alTD[{n}]": rng.choice([str, hex])(time) for n, time in enumerate(times) if time}
        xprotocol = f'<ParamString."tOne">\n{{\n<MaxSize> 1\n{quoted}\n}}'
        protocol = Protocol(twix_files.protocol(8, 8, more=more | {"tOther": quoted}, xprotocol=xprotocol))
        assert (protocol.numbers("alTD"), protocol.text("tOne"), protocol.text("tOther")) == (
            times,
            text,
            text,
        )


def test_labelled_pulseq_data_without_its_sequence_may_lie_upside_down(tmp_path):
    for name, is_doubted in (("%CustomerSeq%\\pulseq", True), ("%SiemensSeq%\\gre", False)):
        more = {"tSequenceFileName": f'"{name}"', "alTR[0]": 100_000, "alTE[0]": 10_000}
        assert ("upside down" in replay_file(scan_with(tmp_path, more=more)).text) == is_doubted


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
        ("scan.json", b'{"yardl":{"version":1', "MRD version 2 as NDJSON"),
        ("P12345", np.float32(24).tobytes().ljust(34, b"\0") + b"GE_MED_NMR", "ge_to_ismrmrd"),
        ("P12345.7", np.float32(28.002).tobytes(), "ge_to_ismrmrd"),
        ("scan.lab", b"\x10\x20", "philips_to_ismrmrd"),
        ("scan.list", b"# === ", ".raw/.lab/.sin instead"),
        ("scan.data", b"\x10\x20", "knows no converter"),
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
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_group("Acquisition"), file.create_group("ArchiveMetaData")
        file["Header.xml"] = file["DownloadData.xml"] = b""
    assert "ScanArchive). Convert it with ge_to_ismrmrd" in replay_file(tmp_path / "scan.h5").text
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
    if name == "pulseq_se_32ch":
        # All its readouts ask for the raw-data correction, of about 2, which a conversion lacks.
        assert direct.data.max() / converted.data.max() == pytest.approx(2.03, abs=0.02)
        assert relative_error(direct.data, converted.data) < 0.005
    else:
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
