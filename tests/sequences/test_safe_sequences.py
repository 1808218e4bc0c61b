"""Stimulation, steady state and the scanner's limits, judged by pypulseq alone."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest
from pypulseq.utils.safe_pns_prediction import safe_example_hw

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout
from ksteer_sequences.pulseq.demands import demands_of
from ksteer_sequences.pulseq.stimulation import load_model
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject
from tests import scans
from tests.scans import ksteer

LINES, ANGLES = Plan(lines=[0, 255, 128]), Plan(angles=[0, np.pi / 4, np.pi / 2, 2.4])
BUILDERS = {
    "gre": lambda protocol: build_sequence(LINES, protocol),
    "epi": lambda protocol: build_sequence(Plan(lines=range(0, 256, 32)), protocol, "epi"),
    "radial-gre": lambda protocol: build_sequence(ANGLES, protocol),
    "radial-se": lambda protocol: build_sequence(ANGLES, protocol, "radial-se"),
    "column scout": lambda protocol: column_scout(protocol, 2),
    "ring scout": ring_scout,
}
SMALL = ("--rows", 32, "--columns", 32, "--dummy-shots", 0)


def predicted(sequence, model):
    return sequence.calculate_pns(model, do_plots=False)[1].max()


@pytest.mark.parametrize("kind", BUILDERS)
def test_defaults_stay_below_the_stimulation_warning_at_any_orientation(kind):
    sequence = BUILDERS[kind](Protocol(dummy_shots=0, tr_ms=0))
    model, demands = safe_example_hw(), demands_of(sequence)
    assert demands.stimulation == pytest.approx(predicted(sequence, model), rel=0.005)
    model.x, model.y, model.z = model.y, model.z, model.x
    assert predicted(sequence, model) < demands.worst_stimulation * 1.005 < 0.9


def test_cutting_pauses_short_does_not_change_the_prediction():
    sequence = build_sequence(Plan(angles=[0, 1]), Protocol(dummy_shots=0, tr_ms=60), "radial-se")
    assert demands_of(sequence).stimulation == pytest.approx(
        predicted(sequence, safe_example_hw()), rel=0.005
    )


@pytest.mark.parametrize(
    ("kind", "tr_s", "flip_deg"),
    [("gre", 0.01, 15), ("ring scout", 0.01, 15), ("radial-se", 0.5, 90), ("epi", 2, 90)],
)
def test_by_default_fluid_is_in_its_steady_state_at_the_first_readout(kind, tr_s, flip_deg):
    sequence = BUILDERS[kind](Protocol())
    excitations_s = np.array(sequence.rf_times()[0])
    assert np.diff(excitations_s) == pytest.approx(tr_s)
    longitudinal = [1.0]
    for _ in range(2000):
        longitudinal.append(1 + (longitudinal[-1] * np.cos(np.radians(flip_deg)) - 1) * np.exp(-tr_s / 4))
    dummies = np.count_nonzero(excitations_s < sequence.adc_times()[0][0]) - 1
    assert longitudinal[dummies] == pytest.approx(longitudinal[-1], rel=0.02)


def test_a_spin_echos_crushers_and_spoilers_refocus_nothing_that_earlier_excitations_left():
    sequence = build_sequence(ANGLES, Protocol(dummy_shots=0), "radial-se")
    excitations_s, _, refocusings_s, _ = sequence.rf_times()
    moment = sequence.get_gradients()[2].antiderivative()
    crusher = moment(refocusings_s[0]) - moment(excitations_s[0])
    spoilers = moment(excitations_s[1:]) - moment(refocusings_s[:-1]) - crusher
    left = [*np.subtract.outer(spoilers, crusher * np.arange(3)).ravel(), *(spoilers - np.roll(spoilers, 1))]
    assert np.abs(left).min() * 0.005 > 1.9  # Cycles across the slice.


def write_scout(path, *options):
    return ksteer("plan", "lines", "--write-scout", path, "--dummy-shots", 0, *options)


def test_writing_reports_then_warns_then_refuses(tmp_path):
    quiet = write_scout(tmp_path / "quiet.seq")
    assert re.search(
        r"duration 0.08 s, peak gradient \S+ mT/m, peak slew 78 T/m/s, predicted stim", quiet.text
    )
    assert "example model" in quiet.text and "WARNING" not in quiet.text
    warned = write_scout(tmp_path / "warned.seq", "--max-slew-t-per-m-s", 140)
    assert warned.status == 0 and re.search(r"WARNING: predicted stimulation reaches 9\d%", warned.text)
    strong = ("--max-slew-t-per-m-s", 200, "--max-gradient-mt-per-m", 80)
    refused = write_scout(tmp_path / "strong.seq", *strong)
    assert refused.status == 1 and "may stimulate" in refused.text and not (tmp_path / "strong.seq").exists()
    allowed = write_scout(tmp_path / "strong.seq", *strong, "--allow-stimulation")
    assert allowed.status == 0 and "WARNING" in allowed.text


def asc_text(limit_factor=1.0):
    """pypulseq's example model, in the form of a Siemens file."""
    lines = ["### ASCCONV BEGIN ###", 'asCOMP[0].tName = "Grün"', "ulVersion = 0x14b44b6"]
    for name, axis in zip("XYZ", map(vars(safe_example_hw()).get, "xyz"), strict=True):
        nerves = "GradPatSup.Phys.PNS.flGSWD"
        for n in range(3):
            lines.append(f"{nerves}Tau{name}[{n}]\t= {vars(axis)[f'tau{n + 1}']:e}")
            lines.append(f"{nerves}A{name}[{n}] = {vars(axis)[f'a{n + 1}']}  # a weight")
        lines.append(f"{nerves}StimulationLimit{name} = {axis.stim_limit * limit_factor}")
        lines.append(f"{nerves}StimulationThreshold{name} = {axis.stim_thresh}")
        lines.append(f"GradPatSup.Phys.CarNS.flGSWDStimulationLimit{name} = 99")
        lines.append(f"asGPAParameters[0].sGCParameters.flGScaleFactor{name} = {axis.g_scale}")
    return "\r\n".join([*lines, "### ASCCONV END ###"])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_sites_hardware_file_and_its_include_set_the_prediction(tmp_path, encoding):
    (tmp_path / "safety.asc").write_bytes(asc_text(0.5).encode(encoding))
    (tmp_path / "site.asc").write_text("$include safety.asc\nflOther = 1\n")
    sequence = column_scout(Protocol(dummy_shots=0), 2)
    found = demands_of(sequence, str(tmp_path / "site.asc"))
    assert (
        found.stimulation == pytest.approx(2 * demands_of(sequence).stimulation) and found.model == "site.asc"
    )


