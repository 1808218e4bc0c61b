from dataclasses import replace

import numpy as np
import pypulseq as pp
import pytest

from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import field_map, head_slice
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, column_scout, ring_scout, write_sequence
from ksteer_sequences.scan_settings import Loop, Physics
from ksteer_sequences.seq_files import read_sequence
from ksteer_sequences.seq_labels import apply_sequence
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.simulator import Simulator
from ksteer_sequences.subject import Subject

SMALL = Protocol(rows=40, columns=48, dummy_shots=0)
PROTOCOLS = [
    Protocol(dummy_shots=0),
    Protocol(
        rows=33, columns=45, oversampling=1, fov_x_mm=90, fov_y_mm=120, te_ms=30, tr_ms=90, dummy_shots=2
    ),
    Protocol(
        max_gradient_mt_per_m=8,
        max_slew_t_per_m_s=25,
        gradient_raster_us=4,
        rf_dead_time_us=72,
        slices=3,
        dummy_shots=1,
    ),
]
LINES, ANGLES = Plan(lines=[16, 0, 32, 17, 15, 3], frame=0), Plan(angles=[0, 2.5, np.pi / 2, -0.3])


def through_a_file(sequence, protocol, tmp_path, version="1.4"):
    """What pypulseq alone makes of the written file, checked against the limits; k in cycles per pixel."""
    write_sequence(sequence, tmp_path / "written", version)
    read = pp.Sequence(sequence.system)
    read.read(str(tmp_path / "written"), detect_rf_use=version == "1.4")
    assert read.check_timing()[0]
    times_s = np.unique(np.concatenate([axis[0] for axis in read.waveforms()]).round(9))
    tesla_per_m = np.array([np.interp(times_s, *axis) for axis in read.waveforms()]) / read.system.gamma
    assert np.linalg.norm(tesla_per_m, axis=0).max() <= protocol.max_gradient_mt_per_m * 1e-3
    assert (
        np.linalg.norm(np.diff(tesla_per_m), axis=0) <= protocol.max_slew_t_per_m_s * np.diff(times_s)
    ).all()
    assert all(adc[0] % 4 == 0 for adc in read.adc_library.data.values())
    kx, ky, kz = read.calculate_kspace()[0]
    assert np.abs(kz).max() * protocol.thickness_mm * 1e-3 < 1e-3
    return read, kx / protocol.pixels_per_m[0] + 1j * ky / protocol.pixels_per_m[1]


