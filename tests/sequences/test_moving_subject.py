"""The loop and replay with a subject who moves, a field that drifts, and sequences that cannot be steered."""

import time

import numpy as np
import pytest

from benchmarks.loop_cases import full_image, noisy_kspace, replayed, steered_scan
from benchmarks.loop_scenes import Scene
from ksteer_gadgets.algorithms.data.shots import Shots
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.motion.check import Check
from ksteer_gadgets.algorithms.motion.judgement import judge
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.loop import review
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion
from tests.scans import ksteer, stored_images

SHAPE = (72, 64)
NAVIGATED = Protocol(navigators=True, shot_readouts=6)


def head(coils=4, scale=1.0, **fields):
    images = head_slice(SHAPE) * smooth_phase(SHAPE) * coil_sensitivities(coils, SHAPE)
    return Recording(scale * noisy_kspace(images), **fields)


def scanned(subject, scene, spokes=False, protocol=NAVIGATED, **settings):
    return steered_scan(
        subject, spokes, protocol, scene=Scene(scene, subject, 40, 1), target_error=0.05, **settings
    )


def stated(scan, name="EstimatedError"):
    return float(scan.image.meta[name][0])


def warnings_of(scan):
    return " ".join(note for note in scan.notes if note.startswith("WARNING"))


@pytest.mark.parametrize(
    ("scene", "spokes", "scale"),
    [
        ("moves twice", False, 1e-7),
        ("slow drift", False, 1),
        ("field drift", False, 1e6),
        ("moves after a navigator", False, 1),
        ("moves and stays", True, 1e-7),
        ("field drift", True, 1),
    ],
)
def test_rigid_motion_and_drift_are_corrected_and_the_figure_is_true(scene, spokes, scale):
    subject = head(scale=scale)
    still, moved = (scanned(subject, name, spokes, repeat_spoiled=True) for name in ("still", scene))
    truth = full_image(subject, spokes)
    assert moved.error(truth) < min(1.5 * 0.05, 1.5 * stated(moved))
    assert moved.record.charged_readouts < 1.6 * still.record.charged_readouts
    assert stated(still, "MotionMm") == still.record.repeated_readouts == 0 and not warnings_of(still)
    assert (stated(moved, "MotionMm") > 2) == (scene != "field drift")
    plain = replayed(moved.player, moved.readouts, "focuss" if spokes else "pocs", correct_motion=False)
    assert relative_error(plain.data[0, 0], truth) > 1.5 * moved.error(truth)


@pytest.mark.parametrize("is_rigid", [True, False])
def test_spokes_of_a_body_that_fills_the_field_of_view(is_rigid, monkeypatch):
    """What wraps around the field of view has not moved rigidly, as spokes see it."""
    subject, change = Recording(noisy_kspace(head_slice((96, 96))[None, 16:80, 16:80])), Recording.change
    if not is_rigid:
        monkeypatch.setattr(Recording, "change", lambda self, pose, wraps: change(self, pose))
    scan = scanned(subject, "moves and stays", True)
    error = scan.error(full_image(subject, True))
    assert error < 1.5 * 0.05 or not is_rigid
    assert "EstimatedError is withheld" in warnings_of(scan) or error < 1.5 * stated(scan)


@pytest.mark.parametrize(("coils", "settings"), [(1, {}), (4, {"correct_motion": False})])
def test_a_ruined_image_is_not_vouched_for(coils, settings):
    subject = head(coils)
    scan = scanned(subject, "moves and stays", protocol=Protocol(), **settings)
    if coils == 1:
        assert "EstimatedError" not in scan.image.meta and "EstimatedError is withheld" in warnings_of(scan)
        assert sum("one coil and no navigators" in note for note in scan.notes) == 1
    else:
        assert 0.1 < scan.error(full_image(subject, False)) < 1.5 * stated(scan)
        assert "its shots disagree" in warnings_of(scan) and scan.record.charged_readouts < SHAPE[0]