def test_what_a_hardware_file_lacks_is_named_and_not_guessed(tmp_path):
    path = tmp_path / "site.asc"
    path.write_text("\n".join(line for line in asc_text().splitlines() if "ScaleFactor" not in line), "utf-8")
    with pytest.raises(KsteerError, match="lacks the gradient scales"):
        load_model(str(path))
    path.write_text("$include coil.asc\n" + asc_text(), "utf-8")
    (tmp_path / "coil.asc").write_text("$include site.asc\n$include safety.asc")
    with pytest.raises(KsteerError, match=r"includes safety\.asc, which is not there"):
        load_model(str(path))


def test_a_damaged_hardware_file_is_read_right_or_refused(tmp_path):
    rng, lines, path = np.random.default_rng(0), asc_text().split("\r\n"), tmp_path / "site.asc"
    refusals = 0
    for _ in range(60):
        n = rng.integers(len(lines))
        spoiled = rng.choice(
            ["", lines[n].partition("=")[0] + "= -1", lines[n].partition("=")[0] + "= 1.2.3"]
        )
        path.write_text("\n".join([*lines[:n], spoiled, *lines[n + 1 :]]), encoding="utf-8")
        try:
            model = load_model(str(path))
        except KsteerError:
            refusals += 1
        else:
            assert all(vars(model)[axis] == vars(safe_example_hw())[axis] for axis in "xyz")
    assert 30 < refusals < 60


