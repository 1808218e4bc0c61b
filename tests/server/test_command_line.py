import os
import pty
import subprocess
import sys
import termios

import PIL.Image
import pytest

from ksteer_gadgets.chains import chain_names, find_chain
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_server.replay import source
from tests.scans import header, kspace_of, ksteer, lines, noise_readouts, replay_file, write_hdf5


def loaded_modules(code):
    script = f"import sys, contextlib\nwith contextlib.suppress(SystemExit):\n    {code}\nprint(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_help_imports_no_numerics():
    modules = loaded_modules("from ksteer_server.cli import main; main(['--help'])")
    assert "ksteer_server.commands.replay" in modules
    assert not modules & {"numpy", "scipy", "h5py", "ismrmrd", "zmq"}


def test_listing_chains_imports_no_heavy_library():
    modules = loaded_modules("from ksteer_server.cli import main; main(['chains'])")
    assert "ksteer_gadgets.recon.stcr" in modules
    assert not modules & {"numba", "scipy", "pyfftw", "matplotlib", "pypulseq"}


def test_libraries_load_in_part_until_someone_needs_the_rest():
    lean = "import ksteer_gadgets.twix.reader, ksteer_gadgets.algorithms.compute.planned_fft"
    assert not loaded_modules(lean) & {"xsdata", "scipy", "matplotlib", "dask"}
    assert "xsdata" in loaded_modules(f"{lean}; from ismrmrd import Dataset, xsd")


def test_chains_lists_every_chain_and_setting():
    text = ksteer("chains").text
    for name in chain_names():
        assert f"\n{name} " in f"\n{text}"
        assert all(f"  {setting.name}=" in text for setting in find_chain(name).settings.values())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--chain", "nothing"], "unknown chain"),
        (["--set", "pixles=int16"], "did you mean pixels?"),
        (["--set", "deadline_ms=soon"], "deadline_ms must be a number"),
        (["--set", "pixels"], "KEY=VALUE"),
        (["--server", "nowhere"], "HOST:PORT"),
        (["-o", "out.jpeg"], "cannot tell the format"),
    ],
)
def test_a_mistake_is_one_line_and_a_failing_status(tmp_path, options, named):
    outcome = replay_file(write_hdf5(tmp_path / "raw.h5", header(), lines()), *options)
    assert outcome.status != 0
    assert named in outcome.text and outcome.text.count("\n") == 1


def test_replay_shows_progress_on_a_terminal(tmp_path):
    raw = write_hdf5(tmp_path / "raw.h5", header(), lines())
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(
        [sys.executable, "-m", "ksteer_server", "replay", raw, "-o", tmp_path / "out.h5"],
        stderr=terminal,
        check=True,
    )
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)
    assert "raw.h5" in shown and "% |" in shown


@pytest.mark.parametrize(
    ("ticks", "tr_ms", "gap_s"), [(4, None, 0.01), (0, 7.0, 0.007), (14000, None, 0.014), (800, 2000.0, 2.0)]
)
def test_realtime_follows_time_stamps_or_tr(monkeypatch, ticks, tr_ms, gap_s):
    due_s = []
    monkeypatch.setattr(source, "time", type("Clock", (), {"monotonic": lambda: 0.0, "sleep": due_s.append}))
    readouts = [readout.replace(acquisition_time_stamp=ticks * i) for i, readout in enumerate(lines()[:3])]
    assert len(list(source.paced(readouts, tr_ms))) == 3
    assert due_s == pytest.approx([0, gap_s, 2 * gap_s])


def test_inspect_reports_content_oddities_method_and_sampling(tmp_path):
    xml = header_to_xml(header()).replace(b"<z>1</z>", b"<z/>")
    readouts = noise_readouts(kspace_of()[:, 32, 30:34], 3) + lines(rows=range(20, 64))
    outcome = ksteer(
        "inspect", write_hdf5(tmp_path / "raw.h5", xml, readouts), "--plot", tmp_path / "sampling.png"
    )
    for fact in (
        "3 noise readouts",
        "44 imaging readouts",
        "44 of 64 lines",
        "matrixSize/z",
        "pocs (frames: 1)",
    ):
        assert fact in outcome.text
    assert PIL.Image.open(tmp_path / "sampling.png").width > 500

    outcome = ksteer("inspect", write_hdf5(tmp_path / "spiral.h5", header(trajectory="spiral"), lines()))
    assert outcome.status == 1
    assert "64 imaging readouts" in outcome.text and "refuses this file: the spiral" in outcome.text
