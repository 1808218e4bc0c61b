"""Echo-planar scans, whatever their label and wherever their field of view."""

import numpy as np
import pypulseq as pp
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.pulseq import build_sequence, write_sequence
from ksteer_sequences.seq_layout import sampled_kspace
from tests.scans import (
    coil_images,
    exact_samples,
    header,
    kspace_of,
    lines,
    phantom,
    reconstruct,
    replay_file,
    siemens,
    space,
    write_hdf5,
)

SIEMENS_NAVIGATOR = flags.PHASE_CORRECTION | flags.NAVIGATOR | flags.RT_FEEDBACK
TIME = (np.arange(128) - 63.5) / 96
KX = TIME - np.sign(TIME) * np.maximum(np.abs(TIME) - 1 / 3, 0) ** 2 * 1.5
RAMPS = {"rampUpTime": 160, "rampDownTime": 160, "flatTopTime": 320, "acqDelayTime": 0, "dwellTime": 5.0}


def train(rows=range(64), images=None, navigator=0, phase=(0.3, 0.03), lag_px=0, attach=False, flag=0):
    """`phase` is the offset and slope by which the directions differ from the truth, each its own way."""
    images, readouts = coil_images() if images is None else images, []
    for echo, row in enumerate([None] * 3 * bool(navigator) + list(rows)):
        sign = 1 - 2 * (echo % 2)
        path = np.stack([sign * KX, np.full(128, 0 if row is None else (row - 32) / 64)], axis=1)
        samples = exact_samples(images * np.exp(1j * sign * (phase[0] + phase[1] * np.arange(-32, 32))), path)
        samples *= np.exp(2j * np.pi * lag_px * sign * (KX - TIME))
        marks = flag | flags.REVERSE * (sign < 0 and not attach) | navigator * (row is None)
        readouts.append(
            Readout.from_array(
                samples,
                path if attach else None,
                kspace_encode_step_1=32 if row is None else row,
                flags=marks,
            ).replace(read_dir=(1, 0, 0), phase_dir=(0, 1, 0), position=(8, 0, 0))
        )
    return readouts


def timed(label="cartesian"):
    made = header(trajectory=label, encoded=space(64, 128))
    made.encodings[0].trajectory_parameters = dict(RAMPS)
    return made


@pytest.mark.parametrize("label", ["cartesian", "epi", "other"])
@pytest.mark.parametrize("attach", [False, True])
@pytest.mark.parametrize("navigator", [0, flags.PHASE_CORRECTION, SIEMENS_NAVIGATOR])
def test_ramps_and_ghosts_whatever_the_label(label, attach, navigator):
    made = header(trajectory=label) if attach else timed(label)
    assert reconstruct(made, train(navigator=navigator, lag_px=8, attach=attach)).error() < 0.005


@pytest.mark.parametrize("label", ["epi", "other"])
def test_declared_units_place_the_ramps_and_lines(label):
    readouts = [one.replace(trajectory=2 * one.trajectory) for one in train(attach=True)]
    outcome = reconstruct(header(trajectory=label), readouts, trajectory_units="normalised")
    assert outcome.error() < 0.005 and "regridded" in outcome.text
    with pytest.raises(KsteerError, match="in cycles_per_pixel, the trajectory reaches"):
        reconstruct(header(trajectory=label), readouts, trajectory_units="cycles_per_pixel")


@pytest.mark.parametrize("lag_px", [8, 0, -8])
def test_an_off_centre_scan_is_right_whoever_corrects_it(lag_px):
    assert reconstruct(timed(), train(navigator=SIEMENS_NAVIGATOR, lag_px=lag_px)).error() < 0.005


@pytest.mark.parametrize("phase", [(0, 0), (1.4, -0.1), (-0.7, 0.15)])
@pytest.mark.parametrize("coils", [1, 4])
def test_any_ghost_phase_is_fitted_from_the_image(phase, coils):
    assert reconstruct(timed(), train(images=coil_images(coils=coils), phase=phase)).error() < 0.01


def test_a_small_object_off_centre_is_not_swapped_with_its_ghost():
    truth = np.roll(resize_centred(phantom((20, 40)), (64, 64)), 20, axis=0)
    assert reconstruct(timed(), train(images=coil_images(truth))).error(truth) < 0.02


def test_shots_of_opposite_phase_do_not_cancel_their_navigators():
    shots = [train(images=coil_images() * sign, navigator=SIEMENS_NAVIGATOR) for sign in (1, -1)]
    readouts = [r.replace(average=average) for average, shot in enumerate(shots) for r in shot]
    made = timed()
    made.encodings[0].limits = header(average=(0, 1)).encodings[0].limits
    assert reconstruct(made, readouts).error() < 0.005


