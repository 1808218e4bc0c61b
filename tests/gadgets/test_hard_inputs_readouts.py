"""Readouts, flags and noise as real scanners write them."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from tests.scans import (
    coil_images,
    exact_samples,
    header,
    kspace_of,
    lines,
    noise_readouts,
    phantom,
    reconstruct,
    replay_file,
    space,
    write_hdf5,
)

MIXING = np.array([[1, 0, 0, 0], [0.5j, 2, 0, 0], [0, 1, 4, 0], [0.3, 0, 2j, 8]]) * 1e-3


def reversed_lines(kspace, centre, convention, **fields):
    stored = kspace.shape[-1] - 1 - centre if convention == "stored" else centre
    return lines(kspace[..., ::-1], flags=flags.REVERSE, center_sample=stored, **fields)


@pytest.mark.parametrize("convention", ["stored", "flipped"])
def test_reversed_asymmetric_echo_matches_the_forward_ones(convention):
    partial = kspace_of()[..., 16:]
    echoes = [
        lines(partial, center_sample=16, contrast=0),
        reversed_lines(partial, 16, convention, contrast=1),
        lines(partial, center_sample=16, contrast=2),
    ]
    images = reconstruct(header(), [r for train in zip(*echoes, strict=True) for r in train]).images
    assert [image.head.contrast for image in images] == [0, 1, 2]
    for image in images:
        assert relative_error(image.data.squeeze(), phantom()) < 0.01


@pytest.mark.parametrize("convention", ["stored", "flipped"])
@pytest.mark.parametrize("width", [64, 65, 128])
def test_a_reversed_readout_gains_no_phase_ramp(convention, width):
    kspace = to_kspace(resize_centred(phantom()[None], (64, width)))
    readouts = lines(kspace) + reversed_lines(kspace, width // 2, convention, contrast=1)
    forward, backward = reconstruct(header(encoded=space(64, width)), readouts, output="complex").images
    for image in (forward, backward):
        np.testing.assert_allclose(image.data.squeeze(), phantom(), atol=1e-4)


def test_discarded_samples_are_ignored():
    padded = np.pad(kspace_of(), ((0, 0), (0, 0), (3, 5)), constant_values=1e3)
    readouts = lines(padded, discard_pre=3, discard_post=5, center_sample=35)
    assert reconstruct(header(), readouts).error() < 1e-5


def test_asymmetric_echo_with_oversampling():
    readouts = lines(kspace_of(grid=(64, 128))[..., 40:], center_sample=24)
    assert reconstruct(header(encoded=space(64, 128)), readouts).error() < 0.02


def whitened_truth(mixing):
    return 2**0.5 * np.linalg.norm(np.einsum("ab,byx->ayx", np.linalg.inv(mixing), coil_images()), axis=0)


@pytest.mark.parametrize("noise_dwell_us", [5.0, 20.0])
def test_whitening_is_scaled_for_dwell_time(noise_dwell_us):
    noise = noise_readouts(MIXING * np.sqrt(5 / noise_dwell_us), 64, sample_time_us=noise_dwell_us)
    outcome = reconstruct(header(), noise + lines(sample_time_us=5.0))
    np.testing.assert_allclose(outcome.pixels, whitened_truth(MIXING), rtol=0.04, atol=1)
    assert "64 noise" in outcome.text


def test_a_noise_scan_of_zeros_is_reported_and_not_used():
    outcome = reconstruct(header(), noise_readouts(0 * MIXING) + lines())
    assert outcome.error() < 1e-5
    assert "not whitening" in outcome.text


@pytest.mark.parametrize(
    "flag",
    [
        flags.HP_FEEDBACK,
        flags.RT_FEEDBACK,
        flags.NAVIGATOR,
        flags.DUMMY,
        flags.PHASE_CORRECTION,
        1 << 29,
        1 << 30,
    ],
)
def test_bright_non_imaging_lines_change_nothing(flag):
    intruder = lines(kspace_of() * 1e4, [32, 32], flags=flag | flags.LAST_IN_SLICE)
    outcome = reconstruct(header(), intruder + lines()[:40] + intruder + lines()[40:] + intruder)
    assert outcome.error() < 1e-5


def test_body_coil_lines_are_set_aside_and_counted():
    outcome = reconstruct(
        header(), lines(kspace_of(coils=2), range(8), flags=flags.SURFACE_COIL_CORRECTION) + lines()
    )
    assert outcome.error() < 1e-5
    assert "8 surface coil correction" in outcome.text


def test_a_channel_count_that_changes_within_a_frame_is_refused():
    with pytest.raises(KsteerError, match="channel counts"):
        reconstruct(header(), lines()[:32] + lines(kspace_of(coils=2))[32:])


def test_nan_samples_are_refused_with_their_line():
    readouts = lines()
    readouts[7].data[1, 3] = np.nan
    with pytest.raises(KsteerError, match=r"line 7.*NaN"):
        reconstruct(header(), readouts)


@pytest.mark.parametrize(("step", "coils", "limit"), [(2, 4, 0.02), (3, 8, 0.03)])
def test_embedded_calibration_under_both_flags(step, coils, limit):
    def flag(row):
        return 0 if not 24 <= row < 40 else flags.CALIBRATION if row % step else flags.CALIBRATION_AND_IMAGING

    rows = [row for row in range(64) if row % step == 0 or 24 <= row < 40]
    readouts = [
        r.replace(flags=flag(row)) for row, r in zip(rows, lines(kspace_of(coils=coils), rows), strict=True)
    ]
    assert reconstruct(header(), readouts).error() < limit


@pytest.mark.parametrize("mode", ["separate", ""])
def test_separate_calibration_of_another_contrast_serves_every_repetition(mode):
    made = header()
    made.encodings[0].calibration_mode = mode
    readouts = lines(kspace_of(7 * np.sqrt(phantom()), 8), range(20, 44), flags=flags.CALIBRATION)
    for repetition in range(2):
        readouts += lines(kspace_of(coils=8), range(0, 64, 2), repetition=repetition)
    images = reconstruct(made, readouts).images
    assert len(images) == 2
    assert max(relative_error(image.data.squeeze(), phantom()) for image in images) < 0.03


def noise_pair(noise_labels, image_labels):
    noise, imaging = header(), header()
    noise.measurement_id, noise.coil_labels = "scanner_7", list(noise_labels)
    imaging.measurement_id, imaging.coil_labels = "scanner_8", list(image_labels)
    imaging.noise_measurement_id = "7"
    return noise, imaging


def test_an_absent_noise_scan_warns_and_a_noise_only_scan_closes_cleanly(tmp_path):
    noise, imaging = noise_pair("ABCD", "ABCD")
    outcome = reconstruct(imaging, lines(), state_dir=tmp_path)
    assert outcome.error() < 1e-5
    assert "WARNING: the noise scan" in outcome.text
    outcome = replay_file(write_hdf5(tmp_path / "noise.h5", noise, noise_readouts(MIXING)))
    assert (outcome.status, outcome.images) == (0, [])


def test_a_remembered_noise_scan_follows_the_coil_labels(tmp_path):
    noise, imaging = noise_pair("ABCD", "DCBA")
    reconstruct(noise, noise_readouts(MIXING, 64), state_dir=tmp_path)
    outcome = reconstruct(imaging, lines(kspace_of()[::-1]), state_dir=tmp_path)
    np.testing.assert_allclose(outcome.pixels, whitened_truth(MIXING), rtol=0.04, atol=1)

    outcome = reconstruct(noise_pair("ABCD", "ABCE")[1], lines(), state_dir=tmp_path)
    assert outcome.error() < 1e-5
    assert "other coil labels" in outcome.text


def test_many_coils_are_compressed_without_loss():
    rows = [row for row in range(64) if row % 3 == 0 or 24 <= row < 40]
    outcome = reconstruct(header(), lines(kspace_of(coils=32), rows))
    assert "compressed 32 coils" in outcome.text
    assert outcome.error() < 0.03


def epi_scan(ramp_us, delay_samples, navigators=True):
    """A trapezoid sampled from end to end, late by the same time in both directions."""
    count, dwell_us = 128, 4.0
    total_us = count * dwell_us
    fine_us = np.linspace(-20, total_us + 20, 20001)
    gradient = np.clip(np.minimum(fine_us, total_us - fine_us) / (ramp_us or 1e-9), 0 if ramp_us else 1, 1)
    area = np.cumsum(gradient) * (fine_us[1] - fine_us[0])
    times_us = (np.arange(count) + (0.5 if ramp_us else 0) + delay_samples) * dwell_us
    kx = (np.interp(times_us, fine_us, area) - np.interp(total_us / 2, fine_us, area)) / (total_us - ramp_us)

    def readout(row, backward, flag=0):
        path = np.stack([-kx if backward else kx, np.full(count, (row - 32) / 64)], axis=1)
        samples = exact_samples(coil_images(), path) * np.exp(0.4j * backward * bool(delay_samples))
        return Readout.from_array(samples, kspace_encode_step_1=row, flags=flag | flags.REVERSE * backward)

    made = header(trajectory="epi", encoded=space(64, 128))
    made.encodings[0].trajectory_parameters = {
        "rampUpTime": ramp_us,
        "rampDownTime": ramp_us,
        "flatTopTime": int(total_us) - 2 * ramp_us,
        "acqDelayTime": 0,
        "dwellTime": dwell_us,
    }
    leading = [readout(32, index == 1, flags.PHASE_CORRECTION) for index in range(3 * navigators)]
    return made, leading + [readout(row, row % 2 == 1) for row in range(64)]


@pytest.mark.parametrize("ramp_us", [0, 100])
def test_epi_is_regridded_and_freed_of_ghosts(ramp_us):
    assert reconstruct(*epi_scan(ramp_us, 0.7)).error() < 0.02
    assert reconstruct(*epi_scan(ramp_us, 0.7), correct_ghosts=False).error() > 0.1
    fitted = reconstruct(*epi_scan(ramp_us, 0.7, navigators=False))
    assert fitted.error() < 0.02
    assert "from the image itself" in fitted.text


def test_epi_ramps_without_a_delay_need_no_navigators():
    assert reconstruct(*epi_scan(100, 0, navigators=False)).error() < 0.01
