"""Volumes of a head that moves: what is corrected, what is said, and what the user can look at."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PIL import Image as Picture

from benchmarks.volume_cases import coil_volumes, radial_3d
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.operators.rigid import rotations
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.loop.trace import ATTRIBUTE, COLUMNS, Trace
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding, Header, Space
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.head import drawn_head
from ksteer_sequences.motion_file import read_motion
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.trains import train_sequence
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.train_simulator import TrainSimulator
from tests.scans import ksteer, stored_images

MOVE = np.array([3, -2, 2.5, 0.03, -0.04, 0.05])
SHOTS = 17


@cache
def simulator(order="linear", coils=6, **given):
    """Odd along y and z, with voxels that are no cubes."""
    protocol = TrainProtocol.usual(
        "mprage", rows=35, columns=30, fov_y_mm=250, partitions=23, order=order, **given
    )
    head = drawn_head(protocol.volume_shape, (176, 250, 256))
    return TrainSimulator(train_sequence("mprage", protocol), head, Physics(coils=coils))


def step(times):
    return np.outer(times >= 8, MOVE)


def scanned(course, order="linear", neck_stays=False):
    return list(simulator(order).readouts(course, neck_stays))


def reconstructed(readouts, header=None, chain="default", scale=1, **settings):
    notes, header = [], header or simulator().header
    scan = Scan(header, notes.append, is_recording=True)
    images = list(run_chain(chain, header, [r.replace(scale * r.data) for r in readouts], settings, scan))
    return images[-1], " ".join(note for note in notes if "WARNING" in note)


@cache
def still_image():
    return reconstructed(
        scanned(lambda times: 0 * step(times)), correct_motion=False, spoiled_shots="ignore"
    )[0]


def error(image):
    """Above the neck."""
    return relative_error(image.data[..., 9:], still_image().data[..., 9:])


def assert_poses(image, expected, mm=0.3, deg=0.45):
    """Loosely, since these voxels are 8 mm wide."""
    poses = Trace.from_text(image.meta[ATTRIBUTE][0]).poses[:, :6]
    assert (np.abs(poses - expected) < np.repeat([mm, np.deg2rad(deg)], 3)).all()


def without_guides(readouts):
    return [readout for readout in readouts if not readout.head.flags & flags.NAVIGATOR]


def test_a_still_scan_takes_the_plain_path():
    readouts = scanned(lambda times: 0 * step(times))
    image, warnings = reconstructed(readouts)
    plain, _ = reconstructed(readouts, correct_motion=False, spoiled_shots="ignore")
    np.testing.assert_array_equal(image.data, plain.data)
    assert float(image.meta["MotionMm"][0]) < 0.25 and not warnings
    assert not reconstructed(without_guides(readouts))[1]


def test_a_lasting_move_above_a_neck_that_stays_is_corrected_at_any_scale():
    readouts = scanned(step, neck_stays=True)
    image, warnings = reconstructed(readouts, scale=1e-6, whiten=False)
    assert_poses(image, step(np.arange(SHOTS)))
    assert float(image.meta["MotionMm"][0]) == pytest.approx(7.9, abs=0.5) and not warnings
    plain, warnings = reconstructed(readouts, chain="grappa", spoiled_shots="warn")
    assert error(image) < min(0.07, error(plain) / 3) and "takes the chain default or pocs" in warnings


def test_one_coil_is_corrected_and_does_without_a_central_shot():
    scanner = simulator(coils=1, acceleration=1)
    still, moved = (
        reconstructed(scanner.readouts(course), scanner.header)[0]
        for course in (
            lambda times: 0 * step(times),
            lambda times: step(times - 7) * ((times < 19.3) | (times > 19.7))[:, None],
        )
    )
    assert moved.meta["SpoiledShots"] == ["19"] and relative_error(moved.data, still.data) < 0.05


def test_a_run_of_restless_shots_is_named():
    readouts = scanned(lambda times: np.outer((times > 2) & (times < 6) & (times % 1 > 0.55), 2 * MOVE))
    assert "within the shots 2, 3, 4, 5" in reconstructed(readouts, correct_motion=False)[1]


def test_without_guide_lines_a_spread_order_is_corrected_and_a_linear_one_is_not():
    image, warnings = reconstructed(without_guides(scanned(step, "spread")))
    assert_poses(image, step(np.arange(SHOTS)), 0.8, 0.8)
    assert error(image) < 0.07 and not warnings
    image, warnings = reconstructed(without_guides(scanned(step)))
    assert "seems to have moved, but motion is not corrected" in warnings and "MotionMm" not in image.meta


def test_guide_lines_that_the_image_contradicts_are_not_believed():
    pairs = zip(scanned(step, "spread"), scanned(lambda times: 0 * step(times), "spread"), strict=True)
    image, warnings = reconstructed([a if a.head.flags & flags.NAVIGATOR else b for a, b in pairs])
    assert "the poses would blur the image" in warnings and error(image) < 0.04


def test_a_later_echo_takes_the_poses_of_the_first_and_a_mirror_turns_them():
    header, readouts = simulator().header, []
    for readout in scanned(step):
        is_line = not readout.head.flags & (flags.NOISE | flags.NAVIGATOR | flags.CALIBRATION)
        readouts += [readout, *[readout.replace(contrast=1)] * is_line]
    image, _ = reconstructed(readouts, header, flip="y", frame_end="stream")
    assert image.head.contrast == 1
    assert_poses(image, step(np.arange(SHOTS)) * [1, -1, 1, -1, 1, -1])
    assert error(replace(image, data=image.data[:, :, ::-1])) < 0.07


def test_poses_show_while_the_scan_runs():
    shown = []

    def acquire():
        for readout in scanned(step):
            if readout.head.idx.segment > 10:
                raise KeyboardInterrupt
            yield readout

    header = simulator().header
    with pytest.raises(KeyboardInterrupt):
        list(run_chain("default", header, acquire(), {}, Scan(header, show=shown.append)))
    assert [len(progress.motion_mm) for progress in shown] == list(range(1, 11))
    assert shown[-1].motion_mm == pytest.approx([0] * 8 + [7.9] * 2, abs=2)


def test_3d_spokes_are_corrected():
    shape, space = (24, 24, 24), Space((24, 24, 24), (240.0, 240.0, 240.0))
    coil_images = coil_volumes(np.tensordot([0.2, 0.6, 1], drawn_head(shape, space.fov_mm), 1), 1)
    spokes = radial_3d(12 * 89, 48).reshape(89, 12, 48, 3).swapaxes(0, 1)
    header = Header(encodings=[Encoding(encoded=space, recon=space, trajectory="other")])

    def image(course, **settings):
        readouts = []
        for shot, (own, pose) in enumerate(zip(spokes, course, strict=True)):
            data = Nufft(own @ rotations(pose[3:]), shape).forward(coil_images) * np.exp(
                -2j * np.pi * own @ pose[:3] / 10
            )
            readouts += [Readout.from_array(data[:, n], path, segment=shot) for n, path in enumerate(own)]
        return reconstructed(readouts, header, **settings)[0]

    course = 2 * step(np.arange(2, 14))
    still, plain, corrected = image(0 * course), image(course, correct_motion=False), image(course)
    assert_poses(corrected, course, 0.4, 0.5)
    assert relative_error(corrected.data, still.data) < relative_error(plain.data, still.data) / 3


def test_the_virtual_scanner_and_replay_exchange_a_motion_table(shared_server, tmp_path):
    times = np.arange(16 * 4) / 4
    poses = step(times) + np.outer((times > 4.2) & (times < 4.7), 3 * MOVE)
    np.savetxt(tmp_path / "given.tsv", poses, delimiter="\t", header="\t".join(COLUMNS), comments="")
    options = ["--sequence", "mprage", "--matrix", 32, "--coils", 4, "--motion-file", tmp_path / "given.tsv"]
    outputs = ["--raw", raw := tmp_path / "raw.h5", "-o", tmp_path / "live.h5"]
    result = ksteer("scan", "--server", f"127.0.0.1:{shared_server.port}", *options, *outputs)
    assert "moved within the shots 4; they are left out" in result.text and "SpoiledShots 4" in result.text
    result = ksteer(
        "replay", raw, *(f"-o{tmp_path / name}" for name in ("motion.tsv", "motion.png", "out.h5"))
    )
    (live,), (image,) = (stored_images(tmp_path / name) for name in ("live.h5", "out.h5"))
    assert relative_error(live.data, image.data) < 1e-3
    rows = list(csv.DictReader((tmp_path / "motion.tsv").read_text().splitlines(), delimiter="\t"))
    assert [row["shot"] for row in rows if row["spoiled"] == "1"] == ["4"] and len(rows) == 16
    assert rows[0]["framewise_displacement"] == "n/a"
    assert float(rows[8]["framewise_displacement"]) == pytest.approx(7.5 + 50 * 0.12, abs=0.8)
    np.testing.assert_allclose(read_motion(tmp_path / "motion.tsv")[-1] / MOVE, 1, atol=0.15)
    with Picture.open(tmp_path / "motion.png") as picture:
        assert picture.width > 1.8 * picture.height


def test_a_motion_table_is_read_as_people_save_it(tmp_path):
    path, names = tmp_path / "motion.tsv", ["csf", *COLUMNS[::-1]]
    for separator, point, encoding in (("\t", ".", "utf-8-sig"), (";", ",", "utf-16"), (",", ".", "ascii")):
        rows = [names, ["n/a"] * 7, [f"{value:g}".replace(".", point) for value in (7, *MOVE[::-1])]]
        path.write_bytes("".join(separator.join(row) + "\r\n" for row in rows).encode(encoding))
        np.testing.assert_array_equal(read_motion(path), [0 * MOVE, MOVE])
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(200):
        damaged = bytearray(whole[: rng.integers(len(whole) + 1)] if rng.random() < 0.3 else whole)
        for place in rng.integers(len(damaged), size=2) if damaged else ():
            damaged[place] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            poses = read_motion(path)
        except KsteerError as refusal:
            poses, said = MOVE, str(refusal)
            assert "motion.tsv" in said
        assert np.isfinite(poses).all()
    path.write_text("\t".join(COLUMNS) + "\n0\t0\t0\t3\t0\t0\n")
    with pytest.raises(KsteerError, match="turns in radians"):
        read_motion(path)