@pytest.mark.parametrize("kind", ["epi", "gradient echo"])
def test_accelerated_epi_with_either_kind_of_reference(kind):
    images = coil_images(coils=8)
    if kind == "epi":
        reference = train(range(20, 44), images, SIEMENS_NAVIGATOR, (-0.4, -0.05), flag=flags.CALIBRATION)
    else:
        reference = lines(kspace_of(coils=8, grid=(64, 128)), range(20, 44), flags=flags.CALIBRATION)
    assert reconstruct(timed(), reference + train(range(0, 64, 2), images, SIEMENS_NAVIGATOR)).error() < 0.02


def test_a_planner_lets_siemens_navigators_pass():
    outcome = reconstruct(timed(), train(navigator=SIEMENS_NAVIGATOR), "planned-pocs")
    assert "the navigators show their phase" in outcome.text
    assert outcome.error() < 0.005


def ramp_sampled(navigators, one_event):
    """64 x 64, with blips on the ramps' ends, and no label."""
    system, sequence = pp.Opts(max_grad=60, grad_unit="mT/m", max_slew=400, slew_unit="T/m/s"), pp.Sequence()
    sequence.set_definition("FOV", [0.256, 0.256, 0.005])
    amplitude, corners_s = 64.6 / 0.256 / 500e-6, np.array([0, 200, 500, 700]) * 1e-6
    sequence.add_block(pp.make_block_pulse(0.5, duration=1e-3, use="excitation"))
    sequence.add_block(pp.make_trapezoid("x", area=-amplitude * 250e-6, system=system))

    def read(echoes, first_sign, has_blips):
        for echo in range(0, echoes, echoes if one_event else 1):
            count = echoes if one_event else 1
            times_s = np.append((corners_s[:3] + 700e-6 * np.arange(count)[:, None]).ravel(), 700e-6 * count)
            signs = first_sign * (-1.0) ** (echo + np.arange(count))
            gx = np.append(np.outer(signs, [0, amplitude, amplitude]).ravel(), 0)
            events = [pp.make_extended_trapezoid("x", amplitudes=gx, times=times_s, system=system)]
            if has_blips:
                blip_s = (np.array([0, 660, 680]) * 1e-6 + 700e-6 * np.arange(count)[:, None]).ravel()
                gy = np.append(np.tile([0, 0, 1 / 0.256 / 20e-6], count), 0)
                events.append(
                    pp.make_extended_trapezoid(
                        "y", amplitudes=gy, times=np.append(blip_s, 700e-6 * count), system=system
                    )
                )
            adc = pp.make_adc(175 * count if one_event else 155, dwell=4e-6, delay=0 if one_event else 40e-6)
            sequence.add_block(*events, adc)

    if navigators:
        read(2, 1, False)
    sequence.add_block(pp.make_trapezoid("y", area=-32 / 0.256, system=system))
    read(64, 1, True)
    return sequence


def scanned(sequence, images, split=None):
    """As Siemens' interpreter records it, with gradients 3 µs late."""
    events = [exact_samples(images, path[:, :2] * 0.256 / 64) for path in sampled_kspace(sequence, 3e-6)]
    parts = [
        part
        for event in events
        for part in (np.split(event, event.shape[1] // split, axis=1) if split else [event])
    ]
    return [Readout.from_array(part, set=n if split else 0) for n, part in enumerate(parts)]


@pytest.mark.parametrize("navigators", [False, True])
@pytest.mark.parametrize("one_event", [False, True])
def test_ramp_sampled_pulseq_epi(tmp_path, navigators, one_event):
    sequence = ramp_sampled(navigators, one_event)
    sequence.write(str(tmp_path / "epi.seq"))
    readouts = scanned(sequence, coil_images(), 350 if one_event else None)
    outcome = replay_file(
        write_hdf5(tmp_path / "raw.h5", siemens(header()), readouts), "--seq", tmp_path / "epi.seq"
    )
    assert outcome.error() < 0.02
    assert ("the navigators show their phase" in outcome.text) == navigators


def test_planned_epi_from_a_stock_interpreter(tmp_path):
    rows = [row for row in range(64) if row % 3 == 0 or 24 <= row < 40]
    sequence = build_sequence(Plan(lines=rows), Protocol(rows=64, columns=64), "epi")
    write_sequence(sequence, tmp_path / "epi.seq")
    raw = write_hdf5(
        tmp_path / "raw.h5", header_to_xml(siemens(header())), scanned(sequence, coil_images(coils=8))
    )
    assert replay_file(raw, "--seq", tmp_path / "epi.seq").error() < 0.03
    assert replay_file(raw, "--seq", tmp_path / "epi.seq", "--set", "correct_ghosts=no").error() > 0.1
