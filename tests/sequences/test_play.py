"""`ksteer scan --play`, on spins that the real marga-pulseq drives. Nothing here contacts a console."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import header_to_xml, parse_header
from ksteer_gadgets.mrd.messages import ConfigName, HeaderXml, Readout, Response
from ksteer_sequences.console import attendance
from ksteer_sequences.console.drift import drift_between, phase_multiple
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.server_link import Destination, ServerLink
from tests.scans import header, ksteer, stored_images
from tests.server.processes import wait_for
from tests.support import random_complex

SPINS = Path(__file__).with_name("spin_console.py")
TR_S, TE_S, FLIP_DEG = 0.1, 0.008, 40
GRE = ("--tr-ms", 1e3 * TR_S, "--te-ms", 1e3 * TE_S, "--flip-deg", FLIP_DEG, "--dwell-us", 25)
RARE = ("--sequence", "tse", "--tr-ms", 300, "--echo-train-length", 4, "--dwell-us", 25)
DRIFTING = {"hz_per_run": 20, "hz_per_s": 1, "rad_per_run": 0, "noise": 0.01, "burst_run": None}


class Lab:
    """A head on a console of spins. The folder's name would upset a shell."""

    def __init__(self, tmp_path, server, size, coils=1, layers=1, console="marcos", **settings):
        self.folder, shape = tmp_path / "lab $(x); 'a'", (size, size)
        self.folder.mkdir(parents=True)
        head = head_slice(shape)
        self.density = np.linspace(1, 0.5, layers)[:, None, None] * head * (head > 0.05)
        self.t1_s, self.t2_s = np.meshgrid(np.linspace(0.4, 1.5, size), np.linspace(0.08, 0.15, size))
        self.coils = coil_sensitivities(coils, shape) * smooth_phase(shape)
        spins = {name: getattr(self, name) for name in ("density", "t1_s", "t2_s", "coils")}
        np.savez(self.folder / "object.npz", **spins, fov_m=[0.005 * layers, 0.256, 0.256])
        usual = DRIFTING | {"has_labels": console != "marcos", "depths": 23 if layers == 1 else 7}
        (self.folder / "settings.json").write_text(json.dumps(usual | settings))
        self.command, self.output = (
            shlex.join([sys.executable, str(SPINS), str(self.folder)]),
            tmp_path / "head.h5",
        )
        self.options = ["--console", console, "--server", f"127.0.0.1:{server.port}", "--matrix", size]
        self.options += ["--thickness-mm", 5, "-o", self.output]

    def scan(self, *options, command=None):
        return ksteer("scan", "--play", command or self.command, *self.options, *options)

    @property
    def image(self):
        (image,) = stored_images(self.output)
        return image

    @property
    def runs(self):
        return sorted(self.folder.glob("run-*.seq"))

    def error(self, expected):
        return relative_error(
            self.image.data.squeeze(), (expected * root_sum_of_squares(self.coils)).squeeze()
        )

    @property
    def spoiled_steady_state(self):
        left, flip_rad = np.exp(-TR_S / self.t1_s), np.deg2rad(FLIP_DEG)
        return self.density * (1 - left) / (1 - left * np.cos(flip_rad)) * np.exp(-TE_S / self.t2_s)


def readouts_in(path):
    return [
        one for one in read_messages(path) if isinstance(one, Readout) and not one.head.flags & flags.NOISE
    ]


def test_planned_lines_reach_the_target_on_marcos_in_a_drifting_field(tmp_path, shared_server):
    full = Lab(tmp_path / "full", shared_server, 80, hz_per_run=0, hz_per_s=0)
    assert full.scan(*GRE, "--chain", "direct", "--count", 80).status == 0
    assert full.error(full.spoiled_steady_state) < 0.02

    lab = Lab(tmp_path, shared_server, 80)
    outcome = lab.scan(*GRE, "--set", "target_error=0.06", "--set", "correct_motion=false")
    assert outcome.status == 0 and "WARNING" not in outcome.text
    assert relative_error(lab.image.data, full.image.data) < 1.2 * 0.06
    noise, *parts = (read_sequence(path) for path in lab.runs)
    assert not noise.rf_library.data and len(parts) > 2
    assert sum(bool(events[5]) for part in parts for events in part.block_events.values()) < 80
    assert "Incomplete" not in lab.image.meta


def test_planned_spokes_reach_the_target_on_marcos(tmp_path, shared_server):
    lab = Lab(tmp_path, shared_server, 40, coils=2)
    radial = ("--sequence", "radial-gre", "--gradient-raster-us", 100, "--raw", tmp_path / "raw.h5")
    assert lab.scan(*GRE, *radial, "--set", "target_error=0.08").status == 0
    assert lab.error(lab.spoiled_steady_state) < 1.2 * 0.08
    spokes = readouts_in(tmp_path / "raw.h5")
    assert len(spokes) < 40 * np.pi / 2
    # Every spoke crosses the centre when the trajectory says, with the same steady state and phase.
    centres = np.array([spoke.data[:, spoke.head.center_sample] for spoke in spokes])
    assert np.abs(centres - centres.mean(axis=0)).max() < 0.02 * np.abs(centres).max()


