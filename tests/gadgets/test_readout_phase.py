"""The phase between echoes, shots and averages."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.calibration.echo_phase import smooth_phase
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from tests.scans import coil_images, header, lines, reconstruct, space, volume_images, volume_lines
from tests.support import random_complex

X = np.linspace(-1, 1, 64)
IMAGES = coil_images(coils=6)
UNCORRECTED = {"correct_ghosts": False, "averaging": "complex"}


def line(row, phase_rad, backward=False, flag=0, images=IMAGES, **counters):
    """Row None is a phase-correction readout."""
    flag |= flags.PHASE_CORRECTION * (row is None) | flags.REVERSE * backward
    row = 32 if row is None else row
    data = to_kspace(to_kspace(images, (1,))[:, row] * np.exp(1j * phase_rad), (-1,))
    return Readout.from_array(
        data[:, ::-1] if backward else data,
        kspace_encode_step_1=row,
        center_sample=32 - backward,
        flags=flag,
        **counters,
    )


def shot(rows, phase_rad=0.0, navigators=3, segment=lambda backward: 0, **counters):
    mismatch_rad, rows = 0.1 + 0.5 * X + 0.5 * X**2, [None] * navigators + list(rows)
    return [
        line(row, phase_rad + (-1) ** n * mismatch_rad, n % 2 == 1, segment=segment(n % 2), **counters)
        for n, row in enumerate(rows)
    ]


def assert_corrected(readouts, made=None, limit=0.005):
    assert reconstruct(made or header(), readouts).error() < limit
    assert reconstruct(made or header(), readouts, **UNCORRECTED).error() > 0.08


@pytest.mark.parametrize("step", [1, 2])
def test_turbo_spin_echo_and_its_embedded_reference_lines(step):
    phases_rad = [(-1) ** echo * (0.6 + 0.8 * X) + 0.1 * echo for echo in range(8)]
    readouts = [line(None, phase_rad, segment=echo) for echo, phase_rad in enumerate(phases_rad)]
    for number, echo in np.ndindex(8, 8):
        row = (8 * echo + number - 4) % 64
        if row % step == 0 or 20 <= row < 44:
            readouts.append(line(row, phases_rad[echo], flag=flags.CALIBRATION * (row % step), segment=echo))
    assert_corrected(readouts, limit=0.005 * step)


@pytest.mark.parametrize("navigators", [0, 3])
def test_a_curved_phase_between_the_directions(navigators):
    assert_corrected(shot(range(64), navigators=navigators))


@pytest.mark.parametrize(("per_shot", "per_direction"), [(0, 0), (0, 1), (1, 0), (2, 1)])
def test_shots_find_their_navigators_whatever_the_segment_counts(per_shot, per_direction):
    readouts = []
    for n, phase_rad in enumerate([0, 2.5, -1 + X, 0.7]):
        readouts += shot(range(n, 64, 4), phase_rad, 3, lambda b, n=n: per_shot * n + per_direction * b)
    assert_corrected(readouts)


def test_navigators_of_all_shots_may_come_first():
    shots = [shot(range(n, 64, 3), 2.1 * n, 3, lambda _, n=n: n) for n in range(3)]
    assert_corrected([r for own in shots for r in own[:3]] + [r for own in shots for r in own[3:]])


def test_shots_without_navigators():
    readouts = [r for n in range(2) for r in shot(range(n, 64, 2), 0.7 * n, 0, lambda _, n=n: n)]
    assert_corrected(readouts, limit=0.02)


@pytest.mark.parametrize("reference", ["none", "separate", "embedded"])
@pytest.mark.parametrize("phases_rad", [(0, 0.6, -0.2), (1, -1.8), (0, 2, -1.5)])
def test_averages_that_take_lines_in_turn(reference, phases_rad):
    step, readouts = 3 if phases_rad[1] == 2 else 2, []
    if reference == "separate":
        other_contrast = IMAGES * np.exp((0.5 + 2j) * X[:, None])
        readouts += lines(to_kspace(other_contrast), range(20, 44), flagged=False, flags=flags.CALIBRATION)
    for average, phase_rad in enumerate(phases_rad):
        for row in range(64):
            is_skipped = (row - average) % step > 0
            if not is_skipped or (reference == "embedded" and 20 <= row < 44):
                readouts.append(line(row, phase_rad, flag=flags.CALIBRATION * is_skipped, average=average))
    assert_corrected(readouts, header(average=(0, len(phases_rad) - 1)), 0.01)


def test_averages_that_take_partitions_in_turn():
    images, grid = volume_images(), space(32, 32, 16)
    readouts = [
        r.replace(r.data * np.exp(0.8j * odd), average=odd)
        for odd in (0, 1)
        for r in volume_lines(images)
        if r.head.idx.kspace_encode_step_2 % 2 == odd
    ]
    made, truth = header(encoded=grid, recon=grid, average=(0, 1)), np.linalg.norm(images, axis=0)
    assert reconstruct(made, readouts).error(truth) < 0.02
    assert reconstruct(made, readouts, **UNCORRECTED).error(truth) > 0.1


@pytest.mark.parametrize("kind", ["noisy navigators", "encoded navigators", "averages"])
def test_consistent_lines_stay_as_they_are(kind):
    images = coil_images(coils=1)
    counters = [{"average": row % 2} if kind == "averages" else {"segment": row // 8} for row in range(64)]
    rows = {"noisy navigators": [32] * 8, "encoded navigators": range(0, 64, 8), "averages": []}[kind]
    readouts = [line(r, 0, flag=flags.PHASE_CORRECTION, images=images, segment=n) for n, r in enumerate(rows)]
    readouts += [line(row, 0, images=images, **own) for row, own in enumerate(counters)]
    readouts = [r.replace(r.data + 0.02 * random_complex(r.data.shape, n)) for n, r in enumerate(readouts)]
    made = header(average=(0, int(kind == "averages")))
    np.testing.assert_array_equal(
        reconstruct(made, readouts).pixels, reconstruct(made, readouts, **UNCORRECTED).pixels
    )


def test_a_phase_that_wraps_is_fitted():
    phase_rad = 2 + 9 * X + 2 * X**2 - X**3
    product = (np.abs(X) < 0.8) * np.exp(1j * phase_rad) + 0.01 * random_complex((64,))
    assert np.abs(np.angle(np.exp(1j * (smooth_phase(product) - phase_rad))))[8:-8].max() < 0.03
