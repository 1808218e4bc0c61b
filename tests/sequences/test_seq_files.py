import locale
import re
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence
from ksteer_sequences.seq_contrast import contrast_of
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_fov import inferred_fov_m
from ksteer_sequences.seq_layout import layout_of, sampled_kspace
from tests import scans
from tests.scans import replay_file
from tests.support import public_data

RELEASED = Path(__file__).parents[1] / "released" / "gre.seq"
"""15 lines of 30 samples, as ksteer 0.1.0 wrote them."""
TEXT = RELEASED.read_text().replace("# Created", "# Geprüft, 20 °C\n# Created").replace("ksteer-gre", "Übung")


def trajectory(path):
    return np.array([readout.trajectory for readout in layout_of(read_sequence(path)).readouts])


def test_a_file_of_an_earlier_release_replays(tmp_path):
    image = head_slice((15, 15))
    lines = [Readout.from_array(line[None]) for line in to_kspace(resize_centred(image, (15, 30)))]
    raw = scans.write_hdf5(tmp_path / "raw.h5", scans.header((8, 8)), lines)
    assert replay_file(raw, "--seq", RELEASED).error(image) < 1e-4
    (tmp_path / "bare.seq").write_bytes(re.sub(r"\nFOV .*", "", TEXT).encode())
    outcome = replay_file(raw, "--seq", tmp_path / "bare.seq")
    assert outcome.error(image) < 1e-4 and "defines no FOV; taking 256 x 256 mm" in outcome.text


@pytest.mark.parametrize("name", ["epi_ramps", "epi_one_adc", "se_32ch"])
def test_the_inferred_field_of_view_of_a_real_sequence_is_its_stated_one(name):
    sequence = read_sequence(public_data(f"data/scanner/pulseq_{name}.seq"))
    stated_m = sequence.definitions.pop("FOV")
    np.testing.assert_allclose(
        layout_of(sequence).encoding.recon.fov_mm[1:], 1e3 * stated_m[1::-1], rtol=1e-3
    )


def test_the_field_of_view_follows_from_the_steps_of_any_trajectory():
    steps, turn = np.arange(-32, 32), np.linspace(0, 1, 2000)
    rows = [*range(-12, 12, 2), -1, 1]
    volume = [
        np.stack(np.broadcast_arrays(steps / 0.48, y / 0.2, z / 0.1), 1) for y in rows for z in range(-2, 2)
    ]
    spokes = [np.outer(steps / 0.25, (np.cos(a), np.sin(a), 0)) for a in 1.94 * np.arange(9)]
    arms = [160 * turn * np.exp(2j * np.pi * (8 * turn + arm / 4)) for arm in range(4)]
    spiral = [np.stack([arm.real, arm.imag, 0 * turn], 1) for arm in arms]
    for paths, fov_m in ((volume, (0.24, 0.2, 0.1)), (spokes, (0.25, 0.25, 0)), (spiral, (0.2, 0.2, 0))):
        np.testing.assert_allclose(inferred_fov_m(paths, None), fov_m, rtol=0.01)
    for paths in (volume[:1], [np.zeros((64, 3))]):
        with pytest.raises(KsteerError, match="encodes no image"):
            inferred_fov_m(paths, None)


@pytest.mark.parametrize("kind", ["gre", "epi", "radial-gre", "radial-se"])
@pytest.mark.parametrize("flip_deg", [120, 180])
def test_our_format_1_4_reads_back_above_90_degrees(tmp_path, kind, flip_deg):
    plan = Plan(angles=[0, 1, 2]) if "radial" in kind else Plan(lines=range(6, 10))
    built = build_sequence(plan, Protocol(rows=16, columns=16, flip_deg=flip_deg, dummy_shots=1), kind)
    built.write(str(tmp_path / "scan.seq"), v141_compat=True)
    read = read_sequence(tmp_path / "scan.seq")
    np.testing.assert_allclose(np.concatenate(sampled_kspace(read)), built.calculate_kspace()[0].T, atol=0.5)
    assert contrast_of(read, layout_of(read)).flip_angle_deg == pytest.approx(flip_deg, abs=0.5)


