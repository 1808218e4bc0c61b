"""Stopping at a target error and repeating spoiled shots, over real sockets."""

import numpy as np
import pytest

from benchmarks.loop_cases import noisy_kspace, steered_scan
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import ConfigName, ConfigText, Image, Text
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.top_up import top_up
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording, load_recording
from ksteer_sequences.scan_settings import Loop, Motion, Physics
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination
from ksteer_sequences.subject import Subject
from tests.support import public_data

SHAPE = (96, 80)
SHOTS = Protocol(shot_readouts=4)
UNCORRECTED = {"correct_motion": False}
TWITCHES = Motion(twitch_shots="3,8", twitch_px=2.5)


def recording(coils=4, scale=1.0, blur=0.0, shape=SHAPE):
    kspace = to_kspace(head_slice(shape) * smooth_phase(shape) * coil_sensitivities(coils, shape))
    kspace *= np.exp(-blur * np.linspace(-1, 1, shape[0])[:, None] ** 2)
    return Recording(
        scale * (kspace + np.random.default_rng(1).normal(0, 0.002, (*kspace.shape, 2)) @ [1, 1j])
    )


class Steered:
    def __init__(self, server, subject, settings, protocol=SHOTS, motion=None, link=None, **loop):
        loop = Loop(**{"paced": False, "deadline_ms": 60000} | loop)
        chain = "planned-focuss" if loop.plans_angles else "planned-pocs"
        replies, self.sent = [], []
        destination = Destination(
            **{"port": server.port, "config": ConfigName(chain), "settings": settings} | (link or {})
        )
        self.record = VirtualScanner(subject, protocol, loop, motion).run(
            destination, replies.append, self.sent.append
        )
        self.images = [reply for reply in replies if isinstance(reply, Image)]
        self.text = " ".join(reply.text for reply in replies if isinstance(reply, Text))

    def error(self, subject):
        (image,) = self.images
        return relative_error(image.data[0, 0], root_sum_of_squares(subject.coil_images))

    def meta(self, name):
        return float(self.images[0].meta[name][0])


