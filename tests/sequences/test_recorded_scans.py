from dataclasses import replace

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.arrays import trajectory_readouts
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.motion import Pose, displaced
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion
from ksteer_sequences.subject import stripe_patch
from tests import scans
from tests.scans import ksteer, stored_images
from tests.support import public_data

SHAPE = (64, 64)
OBJECT = head_slice(SHAPE) * smooth_phase(SHAPE)
COILS = coil_sensitivities(4, SHAPE)
LINES = Recording(to_kspace(COILS * OBJECT))
POINTS = np.outer(np.exp(1j * np.arange(120) * np.pi / 120), np.arange(-64, 64) / 128)
TRAJECTORY = np.stack([POINTS.real, POINTS.imag], axis=-1).astype(np.float32)
SPOKES = Recording(Nufft(TRAJECTORY, SHAPE).forward(COILS * OBJECT), TRAJECTORY, SHAPE)
RADIAL = Loop(sequence="radial-gre")


def samples(player, plan):
    return np.stack([readout.data for readout in player.play(plan).readouts], axis=1)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_a_pose_turns_from_x_towards_y_and_then_shifts():
    point = np.zeros((33, 33), np.complex64)
    point[16, 21] = 1
    moved = np.abs(displaced(point, Pose(2, -1, 90)))
    assert moved[16 + 5 - 1, 16 + 2] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_coils_stay_while_a_recorded_object_shifts_for_good(scale):
    motion = Motion(shift_shot=4, shift_px=3, shift_deg=0, motion_direction_deg=90)
    player = Player(Recording(LINES.samples * scale), Protocol(), Loop(), motion)
    first = samples(player, Plan(lines=range(64))) / scale
    later = samples(player, Plan(lines=range(64), frame=1)) / scale
    assert distance(first[:, :32], LINES.samples[:, :32]) < 1e-6
    assert distance(first[:, 32:], later[:, 32:]) < 1e-6
    expected = COILS * np.roll(OBJECT, 3, 0)
    assert distance(to_image(later), expected) < 0.4 * distance(np.roll(COILS * OBJECT, 3, 1), expected)


def test_recorded_spokes_move_too():
    motion = Motion(shift_shot=0, shift_px=2, shift_deg=0, motion_direction_deg=0)
    found = samples(Player(SPOKES, Protocol(), RADIAL, motion), Plan(angles=np.arange(120) * np.pi / 120))
    expected = Nufft(TRAJECTORY, SHAPE).forward(COILS * np.roll(OBJECT, 2, 1))
    assert distance(found, expected) < 0.15 * distance(SPOKES.samples, expected)


def test_a_new_angle_gets_the_nearest_unused_spoke_and_a_repeat_the_same():
    player, step = Player(SPOKES, Protocol(), RADIAL), np.pi / 120
    first = samples(player, Plan(angles=[10.1 * step, 10.2 * step, -0.9 * step], more=True))
    again = samples(player, Plan(angles=[10.2 * step, 10 * step], part=1))
    assert np.array_equal(first, SPOKES.samples[:, [10, 11, 119]])
    assert np.array_equal(again, SPOKES.samples[:, [11, 10]])