def test_a_console_that_applies_the_adc_phase_gets_labels_and_a_scout(tmp_path, shared_server):
    lab = Lab(tmp_path, shared_server, 32, coils=3, console="nexus")
    outcome = lab.scan(*GRE, "--count", 32)
    assert "sent 8 scout readouts, 32 lines" in outcome.text
    assert lab.error(lab.spoiled_steady_state) < 0.03
    assert sorted(read_sequence(lab.runs[-1]).evaluate_labels(evolution="adc")["LIN"][1:-1]) == [*range(32)]


def test_a_volume_is_averaged_to_its_target_and_a_burst_is_played_again(tmp_path, shared_server):
    lab = Lab(tmp_path, shared_server, 24, layers=4, noise=1.5, burst_run=2, rad_per_run=1, hz_per_s=0.2)
    volume = ("--partitions", 4, "--averages", 8, "--raw", tmp_path / "raw.h5")
    outcome = lab.scan(*RARE, *volume, "--set", "target_snr=8", "--set", "repeat_spoiled=true")
    assert outcome.status == 0 and "WARNING" not in outcome.text and len(lab.runs) == 1 + 3
    assert 8 <= float(lab.image.meta["EstimatedSnr"][0]) < 8 * np.sqrt(3 / 2)
    assert lab.error(lab.density * (1 - np.exp(-0.3 / lab.t1_s))) < 0.25
    readouts = readouts_in(tmp_path / "raw.h5")
    ends = [one.head.idx for one in readouts if one.head.flags & flags.LAST_IN_SEGMENT]
    assert len(readouts) == 4 * len(ends)
    shots, spoiled = [(idx.average, idx.segment) for idx in ends], (1, 24 + 12)
    assert shots.pop(2 * 24) == spoiled and shots == [(number // 24, number) for number in range(3 * 24)]


@pytest.mark.parametrize("multiple", [0, 1, -1, 2])
def test_probes_show_what_is_left_of_the_adc_phase(multiple):
    phases_rad = np.deg2rad(117 * np.cumsum(np.arange(20, 24)))
    probes = np.exp(1j * multiple * phases_rad)[:, None, None] + random_complex((4, 2, 64))
    assert phase_multiple(probes, phases_rad) == multiple


@pytest.mark.parametrize("drift_hz", [-35, 3000])
def test_probes_show_the_drift_of_a_decaying_echo(drift_hz):
    times_s = np.arange(-64, 64) * 25e-6
    echo = 100 * np.exp(-np.abs(times_s) / 1e-3) * np.array([[1], [0.5j]])
    later = echo * np.exp(2j * np.pi * drift_hz * times_s + 2j) + random_complex(echo.shape, 1)
    drift = drift_between(echo + random_complex(echo.shape), later, 25e-6)
    assert (drift.frequency_hz, drift.phase_rad) == (
        pytest.approx(drift_hz, abs=2),
        pytest.approx(2, abs=0.01),
    )


def test_too_much_drift_is_told_and_marked(tmp_path, shared_server):
    lab = Lab(tmp_path, shared_server, 16, hz_per_s=200)
    outcome = lab.scan(*RARE)
    assert outcome.status == 0 and outcome.text.count("too far to correct") == 1
    assert float(lab.image.meta["ExcessiveDriftHz"][0]) == pytest.approx(200 * 5 * 0.3, abs=5)


def failing(lab, fault):
    """A command that plays two runs. After them, the shell runs `fault` with the output's name in $2."""
    second = shlex.quote(str(lab.folder / "run-01.seq"))
    script = f'if [ -e {second} ]; then {fault}; else exec {lab.command} "$@"; fi'
    return shlex.join(["sh", "-c", script, "sh"])


def has_ended(pid_file):
    try:
        return Path(f"/proc/{int(pid_file.read_text())}/stat").read_text().split()[2] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return pid_file.exists()


def assert_kept(lab, raw):
    assert lab.image.meta["Incomplete"] == ["1"] and lab.error(lab.spoiled_steady_state) < 0.3
    assert parse_header(next(iter(read_messages(raw))).xml).user_parameters["ksteer_incomplete"] == "true"
    assert len(readouts_in(raw)) == len(read_sequence(lab.runs[1]).adc_times()[1]) - 5


def with_child(pid_file, then):
    """Shell text that starts a child which only SIGKILL ends."""
    return f"trap '' TERM; sleep 200 & echo $! > {shlex.quote(str(pid_file))}; trap - TERM; {then}"


def test_a_scan_that_is_told_to_end_keeps_its_runs_unasked(tmp_path, shared_server):
    lab, pid_file = Lab(tmp_path, shared_server, 32), tmp_path / "pid"
    (tmp_path / "head-raw.h5").write_text("an earlier scan's")
    command = failing(lab, with_child(pid_file, "sleep 0.1; kill -TERM $PPID; wait"))
    outcome = lab.scan(*GRE, "--set", "target_error=0.01", command=command)
    assert outcome.status == 130 and "head-raw-2.h5" in outcome.text
    assert_kept(lab, tmp_path / "head-raw-2.h5")
    assert (tmp_path / "head-raw.h5").read_text() == "an earlier scan's"
    wait_for(lambda: has_ended(pid_file), 20)


@pytest.mark.parametrize(
    ("then", "timeout_s", "said"),
    [
        ("wait", 0.5, "was killed after 0.6 s (see --play-timeout)"),
        ("echo tripped >&2; exit 3", 100, "ended with exit status 3: tripped"),
    ],
)
def test_a_command_that_hangs_or_fails_leaves_no_children(tmp_path, shared_server, then, timeout_s, said):
    lab, pid_file = Lab(tmp_path, shared_server, 8), tmp_path / "pid"
    command = shlex.join(["sh", "-c", with_child(pid_file, then)])
    outcome = lab.scan(*GRE, "--play-timeout", timeout_s, command=command)
    assert outcome.status == 1 and outcome.text.endswith(f"ksteer: ERROR: run 1: the command {said}\n")
    assert outcome.text.count("ERROR") == 1 and not lab.output.exists()
    wait_for(lambda: has_ended(pid_file), 20)


def test_a_change_of_coils_ends_the_scan_and_keeps_the_raw_file(tmp_path, shared_server):
    lab = Lab(tmp_path, shared_server, 32)
    doubled = "import sys, numpy as n; n.save(sys.argv[1], n.load(sys.argv[1]).repeat(2, axis=1))"
    fault = f'{lab.command} "$@"; {shlex.join([sys.executable, "-c", doubled])} "$2"'
    outcome = lab.scan(
        *GRE, "--set", "target_error=0.01", "--raw", tmp_path / "raw.h5", command=failing(lab, fault)
    )
    assert outcome.status == 1 and "run 3: the command saved the shape (8, 2, 64)" in outcome.text
    assert_kept(lab, tmp_path / "raw.h5")


@pytest.mark.parametrize(
    ("saved", "said"),
    [
        (None, "saved nothing"),
        (b"1,2,3", "not a whole .npy array"),
        (np.array([{}]), "not a whole .npy array"),
        (np.ones((8, 1, 512)), "float64 samples, which must be complex"),
        (np.ones(8 * 512, complex), "shape (4096,), but (readout, coil, sample) must be (8, any, 512)"),
        (np.ones((8, 0, 512), complex), "shape (8, 0, 512)"),
        (np.full((8, 1, 512), np.nan, complex), "NaN or infinite"),
        (np.zeros((8, 1, 512), complex), "only zeros"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_samples_are_refused(tmp_path, shared_server, saved, said):
    lab, path = Lab(tmp_path, shared_server, 8), tmp_path / "saved.npy"
    path.write_bytes(saved) if isinstance(saved, bytes) else np.save(path, saved)
    command = "true" if saved is None else shlex.join(["sh", "-c", 'cp "$0" "$2"', str(path)])
    outcome = lab.scan("--dummy-shots", 0, command=command)
    assert outcome.status == 1 and said in outcome.text.splitlines()[-1] and not lab.output.exists()


def test_a_console_without_signal_gives_no_image(tmp_path, shared_server):
    lab = Lab(tmp_path, shared_server, 16, noise=1e3)
    outcome = lab.scan(*GRE, "--set", "target_error=0.05")
    assert outcome.status == 1 and "run 2: the field's drift cannot be measured" in outcome.text
    assert not lab.output.exists()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--play", "no-such-console --x"), "cannot start 'no-such-console'"),
        (("--play", "play 'open"), "cannot be split into words"),
        (("--slices", 2), "MaRCoS plays one frequency offset a file, so --slices must be 1"),
        (("--dwell-us", 40), "MaRCoS needs a --dwell-us of at most 33.3"),
        (("--sequence", "epi"), "--play does not play epi"),
        (("--coils", 4), "--coils does not apply to --play"),
        (("--averages", 2), "--averages does not apply to --sequence gre"),
    ],
)
def test_what_cannot_be_played_is_refused_before_any_run(tmp_path, shared_server, options, said):
    lab = Lab(tmp_path, shared_server, 8)
    outcome = lab.scan("--dummy-shots", 0, *options)
    assert outcome.status == 1 and said in outcome.text and not lab.runs


def test_both_ends_of_the_link_hear_something_during_a_long_run(shared_server, monkeypatch):
    monkeypatch.setattr(attendance, "_QUERY_INTERVAL_S", 0.01)
    destination, replies = Destination(port=shared_server.port, config=ConfigName("direct")), []
    with (
        ServerLink(destination, HeaderXml(header_to_xml(header())), "", replies.append) as link,
        attendance.attended(link, console=None),
    ):
        wait_for(lambda: sum(isinstance(reply, Response) for reply in replies) > 2, 20)


@pytest.mark.parametrize(("name", "needed"), [("marcos", "--address"), ("nexus", "--device-config")])
def test_the_examples_have_no_console_by_default(name, needed):
    example = Path(__file__).parents[2] / "examples" / f"play_{name}.py"
    ended = subprocess.run([sys.executable, example, "part.seq", "out.npy"], capture_output=True, text=True)
    assert ended.returncode == 2 and f"required: {needed}" in ended.stderr