def test_a_long_file_keeps_no_copies_of_its_waveforms(tmp_path):
    sequence = pp.Sequence()
    sequence.add_block(pp.make_sinc_pulse(0.2, duration=20e-3, use="excitation"))
    for _ in range(600):
        sequence.add_block(pp.make_delay(1e-3))
    sequence.write(str(tmp_path / "long.seq"), v141_compat=True)
    read = read_sequence(tmp_path / "long.seq")
    assert len(read.rf_times()[0]) == 1 and not read.block_cache


@pytest.mark.parametrize(
    ("pattern", "size", "cause"),
    [
        (r"(\[ADC\]\n1) \d+", 4_000_000, "an ADC event of 4000000 samples, over the limit"),
        (r"(num_samples) \d+", 2_000_000_000, "a shape of 2000000000 samples, over the limit"),
    ],
)
def test_an_event_that_would_fill_the_memory_is_refused(tmp_path, pattern, size, cause):
    (tmp_path / "large.seq").write_bytes(re.sub(pattern, rf"\1 {size}", TEXT).encode())
    with pytest.raises(KsteerError, match=cause):
        read_sequence(tmp_path / "large.seq")


def test_too_large_a_file_or_too_many_samples_are_refused(tmp_path):
    with (tmp_path / "large.seq").open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(KsteerError, match="over the limit of 64 MB"):
        read_sequence(tmp_path / "large.seq")
    sequence = pp.Sequence()
    for _ in range(40):
        sequence.add_block(pp.make_adc(1_000_000, dwell=1e-6))
    with pytest.raises(KsteerError, match="40000000 samples, over the limit"):
        layout_of(sequence)


@pytest.mark.parametrize(
    "saved",
    [
        pytest.param(TEXT.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(TEXT.replace("\n", "\r\n").encode("utf-16"), id="UTF-16"),
        pytest.param(TEXT.encode("utf-16-be"), id="UTF-16 without a mark"),
        pytest.param(TEXT.replace("\n", "\r").encode("cp1252"), id="code page"),
        pytest.param(TEXT.replace(" ", " \t").replace("\n", "\n\n").encode(), id="white space"),
        pytest.param(re.sub(r"(\d)\.(\d)", r"\1,\2", TEXT).encode(), id="decimal commas"),
        pytest.param(TEXT.partition("[SIGNATURE]")[0].rstrip().encode(), id="no final newline"),
    ],
)
def test_a_file_is_read_however_it_was_saved(tmp_path, saved):
    (tmp_path / "saved.seq").write_bytes(saved)
    assert np.array_equal(trajectory(tmp_path / "saved.seq"), trajectory(RELEASED))


def test_the_locale_does_not_matter(tmp_path):
    (tmp_path / "saved.seq").write_bytes(TEXT.encode())
    usual = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C")
    try:
        found = trajectory(tmp_path / "saved.seq")
    finally:
        locale.setlocale(locale.LC_CTYPE, usual)
    assert np.array_equal(found, trajectory(RELEASED))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[SHAPES]", "extension ROTATIONS 9\n1 1 0 0 0\n\n[SHAPES]", "extension ROTATIONS.*already rotated"),
        ("[SHAPES]", "extension RF_SHIMS 9\n1 1 1 0\n\n[SHAPES]", "extension RF_SHIMS"),
        (" SLC", " OFF", "the label OFF"),
        ("minor 4", "minor 3", "format 1.3"),
        ("major 1", "major 2", "format 2.4"),
        ("[VERSION]", "", "no .VERSION"),
    ],
)
def test_what_pypulseq_cannot_read_is_named(tmp_path, old, new, cause):
    (tmp_path / "other.seq").write_bytes(TEXT.replace(old, new).encode())
    with pytest.raises(KsteerError, match=cause):
        read_sequence(tmp_path / "other.seq")


def test_a_file_cut_anywhere_is_refused(tmp_path):
    whole = RELEASED.read_text().partition("[SIGNATURE]")[0].rstrip()
    for length in np.random.default_rng(0).integers(whole.rindex("\n"), size=25):
        (tmp_path / "cut.seq").write_text(whole[:length])
        with pytest.raises(KsteerError):
            trajectory(tmp_path / "cut.seq")


def test_a_gradient_that_outlasts_its_block_is_named(tmp_path):
    (tmp_path / "slow.seq").write_bytes(re.sub(r"(\[TRAP\]\n *1 +\S+) +\d+", r"\1 2000000000", TEXT).encode())
    with pytest.raises(KsteerError, match="outlast their blocks"):
        trajectory(tmp_path / "slow.seq")