@pytest.mark.parametrize("scene", ["approach to steady state", "contrast arrives"])
@pytest.mark.parametrize("spokes", [False, True])
def test_a_change_of_signal_is_not_called_motion(scene, spokes):
    scan = scanned(head(), scene, spokes, repeat_spoiled=True)
    assert "the signal changed" in warnings_of(scan) and "motion" not in " ".join(scan.notes)
    assert scan.record.repeated_readouts == stated(scan, "MotionMm") == 0


def test_one_coil_without_navigators_repeats_one_line_which_shows_a_change_of_signal():
    still, changed = (
        scanned(head(1), scene, protocol=Protocol()) for scene in ("still", "approach to steady state")
    )
    assert still.record.repeated_readouts == 1 and stated(still) < 0.06 and not warnings_of(still)
    assert "EstimatedError" not in changed.image.meta and "the signal changed" in warnings_of(changed)


def test_one_coil_repeats_the_lines_that_may_lie_before_or_after_a_move():
    subject = head(1)
    scan = scanned(subject, "moves after a navigator", repeat_spoiled=True)
    assert scan.error(full_image(subject, False)) < 1.5 * min(stated(scan), 0.05)


@pytest.mark.parametrize("coils", [2, 3, 4])
def test_a_falling_signal_shows_with_few_coils_and_no_navigators(coils):
    scan = scanned(head(coils), "approach to steady state", protocol=Protocol())
    assert "EstimatedError" not in scan.image.meta and "EstimatedError is withheld" in warnings_of(scan)


def test_what_no_pose_corrects_is_repeated():
    subject, rng = head(), np.random.default_rng(0)

    def burst(readout):
        hiss = 0.3 * np.abs(readout.data).max() * rng.standard_normal(readout.data.shape)
        return readout.replace(readout.data + hiss * (readout.head.idx.segment == 1))

    scan = steered_scan(subject, False, Protocol(shot_readouts=6), None, 48, burst, repeat_spoiled=True)
    assert set(scan.record.plans[1].lines) == set(scan.record.plans[0].lines[6:12])
    assert scan.error(full_image(subject, False)) < 0.03 and not warnings_of(scan)


@pytest.mark.parametrize("spokes", [False, True])
def test_replay_corrects_to_the_pose_of_the_start_with_oblong_pixels(spokes):
    subject = head(fov_mm=(5, 2 * SHAPE[0], 2.5 * SHAPE[1]))
    order = np.arange(SHAPE[0]) * 25 % SHAPE[0]
    plan = Plan(angles=order * np.pi / len(order)) if spokes else Plan(lines=order)
    loop, motion = (
        Loop(sequence="radial-gre" if spokes else "gre"),
        Motion(shift_shot=3, shift_deg=3, motion_direction_deg=90),
    )
    images = {}
    for name, moves, settings in [
        ("still", None, {}),
        ("auto", motion, {}),
        ("off", motion, {"correct_motion": "false"}),
    ]:
        player = Player(subject, Protocol(), loop, moves)
        images[name] = replayed(
            player, player.play(plan).readouts, "focuss" if spokes else "default", **settings
        )
    errors = {name: relative_error(image.data, images["still"].data) for name, image in images.items()}
    assert errors["auto"] < 0.04 < 0.15 < errors["off"]
    assert float(images["auto"].meta["MotionMm"][0]) == pytest.approx(2 * 2 + 50 * np.deg2rad(3), abs=0.4)


@pytest.mark.parametrize("order", ["rising", "centre out", "spread"])
def test_a_still_scan_is_left_exactly_as_it_is(order):
    rows = np.arange(SHAPE[0])
    lines = {"rising": rows, "centre out": np.argsort(abs(rows - 36)), "spread": rows * 25 % 72}[order]
    player = Player(head(8), Protocol(), Loop())
    readouts = player.play(Plan(lines=lines)).readouts
    auto, off = (replayed(player, readouts, "default", correct_motion=value) for value in ("auto", False))
    assert np.array_equal(auto.data, off.data) and "Warnings" not in auto.meta


@pytest.mark.parametrize("spokes", [False, True])
def test_an_image_cut_short_by_its_deadline_states_no_error(spokes):
    scan = steered_scan(head(), spokes, target_error=0.05, deadline_ms=0.001)
    assert "IterationsCut" in scan.image.meta and "EstimatedError" not in scan.image.meta
    assert "withheld: deadline_ms" in warnings_of(scan)


