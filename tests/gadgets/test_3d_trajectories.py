"""3D radial scans, and stacks that do not come apart into planes, from readouts to volume."""

import numpy as np
import pypulseq as pp
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.mrd.arrays import trajectory_readouts
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.messages import Readout
from tests.scans import (
    along,
    errors,
    exact_samples,
    header,
    ksteer,
    reconstruct,
    replay_file,
    space,
    spokes,
    volume_images,
    write_hdf5,
)

IMAGES = volume_images(4)
TRUTH = np.linalg.norm(IMAGES, axis=0)
GRID = Space((16, 32, 32), (48, 64, 64))


def kooshball(count):
    z, azimuth = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    directions = np.stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], axis=1
    )
    path = (np.arange(64) / 64 - 0.5)[:, None] * directions[:, None]
    along_z = np.exp(-2j * np.pi * np.arange(-8, 8)[:, None, None] * path[..., 2]) / 4
    return (exact_samples(IMAGES, path[..., :2]) * along_z).sum(axis=1), path


@pytest.mark.parametrize(("count", "method", "limit"), [(1300, "direct", 0.02), (200, "focuss", 0.06)])
def test_3d_radial(tmp_path, count, method, limit):
    samples, path = kooshball(count)
    made, per_metre = header(trajectory="radial", encoded=GRID, recon=GRID), path * (500, 500, 1000 / 3)
    outcome = reconstruct(made, trajectory_readouts(samples, per_metre))
    assert outcome.images[0].meta["Method"] == [method]
    assert outcome.error(TRUTH) < limit
    assert outcome.images[0].head.field_of_view[:] == [64, 64, 48]
    text = ksteer("inspect", write_hdf5(tmp_path / "raw.h5", made, trajectory_readouts(samples, path))).text
    assert "its third column is kz" in text and "32 x 32 x 16 pixels" in text


def test_partition_counters_that_number_a_3d_scans_interleaves_are_ignored():
    readouts = trajectory_readouts(*kooshball(200))
    readouts = [
        r.replace(kspace_encode_step_1=n % 5, kspace_encode_step_2=n // 5) for n, r in enumerate(readouts)
    ]
    made = header(trajectory="radial", encoded=GRID, recon=GRID)
    assert (
        errors(reconstruct(made, readouts + [r.replace(repetition=1) for r in readouts]), [TRUTH] * 2).max()
        < 0.06
    )


@pytest.mark.parametrize(
    ("spoke_count", "turn", "partitions", "method"),
    [
        (51, 1, range(16), "direct"),
        (16, 0.618, range(16), "focuss"),
        (40, 0, [0, 2, 4, 6, 7, 8, 9, 10, 12, 14], "focuss"),
    ],
    ids=["rotated", "rotated and sparse", "missing"],
)
def test_stacks_with_rotated_or_missing_partitions(spoke_count, turn, partitions, method):
    planes, readouts = to_kspace(IMAGES, (1,)), []
    for z in partitions:
        star = spokes(
            np.pi * (np.arange(spoke_count) + turn * z * (1 / 16 if turn == 1 else 1)) / spoke_count, 64
        )
        readouts += along(star, planes[:, z], kspace_encode_step_2=z)
    outcome = reconstruct(
        header(trajectory="radial", encoded=space(32, 32, 16), recon=space(32, 32, 16)), readouts
    )
    assert outcome.images[0].meta["Method"] == [method]
    assert outcome.error(TRUTH) < 0.05


def test_a_pulseq_file_gives_a_3d_trajectory(tmp_path):
    samples, path = kooshball(200)
    fov_m, sequence = np.array([0.256, 0.256, 0.192]), pp.Sequence()
    for step in (path[:, 1] - path[:, 0]) * (32, 32, 16) / fov_m:
        reads = [
            pp.make_trapezoid(axis, amplitude=along / 5e-5 + 1e-3, flat_time=3.2e-3, rise_time=2e-4)
            for axis, along in zip("xyz", step, strict=True)
        ]
        sequence.add_block(pp.make_block_pulse(0.1, duration=2e-4, use="excitation"))
        sequence.add_block(
            *(pp.make_trapezoid(g.channel, area=-g.amplitude * 1.725e-3, duration=1e-3) for g in reads)
        )
        sequence.add_block(*reads, pp.make_adc(64, dwell=5e-5, delay=2e-4))
    sequence.set_definition("FOV", fov_m)
    sequence.write(str(tmp_path / "3d.seq"))
    raw = write_hdf5(
        tmp_path / "raw.h5", header(), [Readout.from_array(spoke) for spoke in samples.swapaxes(0, 1)]
    )
    assert replay_file(raw, "--seq", tmp_path / "3d.seq").error(TRUTH) < 0.06
