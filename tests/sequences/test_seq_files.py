import locale
import re
from pathlib import Path

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_layout import layout_of
from tests import scans
from tests.scans import replay_file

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