def test_random_twitches_and_spikes_follow_their_seed_and_spare_the_recording():
    before = LINES.samples.copy()

    def spoiled(**motion):
        player = Player(LINES, Protocol(shot_readouts=4), Loop(count=64), Motion(**motion))
        change = samples(player, Plan(lines=range(64))) - before
        shots = set(np.flatnonzero(change.any(axis=(0, 2))) // 4)
        assert shots == {segment for _, _, segment in player.record.spoiled_shots}
        return shots, change

    assert spoiled(twitches=3)[0] == spoiled(twitches=3)[0] != spoiled(twitches=3, motion_seed=1)[0]
    assert len(spoiled(twitches=3, twitch_shots=[2])[0]) == 4
    stripes = np.linalg.norm(to_image(spoiled(spikes=1)[1]), axis=0)
    assert stripes == pytest.approx(0.05 * LINES.peak, rel=1e-3)
    assert np.array_equal(LINES.samples, before)


def test_added_noise_is_new_in_every_readout_and_the_noise_scan_includes_it():
    player = Player(replace(LINES, added_noise=0.04, noise_std=0.03), Protocol(), Loop())
    first, second = (samples(player, Plan(lines=range(64))) for _ in range(2))
    assert np.std(first - second) == pytest.approx(0.04 * np.sqrt(2), rel=0.03)
    assert np.std([readout.data for readout in player.noise_scan()]) == pytest.approx(0.05, rel=0.03)


def scan(server, recorded, *options):
    address = ("--server", f"127.0.0.1:{server.port}", "--deadline-ms", 60000)
    return ksteer("scan", *address, "--recorded", recorded, "--paced", "no", *options)


def test_a_recorded_file_follows_the_plans_of_a_server(shared_server, tmp_path):
    image = head_slice(SHAPE) + 0.4 * stripe_patch(SHAPE, 64 / 20, 90)
    full = scans.write_hdf5(tmp_path / "full.h5", scans.header(), scans.lines(scans.kspace_of(image)))
    result = scan(shared_server, full, "--count", 32, "--navigators", "yes", "-o", tmp_path / "out.h5")
    assert "charged 44 readouts: 32 imaging, 0 repeats, 4 navigators, 8 scout" in result.text, result.text
    assert relative_error(stored_images(tmp_path / "out.h5")[0].data[0, 0], image) < 0.09


def test_a_radial_file_brings_the_radial_chain(shared_server, tmp_path):
    readouts = trajectory_readouts(SPOKES.samples, TRAJECTORY)
    full = scans.write_hdf5(tmp_path / "full.h5", scans.header(trajectory="radial"), readouts)
    result = scan(shared_server, full, "--count", 40, "-o", tmp_path / "out.h5")
    assert "2 scout readouts, 40 spokes (density)" in result.text, result.text
    assert relative_error(stored_images(tmp_path / "out.h5")[0].data[0, 0], OBJECT) < 0.1


def test_a_twix_recording_keeps_its_image_and_its_place(shared_server, tmp_path):
    path = public_data("data/scanner/product_gre.dat")
    assert (
        scan(shared_server, path, "--chain", "direct", "--scout", "full", "-o", tmp_path / "out.h5").status
        == 0
    )
    assert ksteer("replay", path, "-o", tmp_path / "replayed.h5").status == 0
    (played,), (replayed,) = stored_images(tmp_path / "out.h5"), stored_images(tmp_path / "replayed.h5")
    assert relative_error(played.data, replayed.data) < 0.02
    for name in ("position", "read_dir", "phase_dir", "field_of_view"):
        assert getattr(played.head, name)[:] == pytest.approx(getattr(replayed.head, name)[:])


def test_refusals_name_the_cause(shared_server, tmp_path):
    full = scans.write_hdf5(tmp_path / "full.h5", scans.header(), scans.lines())
    holes = scans.write_hdf5(tmp_path / "holes.h5", scans.header(), scans.lines(rows=range(0, 64, 2)))
    for arguments, cause in [
        ((holes,), "fully sampled"),
        ((full, "--coils", 8), "--coils does not apply"),
        ((full, "--slice", 1), "slices 0 to 0"),
        ((full, "--twitch-shots", "3-7"), "such as 3,7"),
        ((full, "--twitches", 3), "3 of 2 shots"),
        ((full, "--raw", full, "--force"), "different files"),
    ]:
        result = scan(shared_server, *arguments)
        assert result.status == 1 and cause in result.text, result.text
    with pytest.raises(KsteerError, match="cannot serve lines"):
        Player(SPOKES, Protocol(), Loop())
    with pytest.raises(KsteerError, match="cycles per pixel"):
        Recording(SPOKES.samples, TRAJECTORY * 64, SHAPE)