@pytest.mark.parametrize(
    ("coils", "scale", "target", "feedback"),
    [(4, 1e-6, 0.04, None), (1, 1e5, 0.06, "image"), (4, 1, 0.08, "waveform"), (2, 1, 0.05, "1028")],
)
def test_lines_stop_near_the_target_and_the_image_says_its_error(
    shared_server, coils, scale, target, feedback
):
    subject = recording(coils, scale)
    scan = Steered(shared_server, subject, {"target_error": target}, link={"feedback": feedback})
    plans = scan.record.plans
    assert not scan.record.fallbacks and not scan.record.scout_readouts and "WARNING" not in scan.text
    assert [(plan.part, plan.more) for plan in plans] == [(n, n < len(plans) - 1) for n in range(len(plans))]
    assert scan.error(subject) < 1.2 * target
    # The head leaves much air, so its error collapses within one part, sooner than any estimate foresees.
    assert 0.75 < scan.meta("EstimatedError") / scan.error(subject) < 1.8
    (shorter,) = run_chain("pocs", parse_header(scan.sent[0].xml), scan.sent[1 : len(scan.sent) * 2 // 3])
    assert relative_error(shorter.data[0, 0], root_sum_of_squares(subject.coil_images)) > target
    assert scan.meta("RepeatedReadouts") == 0
    (replayed,) = run_chain("pocs", parse_header(scan.sent[0].xml), scan.sent[1:])
    assert relative_error(replayed.data, scan.images[0].data) < 0.01


def test_a_smoother_object_and_a_looser_target_take_fewer_lines(shared_server):
    sharp, smooth, loose = (
        Steered(shared_server, recording(1, blur=blur), {"target_error": target}).record.charged_readouts
        for blur, target in ((0, 0.03), (8, 0.03), (0, 0.08))
    )
    assert max(smooth, loose) < 0.75 * sharp


def test_spokes_stop_near_the_target(shared_server):
    subject = recording(shape=(96, 96))
    scan = Steered(shared_server, subject, {"target_error": 0.04}, sequence="radial-gre")
    full = Steered(shared_server, subject, {}, sequence="radial-gre", count=151).images[0]
    error = relative_error(scan.images[0].data, full.data)
    assert error < 0.048 and scan.record.charged_readouts < 75
    assert 0.75 < scan.meta("EstimatedError") / error < 1.8


@pytest.mark.parametrize("sequence", ["gre", "radial-gre"])
def test_the_ceiling_ends_a_frame_with_a_warning(shared_server, sequence):
    scan = Steered(shared_server, recording(), {"target_error": 0.005}, count=30, sequence=sequence)
    assert scan.record.charged_readouts == 30 and not scan.record.fallbacks
    assert "at the ceiling of 30 readouts" in scan.text and scan.meta("EstimatedError") > 0.01


def test_each_slice_and_frame_stops_on_its_own(shared_server):
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    subject = Subject(
        np.stack([head_slice((64, 64)), np.exp(-9 * (x**2 + y**2))]), Physics(coils=1, noise=0.001)
    )
    protocol = Protocol(rows=64, columns=64, slices=2)
    scan = Steered(shared_server, subject, {"target_error": 0.04}, protocol, frames=2)
    counts = np.zeros((2, 2))
    for plan in scan.record.plans:
        counts[plan.frame, plan.slice] += len(plan)
    assert not scan.record.fallbacks and (counts[:, 1] < counts[:, 0]).all() and len(scan.images) == 4
    for image in scan.images:
        assert relative_error(image.data[0, 0], subject.image(0, image.head.slice)) < 0.05


def test_a_gadgetron_chain_steers_too(shared_server):
    properties = '<property name="chain" value="planned-pocs"/><property name="target_error" value="0.05"/>'
    config = ConfigText(
        f"<configuration><stream><external><configuration>{properties}</configuration></external></stream></configuration>"
    )
    scan = Steered(shared_server, subject := recording(), {}, link={"config": config}, scout="none")
    assert not scan.record.fallbacks and len(scan.record.plans) > 2 and scan.error(subject) < 0.06


def test_a_late_part_falls_back_to_the_ceiling_and_loses_nothing(shared_server):
    scan = Steered(shared_server, subject := recording(), {"target_error": 0.02}, deadline_ms=0)
    assert scan.record.fallbacks and scan.record.imaging_readouts == SHAPE[0] and scan.error(subject) < 0.01


@pytest.mark.parametrize(
    ("coils", "navigators", "sequence", "motion"),
    [
        (4, False, "gre", TWITCHES),
        (1, True, "gre", Motion(twitch_shots="3,8", motion_direction_deg=30)),
        (1, False, "gre", Motion(spike_shots="3,8", spike_level=0.2)),
        (1, False, "radial-gre", TWITCHES),
        (4, True, "radial-gre", TWITCHES),
    ],
)
def test_without_correction_spoiled_shots_alone_are_repeated(
    shared_server, coils, navigators, sequence, motion
):
    settings = {"repeat_spoiled": True, **UNCORRECTED}
    subject, protocol = recording(coils), Protocol(shot_readouts=4, navigators=navigators)
    still, moved = (
        Steered(shared_server, subject, settings, protocol, each, count=48, sequence=sequence)
        for each in (None, motion)
    )
    assert (still.record.repeated_readouts, moved.record.repeated_readouts) == (0, 8)
    assert moved.meta("RepeatedReadouts") == 8 and moved.record.imaging_readouts == 48
    assert moved.error(subject) < 1.03 * still.error(subject) and "WARNING" not in moved.text


def test_both_settings_together(shared_server):
    settings = {"repeat_spoiled": True, "target_error": 0.04, **UNCORRECTED}
    scan = Steered(
        shared_server, subject := recording(), settings, motion=Motion(twitch_shots="2", twitch_px=3)
    )
    assert scan.record.repeated_readouts == 4 and scan.error(subject) < 0.048


@pytest.mark.parametrize("settings", [{}, {"target_error": 0.03}])
def test_without_correction_a_subject_who_stays_elsewhere_ends_the_loop(shared_server, settings):
    motion, protocol = Motion(shift_shot=9, shift_px=3), Protocol(shot_readouts=4, navigators=True)
    scan = Steered(
        shared_server,
        recording(),
        {"repeat_spoiled": True, **UNCORRECTED, **settings},
        protocol,
        motion,
        count=56,
    )
    assert "the subject moved and stayed there" in scan.text and scan.record.repeated_readouts <= 28
    assert scan.error(recording()) < 0.15


def open_loop(motion, lines=range(SHAPE[0])):
    player = Player(recording(), SHOTS, Loop(), motion)
    return player, player.play(Plan(lines=list(lines))).readouts


def test_without_a_loop_default_names_the_shots_and_can_drop_them():
    player, readouts = open_loop(Motion(twitch_shots="7,16", twitch_px=3))
    truth, notes = root_sum_of_squares(recording().coil_images), []
    (kept,) = run_chain("default", player.header, readouts, UNCORRECTED, Scan(player.header, notes.append))
    (dropped,) = run_chain("default", player.header, readouts, {"spoiled_shots": "drop", **UNCORRECTED})
    assert "spoiled the shots 7, 16" in " ".join(notes) and kept.meta["SpoiledShots"] == ["7, 16"]
    assert relative_error(dropped.data[0, 0], truth) < 0.7 * relative_error(kept.data[0, 0], truth)


def test_a_top_up_repeats_spoiled_shots_and_adds_what_a_target_needs():
    lines = [
        n for n in np.random.default_rng(0).permutation(SHAPE[0]).tolist() if abs(n - 48) < 9 or n % 4 == 0
    ]
    player, readouts = open_loop(None, lines)
    assert top_up(player.header, readouts) is None
    player, readouts = open_loop(Motion(twitch_shots="4", twitch_px=3), lines)
    assert list(top_up(player.header, readouts, UNCORRECTED).lines) == lines[16:20]
    plan = top_up(player.header, readouts, {"target_error": 0.02, **UNCORRECTED})
    assert plan.repeats == 4 and 4 < len(plan) < 45
    second = player.play(Plan(lines=plan.lines, part=1)).readouts
    for readout in readouts:
        readout.head.flags = 0
    (image,) = run_chain("default", player.header, readouts + second)
    assert relative_error(image.data[0, 0], root_sum_of_squares(recording().coil_images)) < 0.026
    second[0].head.idx.slice = 1
    with pytest.raises(KsteerError, match="one frame of one slice"):
        top_up(player.header, readouts + second)


def test_a_real_phantom_under_two_coils_repeats_only_its_twitches():
    subject = load_recording(public_data("data/scanner/product_gre.dat"))
    scan = steered_scan(
        subject, False, None, Motion(twitch_shots="7,9"), 96, repeat_spoiled=True, iterations=3, **UNCORRECTED
    )
    assert scan.record.repeated_readouts == 16


def test_a_frame_does_not_end_on_a_forecast_that_promises_far_more_than_was_reviewed():
    head = head_slice() * smooth_phase((256, 256))
    subject = Recording(noisy_kspace(head * coil_sensitivities(4, head.shape)))
    scan = steered_scan(subject, False, target_error=0.05)
    assert scan.record.plans[-1].estimated_error < 1.5 * 0.05
    assert scan.error(root_sum_of_squares(subject.coil_images)) < 0.05
    assert not any("WARNING" in note for note in scan.notes)