def scan_after(scout, tmp_path, *options):
    """What pypulseq finds in the scan that follows a scout: peak mT/m and T/m/s, and the thickness in mm."""
    sequence = read_sequence(scout)
    protocol = Protocol(rows=(size := int(sequence.definitions["Matrix"][0])), columns=size)
    played = Simulator(Subject(head_slice(protocol.shape)[None], Physics()), protocol).play(sequence)
    bare = [Readout.from_array(readout.data) for readout in played.readouts]
    raw = scans.write_hdf5(tmp_path / "scout.h5", scans.header((8, 8)), bare)
    source = ("--scout", raw, "--scout-seq", scout, "--dummy-shots", 0)
    result = ksteer("plan", "lines", *source, "--seq", tmp_path / "scan.seq", "--force", *options)
    raw.unlink()
    assert result.status == 0, result.text
    scan = pp.Sequence()
    scan.read(str(tmp_path / "scan.seq"))
    axes = [(times_s, hz_per_m / scan.system.gamma) for times_s, hz_per_m in scan.waveforms()]
    gradient = max(1e3 * np.abs(tesla).max() for _, tesla in axes)
    slew = max(np.abs(np.diff(tesla) / np.diff(times_s)).max() for times_s, tesla in axes)
    return (gradient, slew, 1e3 * scan.definitions["SliceThickness"]), result.text


def test_limits_thickness_and_hardware_file_carry_over_from_the_scout(tmp_path):
    (site := tmp_path / "Prüf stand 100%.asc").write_text(asc_text(), encoding="utf-8")
    limits = ("--max-gradient-mt-per-m", 15, "--max-slew-t-per-m-s", 50, "--thickness-mm", 3)
    scout = tmp_path / "scout.seq"
    assert write_scout(scout, *SMALL, *limits, "--asc-file", site).status == 0
    found, text = scan_after(scout, tmp_path)
    assert found == pytest.approx((14.6, 48.7, 3), rel=0.025) and f"by {site.name}" in text
    (config := tmp_path / "site.toml").write_text(
        "[scanner]\nmax_gradient_mt_per_m = 40\nmax-slew-t-per-m-s = 30"
    )
    assert scan_after(scout, tmp_path, "--config", config)[0] == pytest.approx((14.6, 29.2, 3), rel=0.025)
    assert scan_after(scout, tmp_path, "--max-slew-t-per-m-s", 70)[0][1] == pytest.approx(68, rel=0.025)


def test_the_configuration_states_the_limits_for_every_command(tmp_path, monkeypatch):
    (config := tmp_path / "site.toml").write_text("port = 9002\n[scanner]\nmax_slew_t_per_m_s = 2\n")
    monkeypatch.setenv("KSTEER_CONFIG", str(config))
    assert "peak slew 2 T/m/s" in write_scout(tmp_path / "scout.seq", *SMALL).text
    assert "tr_ms must be at least" in ksteer("scan", "--matrix", 32, "--tr-ms", 10).text
    config.write_text("[scanner]\nmax_slew = 20\n")
    assert "unknown key 'max_slew'" in write_scout(tmp_path / "other.seq").text


def test_an_earlier_releases_scout_gives_its_thickness_and_a_warning(tmp_path):
    found, text = scan_after(Path(__file__).parents[1] / "released" / "scout.seq", tmp_path)
    assert found[2] == pytest.approx(3) and "the defaults apply" in text


def test_an_explicit_number_of_dummy_shots_is_for_frame_0_alone():
    protocol = Protocol(dummy_shots=5)
    counts = [len(build_sequence(replace(LINES, frame=n), protocol).rf_times()[0]) for n in (0, 1)]
    assert counts == [8, 3]