def test_a_noisy_scan_states_its_noise_and_advises_averaging():
    scan = steered_scan(head(1, added_noise=0.12), False, target_error=0.05)
    assert (
        stated(scan) > 0.1
        and stated(scan, "EstimatedSnr") < 6
        and "averaging would help" in warnings_of(scan)
    )


def test_a_centre_line_that_contradicts_the_plans_is_named_and_the_scan_is_steered(tmp_path):
    settings = ("--set", "target_error=0.05", "--set", "centre_line=56", "--paced", "no")
    result = ksteer("scan", "--own-server", "--matrix", 96, *settings, "-o", tmp_path / "out.h5")
    assert result.status == 0 and result.text.count("centre_line=56 is ignored") == 1, result.text
    assert relative_error(stored_images(tmp_path / "out.h5")[0].data.squeeze(), head_slice((96, 96))) < 0.06


def test_a_review_of_any_length_changes_nothing(monkeypatch):
    quick, check, real_clock, ahead_s = scanned(head(), "still"), review.check_shots, time.monotonic, [0]

    def slow_check(*arguments, **options):
        ahead_s[0] += 3600
        return check(*arguments, **options)

    monkeypatch.setattr(review, "check_shots", slow_check)
    monkeypatch.setattr(time, "monotonic", lambda: real_clock() + ahead_s[0])
    slow = scanned(head(), "still")
    assert ahead_s[0] and slow.player.acquired == quick.player.acquired and stated(slow) == stated(quick)


def run(chain, header, readouts, **settings):
    notes, plans = [], []
    images = list(run_chain(chain, header, readouts, settings, Scan(header, notes.append, plans.append)))
    return images, notes, plans


def test_a_volume_is_refused_by_name_before_any_readout():
    header = plain_header(SHAPE)
    header.encodings[0].encoded = Space((16, *SHAPE), (16, *SHAPE))
    with pytest.raises(KsteerError, match="this scan is a volume"):
        run("planned-pocs", header, [], target_error=0.05)
    _, notes, plans = run("planned-pocs", header, [], repeat_spoiled=True)
    assert not plans and sum("this scan is a volume" in note for note in notes) == 1


def test_a_sequence_in_its_own_order_is_told_once_and_gets_a_last_part_and_its_image():
    subject = head()
    readouts = line_readouts(subject.samples, range(SHAPE[0]))
    (image,), notes, plans = run("planned-pocs", plain_header(SHAPE), readouts, target_error=0.05)
    assert sum("left the plan" in note for note in notes) == 1
    assert sum("the segment counters give no shots" in note for note in notes) == 1
    assert [plan.more for plan in plans if not plan.frame] == [True, True, False]
    assert relative_error(image.data[0, 0], full_image(subject, False)) < 1e-5


def test_twix_navigators_are_no_scouts():
    marks = flags.NAVIGATOR | flags.RT_FEEDBACK | flags.LAST_IN_SLICE
    navigator = line_readouts(head().samples, [36])[0].replace(flags=marks)
    passed, _, plans = run("plan-lines", plain_header(SHAPE), [navigator])
    assert len(passed) == 1 and not plans


@pytest.mark.parametrize(("gain", "change"), [(1.2, 0), (1 / 3, 2)])
def test_a_repeated_line_shows_a_large_change_of_signal_that_the_fit_missed(gain, change):
    rows = np.array([*range(28, 44), 36])
    samples = head(1).samples[:, rows] * np.array([*[1] * 16, gain])[:, None]
    shots = Shots(
        samples=samples,
        trajectory=np.zeros((*samples.shape[1:], 2)),
        shape=SHAPE,
        pixel_mm=(1, 1),
        segments=np.arange(17) // 4,
        is_navigator=np.zeros(17, bool),
        rows=rows,
    )
    unseen = Check(np.zeros((17, 5)), np.zeros(17), np.zeros(17), 1.0, np.zeros(17, bool))
    assert judge(shots, unseen, None).signal_change == pytest.approx(change)