def in_fours(samples):
    return -(-samples // 4) * 4


def along(samples):
    return (np.arange(samples) - samples // 2) / samples


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("kind", ["gre", "epi"])
def test_lines_match_the_plan(protocol, kind, tmp_path):
    read, k = through_a_file(build_sequence(LINES, protocol, kind), protocol, tmp_path)
    k, labels = (
        k.reshape(-1, in_fours(protocol.columns * protocol.oversampling)),
        read.evaluate_labels(evolution="adc"),
    )
    lines = [protocol.rows // 2] * 3 * (kind == "epi") + LINES.lines
    if kind == "epi":
        assert labels["NAV"].tolist() == [1] * 3 + [0] * 6 and labels["REV"].tolist() == [0, 1] * 4 + [0]
        k[1::2] = k[1::2, ::-1]
    expected = along(k.shape[1]) + 1j * (np.array(lines)[:, None] - protocol.rows // 2) / protocol.rows
    assert np.abs(k - expected).max() < 1e-4
    assert labels["LIN"].tolist() == lines


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    ("kind", "version"), [("radial-gre", "1.4"), ("radial-se", "1.4"), ("radial-se", "1.5")]
)
def test_spokes_match_the_plan(protocol, kind, version, tmp_path):
    plan = replace(ANGLES, frame=7, slice=protocol.slices - 1)
    read, k = through_a_file(build_sequence(plan, protocol, kind), protocol, tmp_path, version)
    expected = np.outer(
        np.exp(1j * np.array(plan.angles)), along(in_fours(max(protocol.shape) * protocol.oversampling))
    )
    assert np.abs(k - expected.ravel()).max() < 1e-4
    labels = read.evaluate_labels(evolution="adc")
    assert (labels["LIN"].tolist(), set(labels["REP"]), set(labels["SLC"])) == (
        [0, 1, 2, 3],
        {7},
        {plan.slice},
    )


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_scouts(protocol, tmp_path):
    _, k = through_a_file(ring_scout(protocol), protocol, tmp_path)
    for radius, ring in ((0.1, k[np.abs(k) < 0.3]), (0.45, k[np.abs(k) > 0.3])):
        assert np.abs(ring - radius * np.exp(2j * np.pi * np.arange(len(ring)) / len(ring))).max() < 3e-4
        assert 2 * np.pi * radius / len(ring) <= 1 / max(protocol.shape)
    _, k = through_a_file(column_scout(protocol, 3), protocol, tmp_path)
    samples = protocol.rows * protocol.oversampling
    ky = along(in_fours(samples)) * in_fours(samples) / samples
    expected = np.array([[-1], [0], [1]]) / protocol.columns + 1j * ky
    assert np.abs(k - expected.ravel()).max() < 1e-4


@pytest.mark.parametrize("kind", ["radial-gre", "radial-se"])
def test_echo_and_repetition_times_are_the_protocols(kind):
    sequence = build_sequence(ANGLES, replace(SMALL, te_ms=20, tr_ms=50), kind)
    excitations_s, _, refocusings_s, _ = sequence.rf_times()
    assert np.diff(excitations_s) == pytest.approx(0.05)
    assert sequence.adc_times()[0][48] - excitations_s[0] == pytest.approx(0.02, abs=2.1e-5)
    if kind == "radial-se":
        assert refocusings_s[0] - excitations_s[0] == pytest.approx(0.01, abs=1.1e-5)


@pytest.mark.parametrize(
    ("plan", "kind", "changes", "cause"),
    [
        (LINES, "gre", {"tr_ms": 1}, "tr_ms must be at least"),
        (ANGLES, "radial-se", {"te_ms": 1}, "te_ms must be at least"),
        (LINES, "epi", {"dwell_us": 0.1}, "dwell_us of at least"),
        (LINES, "epi", {"echo_spacing_ms": 0.1}, "echo_spacing_ms must be at least"),
        (LINES, "gre", {"rows": 32}, "at least 33 rows"),
        (LINES, "radial-se", {}, "needs the sequence gre or epi"),
    ],
)
def test_what_the_hardware_cannot_play_is_refused(plan, kind, changes, cause):
    with pytest.raises(KsteerError, match=cause):
        build_sequence(plan, replace(SMALL, **changes), kind)


def test_epi_keeps_a_given_echo_spacing():
    times_s = build_sequence(LINES, replace(SMALL, echo_spacing_ms=2), "epi").adc_times()[0]
    assert np.diff(times_s[3 * 96 :: 96]) == pytest.approx(2e-3)


def simulate(plan, kind, protocol=SMALL, **physics):
    subject = Subject(
        head_slice(protocol.shape)[None], Physics(**{"noise": 0, "coils": 1, "t1_ms": 0} | physics)
    )
    sequence = build_sequence(plan, protocol, kind)
    return subject.image(), sequence, Simulator(subject, protocol).play(sequence).readouts


def test_simulated_lines_are_the_objects_kspace():
    image, _, readouts = simulate(LINES, "gre")
    samples = np.array([readout.data[0, ::2] for readout in readouts])
    assert np.abs(samples - to_kspace(image)[LINES.lines]).max() < 1e-3


def test_decay_follows_the_sequences_own_times():
    for kind, plan in (("epi", LINES), ("radial-se", ANGLES)):
        _, sequence, plain = simulate(plan, kind)
        decayed = simulate(plan, kind, t2star_ms=10)[2]
        kept = [np.linalg.norm(a.data) / np.linalg.norm(b.data) for a, b in zip(decayed, plain, strict=True)]
        if kind == "epi":
            assert kept[2] / kept[0] == pytest.approx(np.exp(-2 * sequence.definitions["EchoSpacing"] / 0.01))
        else:
            assert min(kept) > 0.99


def test_the_signal_settles_as_the_bloch_equations_say_and_dummy_shots_wait_for_it():
    def centre_signals(dummy_shots):
        protocol = replace(SMALL, dummy_shots=dummy_shots, tr_ms=20, flip_deg=30)
        readouts = simulate(Plan(angles=np.arange(40) / 20), "radial-gre", protocol, t1_ms=900)[2]
        return np.array([abs(readout.data[0, 48]) for readout in readouts])

    longitudinal = [1.0]
    for _ in range(500):
        longitudinal.append(1 + (longitudinal[-1] * np.cos(np.pi / 6) - 1) * np.exp(-20 / 900))
    steady = abs(to_kspace(simulate(LINES, "gre")[0])[20, 24])
    assert centre_signals(0) / steady == pytest.approx(
        np.divide(longitudinal[:40], longitudinal[-1]), rel=5e-3
    )
    assert centre_signals(None) == pytest.approx(steady, rel=0.01)


def test_the_virtual_scanner_stays_in_its_steady_state_from_part_to_part():
    def centre_signals(dummy_shots):
        subject = Subject(head_slice(SMALL.shape)[None], Physics(noise=0, coils=1))
        player = Player(subject, replace(SMALL, dummy_shots=dummy_shots), Loop())
        parts = [Plan(lines=[20, *range(15)], part=part, more=True) for part in range(3)]
        return np.array([abs(player.play(part).readouts[0].data[0, 48]) for part in parts])

    steady = centre_signals(None)
    assert steady == pytest.approx(steady[0], rel=0.005)
    assert centre_signals(0) / steady == pytest.approx([4.39, 2.66, 1.81], rel=0.01)


def test_off_resonance_gives_a_gradient_echo_its_phase_and_spares_a_spin_echo():
    protocol = replace(SMALL, te_ms=20)
    image, _, readouts = simulate(Plan(lines=range(40)), "gre", protocol, off_resonance_hz=30)
    found = to_image(np.array([readout.data[0, ::2] for readout in readouts]))
    assert np.abs(found - image * np.exp(-2j * np.pi * 30 * 0.02 * field_map(SMALL.shape))).max() < 0.01
    plain, shifted = (simulate(ANGLES, "radial-se", protocol, off_resonance_hz=hz)[2][0] for hz in (0, 30))
    assert np.abs(shifted.data - plain.data).max() < 0.01 * np.abs(plain.data).max()


def test_a_gradient_delay_makes_the_echo_late_but_stays_out_of_the_trajectory():
    plain, late = (simulate(ANGLES, "radial-gre", gradient_delay_us=delay)[2][1] for delay in (0, 8))
    assert np.array_equal(plain.trajectory, late.trajectory)
    assert np.abs(late.data[0, 12:-10] - plain.data[0, 10:-12]).max() < 1e-3 * np.abs(plain.data).max()


def bare(readouts):
    """As a stock interpreter leaves them: a useless header, and no counter, flag or trajectory."""
    return [HeaderXml(b"placeholder"), *(Readout.from_array(readout.data) for readout in readouts)]


@pytest.mark.parametrize("kind", ["gre", "epi", "radial-gre", "radial-se"])
@pytest.mark.parametrize("foreign", [False, True])
def test_bare_raw_data_reconstructs_with_its_sequence(kind, foreign, tmp_path):
    order = np.random.default_rng(0).permutation(40)
    plan = Plan(angles=np.arange(76) * np.pi / 76) if "radial" in kind else Plan(lines=order)
    protocol = replace(SMALL, columns=40) if "radial" in kind else SMALL
    image, sequence, readouts = simulate(plan, kind, protocol, coils=2)
    for name in ("Matrix", "Name") if foreign else ():
        del sequence.definitions[name]
    write_sequence(sequence, tmp_path / "scan.seq")
    header, *messages = apply_sequence(bare(readouts), tmp_path / "scan.seq")
    (result,) = run_chain("direct", parse_header(header.xml), messages)
    assert relative_error(result.data[0, 0], image) < (0.1 if "radial" in kind else 1e-3)


@pytest.mark.parametrize("plan", [LINES, ANGLES])
def test_shots_and_navigators_come_back_from_the_file(plan, tmp_path):
    _, sequence, readouts = simulate(plan, None, replace(SMALL, shot_readouts=3, navigators=True))
    write_sequence(sequence, tmp_path / "scan.seq")
    _, *labelled = apply_sequence(bare(readouts), tmp_path / "scan.seq")
    assert [readout.head.idx.segment for readout in labelled] == [0] * 4 + [1] * (len(plan) - 2)
    navigators = {n: r for n, r in enumerate(labelled) if r.head.flags & flags.NAVIGATOR}
    assert list(navigators) == [0, 4]
    for navigator in navigators.values():
        assert np.abs(navigator.data[0, ::2] - to_kspace(simulate(LINES, "gre")[0])[20]).max() < 1e-3


def test_a_sequence_without_labels_gets_slices_echoes_and_frames_from_its_events():
    system, sequence = pp.Opts(), pp.Sequence()
    sequence.set_definition("FOV", [0.2, 0.2, 0.005])
    readout = pp.make_trapezoid("x", flat_area=8 / 0.2, flat_time=1.6e-3, system=system)
    adc = pp.make_adc(8, duration=1.6e-3, delay=readout.rise_time)
    expected = []
    for frame, line, index in np.ndindex(2, 4, 2):
        sequence.add_block(pp.make_block_pulse(0.1, duration=1e-3, freq_offset=500 * index, use="excitation"))
        step = pp.make_trapezoid("y", area=(line - 2) / 0.2, duration=1e-3)
        sequence.add_block(pp.make_trapezoid("x", area=-readout.area / 2), step)
        for echo in range(2):
            sequence.add_block(pp.scale_grad(readout, (-1) ** echo), adc)
            expected.append((frame, line, index, echo, bool(echo)))
    layout = layout_of(sequence)
    names = ("repetition", "kspace_encode_step_1", "slice", "contrast")
    found = [
        (*map(one.fields.get, names), bool(one.fields["flags"] & flags.REVERSE)) for one in layout.readouts
    ]
    assert found == expected and layout.encoding.recon.matrix == (1, 4, 8)


def test_the_scanners_header_keeps_all_but_its_encoding(tmp_path):
    _, sequence, readouts = simulate(LINES, "gre")
    write_sequence(sequence, tmp_path / "scan.seq")
    subject = b"<subjectInformation><patientID>7</patientID></subjectInformation>"
    xml = b"<ismrmrdHeader>" + subject + b"<encoding/></ismrmrdHeader>"
    header = parse_header(next(apply_sequence([HeaderXml(xml), *readouts], tmp_path / "scan.seq")).xml)
    assert header.fields["subjectInformation/patientID"] == "7"
    assert [encoding.encoded.matrix for encoding in header.encodings] == [(1, 40, 96)]


def test_raw_data_from_another_sequence_is_refused_by_name(tmp_path):
    _, sequence, readouts = simulate(LINES, "gre")
    path = tmp_path / "scan.seq"
    write_sequence(sequence, path)
    noise = Readout.from_array(np.ones((1, 9), np.complex64), flags=flags.NOISE)
    assert len(list(apply_sequence([*bare([]), noise, *bare(readouts)[1:]], path))) == 8
    shorter = [readout.replace(readout.data[:, :50]) for readout in readouts]
    for wrong, cause in (
        (readouts[1:], "5 readouts"),
        (readouts * 2, "more readouts"),
        (shorter, "50 samples"),
    ):
        with pytest.raises(KsteerError, match=cause):
            list(apply_sequence(bare(wrong), path))
    for text in (b"", b"not a sequence", path.read_bytes()[:900], b"\xff\xfe\x00"):
        path.write_bytes(text)
        with pytest.raises(KsteerError):
            layout_of(read_sequence(path))
