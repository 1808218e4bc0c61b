"""The chain `supervised`: shots, repeats, aligned averages and the stop at a target SNR."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.fixed_scans import AT_REST, FixedScan, supervise, supervised
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Limit
from ksteer_gadgets.planning.verdict import GO_ON, REPEAT, STOP
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.sources import white_noise
from tests.scans import along, coil_images, header, kspace_of, lines, phantom, reconstruct, spokes
from tests.support import public_data

SHAPE = (63, 56)


@cache
def anatomy():
    return resize_centred(head_slice((56, 50)), SHAPE) * smooth_phase(SHAPE)


def fixed(coils=1, slices=1, snr=20, scale=1.0, **options):
    """Eight shots an average, the last of them short."""
    levels = np.sin(np.linspace(0, np.pi, slices + 2)[1:-1]) if options.get("is_volume") else np.ones(slices)
    return FixedScan(
        scale * levels[:, None, None] * anatomy(), coil_sensitivities(coils, SHAPE), snr, **options
    )


def burst_in(*shots, kind="noise"):
    def disturb(shot, noise):
        if shot in shots and kind == "noise":
            noise *= 8
        elif shot in shots and kind == "tone":
            noise += 6 * np.exp(1j * (0.7 * np.arange(noise.shape[2]) + np.arange(len(noise))[:, None, None]))
        elif shot in shots:
            noise[2, :, 11] += 400

    return disturb


def error(done, scan):
    return relative_error(np.squeeze([image.data for image in done.images]), scan.truth.squeeze())


def recorded(scan, **fields):
    played = [scan.play(train, shot) for shot, train in enumerate(scan.trains())]
    return [*scan.noise_scan(), *(readout.replace(**fields) for shot in played for readout in shot)]


@pytest.mark.parametrize("marks", ["flag", "running", "cycling", "stamps"])
def test_each_shot_of_interleaved_slices_gets_one_verdict(marks):
    done = supervised(fixed(slices=2, averages=2, marks=marks, disturb=burst_in(5)), repeat_spoiled=True)
    assert [verdict.judged for verdict in done.order.verdicts] == list(range(1, 34))
    assert [verdict.action for verdict in done.order.verdicts if verdict.action != GO_ON] == [REPEAT, STOP]
    assert done.repeated == [5] and not done.warnings
    assert [image.meta["RepeatedReadouts"] for image in done.images] == [["0"], ["8"]]


@pytest.mark.parametrize("marks", ["running", "cycling"])
def test_navigators_go_with_the_shot_that_they_begin(marks):
    scan = fixed(marks=marks, disturb=burst_in(1, 7))
    trains, centre = scan.trains(), scan.trains()[0]._replace(lines=np.array([(0, SHAPE[0] // 2)]))

    def play(index, shot):
        navigator = scan.play(centre, 100 + shot)[0].replace(flags=flags.NAVIGATOR, segment=index)
        return [navigator, *scan.play(trains[index], shot)]

    done = supervise(scan.header, scan.noise_scan(), len(trains), play, repeat_spoiled=True)
    assert done.repeated == [1, 7] and len(done.order.verdicts) == 10 and not done.warnings


@pytest.mark.parametrize(
    ("options", "region"),
    [
        ({"coils": 1, "snr": 3, "scale": 1e-9}, "auto"),
        ({"coils": 16, "snr": 3, "has_noise_scan": False, "scale": 1e9}, "auto"),
        ({"coils": 4, "snr": 6, "oversampling": 2}, "20:44,16:40"),
        ({"coils": 1, "snr": 4, "slices": 6, "is_volume": True, "train_length": 42}, "2:4,20:44,16:40"),
    ],
)
def test_averaging_stops_at_the_target(options, region):
    scan, box = fixed(averages=7, **options), np.s_[:, 20:44, 16:40]
    truth = scan.truth[2:4] if scan.is_volume else scan.truth
    single = scan.snr if region == "auto" else truth[box].mean() * 2**0.5 / scan.noise_std
    done = supervised(scan, target_snr=single * 3.5**0.5, region=region)
    # A verdict comes a shot late.
    assert (
        len(done.order.played) == 4 * len(scan.trains()) // 7 + 1 and done.order.verdicts[-1].action == STOP
    )
    assert done.snr == pytest.approx(2 * single, rel=0.1) == done.order.verdicts[-1].snr
    assert "Incomplete" not in done.images[0].meta and not done.warnings


def test_the_header_is_the_ceiling_and_a_missed_target_is_said():
    done = supervised(fixed(snr=5, averages=2), target_snr=50)
    assert (
        done.order.verdicts[-1].action == STOP
        and "not met: the averages ended at an SNR of 7" in done.warnings[0]
    )
    done = supervised(fixed(has_noise_scan=False), target_snr=5)
    assert "EstimatedSnr" not in done.images[0].meta and "SNR is unknown" in done.warnings[0]


@pytest.mark.parametrize("kind", ["noise", "tone", "spike"])
def test_interference_is_repeated_or_else_named_or_averaged_away(kind):
    scan = fixed(snr=10, disturb=burst_in(0, 7, kind=kind))
    done, clean = supervised(scan, repeat_spoiled=True), error(supervised(fixed(snr=10)), scan)
    assert done.repeated == [0, 7] and error(done, scan) < 1.05 * clean and not done.warnings
    done = supervised(scan)
    assert not done.repeated and "spoiled the shots 0, 7" in done.warnings[0]
    assert error(supervised(replace(scan, averages=2)), scan) < 0.85 * clean


def test_a_sequence_may_leave_its_repeats_to_the_end_and_they_are_limited():
    scan = fixed(disturb=burst_in(2, 8, 9))
    trains, verdicts = scan.trains(), []
    played = [*range(8), 2, 2]
    readouts = [r for shot, index in enumerate(played) for r in scan.play(trains[index], shot)]
    own = Scan(scan.header, publish_plan=verdicts.append)
    list(run_chain("supervised", scan.header, readouts, {"repeat_spoiled": True}, own))
    assert [(v.judged, v.shot) for v in verdicts if v.action == REPEAT] == [(3, 2), (8, 2), (9, 8)]
    assert verdicts[-1].action == STOP and "spoiled the shots 9," in own.warnings[0]


@pytest.mark.parametrize(
    "options", [{}, {"coils": 4, "acceleration": 2}, {"slices": 6, "is_volume": True, "train_length": 63}]
)
def test_averages_are_aligned_for_drift_and_motion(options):
    still = fixed(averages=3, **options)
    scan = fixed(averages=3, pose=lambda time, n: (1.6 * n, -0.7 * n, 2.0 * n, 1.2 * n), **options)
    done, plain = supervised(scan, repeat_spoiled=True), supervised(scan, correct_motion=False)
    assert error(done, scan) < 1.25 * error(supervised(still), scan) < 0.6 * error(plain, scan)
    assert float(done.images[0].meta["MotionMm"][0]) == pytest.approx(7 + 3.5, abs=0.5)
    assert not (done.repeated or done.warnings) and "differ" in " ".join(plain.warnings)


@pytest.mark.parametrize(
    ("coils", "averages", "shot", "repeated"), [(1, 3, 11, [11]), (1, 2, 3, [11, 3]), (4, 1, 3, [3])]
)
def test_a_nod_within_a_shot_is_repeated(coils, averages, shot, repeated):
    scan = fixed(
        coils, snr=40, averages=averages, pose=lambda t, _: (2, 2, 3, 0) if 0.3 < t - shot < 0.8 else AT_REST
    )
    done = supervised(scan, repeat_spoiled=True)
    assert done.repeated == repeated and not done.warnings
    assert error(done, scan) < 1.05 * error(supervised(fixed(coils, snr=40, averages=averages)), scan)


def test_an_average_in_which_the_subject_moved_is_left_out():
    scan = fixed(snr=40, averages=4, pose=lambda time, _: (2, 2, 3, 0) if time >= 12 else AT_REST)
    done = supervised(scan)
    assert done.warnings == ["the averages 1 disagree with the others, and are left out"]
    assert done.snr == pytest.approx(40 * 3**0.5, rel=0.1) and error(done, scan) < 0.03


def test_still_scans_repeat_nothing():
    for seed in range(12):
        options = {"snr": (3, 30, 3000)[seed % 3], "is_linear": seed % 2, "averages": 1 + seed // 6}
        volume = {"slices": 4, "is_volume": True, "train_length": 4} if seed == 5 else {}
        assert not supervised(
            fixed(1 + seed % 4 // 3 * 3, seed=seed, **options, **volume), repeat_spoiled=True
        ).repeated


def test_noise_that_came_after_the_noise_scan_counts():
    def disturb(shot, noise):
        noise += (
            3 * white_noise(np.random.default_rng(shot), (len(noise), 1, 1), 1) * np.exp(2j * np.arange(56))
        )
        noise *= 2

    done = supervised(fixed(averages=2, disturb=disturb))
    assert done.snr < 1.1 * 20 * 2**0.5 / 2
    assert (
        "bands of interference" in done.warnings[0]
        and "times the noise of the noise scan" in done.warnings[1]
    )


@pytest.mark.parametrize("name", ["open", "interference"])
def test_real_low_field_averages_agree_with_their_air(name):
    kspace = np.load(public_data(f"data/arrays/lowfield_flair_2avg_{name}.npz"))["kspace"][:, 2]
    readouts = [readout for n in (0, 1) for readout in lines(kspace[n], average=n)]
    outcome = reconstruct(
        header(kspace.shape[-2:], average=(0, 1)), readouts, "supervised", region="45:95,40:78"
    )
    mean = np.square(np.abs(to_image(kspace[:, 0].mean(axis=0))))
    air = np.mean([mean[45:95, :12], mean[45:95, -12:]])
    assert float(outcome.images[0].meta["EstimatedSnr"][0]) == pytest.approx(
        np.sqrt(2 * (mean[45:95, 40:78].mean() / air - 1)), rel=0.1
    )
    assert ("bands of interference" in outcome.text) == (name == "interference")


def test_a_frame_ends_only_with_its_repetition_and_one_average_is_as_in_default():
    scan = fixed(4, acceleration=2)
    scan.header.encodings[0].limits["repetition"] = Limit(0, 1)
    first, second = (recorded(scan, repetition=n) for n in (0, 1))
    first[-1].head.flags |= flags.LAST_IN_SLICE
    readouts = first + second[len(scan.noise_scan()) :]
    ours, usual = (reconstruct(scan.header, readouts, chain) for chain in ("supervised", "default"))
    assert len(ours.images) == 2
    np.testing.assert_array_equal(ours.images[1].data, usual.images[1].data)
    with pytest.raises(KsteerError, match="repetitions of this scan are interleaved"):
        reconstruct(
            scan.header, [r for pair in zip(first[32:], second[32:], strict=True) for r in pair], "supervised"
        )


def test_averages_as_the_inner_loop_do_not_stop_before_k_space_is_complete():
    scan = fixed(snr=10, averages=3)
    trains = sorted(scan.trains(), key=lambda train: train.number % 8)
    done = supervise(
        scan.header, scan.noise_scan(), 24, lambda n, shot: scan.play(trains[n], shot), target_snr=2
    )
    assert len(done.order.played) == 24 and done.snr == pytest.approx(10 * 3**0.5, rel=0.1)


def test_spokes_are_averaged_too():
    trajectory, rng = spokes(np.arange(100) * np.pi / 100), np.random.default_rng(0)
    clean = along(trajectory, coil_images(coils=1))
    readouts = [
        r.replace(r.data + white_noise(rng, r.data.shape, 0.2), average=n, segment=10 * n + i // 10)
        for n in range(4)
        for i, r in enumerate(clean)
    ]
    made = header(trajectory="radial", average=(0, 3))
    noisy, exact = (
        reconstruct(made, each, "supervised", output="complex").images[0] for each in (readouts, clean)
    )
    tissue = phantom() > 0.2
    true_snr = (
        np.abs(exact.data[0, 0][tissue]).mean()
        / (np.abs(noisy.data) - np.abs(exact.data))[0, 0][tissue].std()
    )
    assert float(noisy.meta["EstimatedSnr"][0]) == pytest.approx(true_snr, rel=0.1)


def test_a_sharp_echo_is_no_spike():
    scan = FixedScan(np.ones((1, *SHAPE)), coil_sensitivities(1, SHAPE), snr=10)
    assert not supervised(scan, repeat_spoiled=True).repeated


def test_averages_whose_phase_varies_across_the_image_are_added_as_magnitudes():
    y = np.linspace(-1, 1, 64)[:, None]
    kspaces = [kspace_of(phantom() * np.exp(1j * slope * y)) for slope in (0, 3, 0.2, -3)]
    readouts = [readout for n, kspace in enumerate(kspaces) for readout in lines(kspace, average=n)]
    outcome = reconstruct(header(average=(0, 3)), readouts, "supervised")
    assert outcome.error() < 0.01 and "as magnitude images" in outcome.text


@pytest.mark.parametrize("kind", ["embedded", "embedded once", "separate"])
def test_reference_lines_serve_every_average(kind):
    scan = fixed(4, snr=10, averages=4, acceleration=2, marks="cycling")
    trains, scout = scan.trains(), []
    if kind == "separate":
        centre = trains[0]._replace(lines=np.array([(0, row) for row in range(20, 44)]))
        scout = [readout.replace(flags=flags.CALIBRATION, segment=0) for readout in scan.play(centre, 99)]

    def play(index, shot):
        for readout in scan.play(trains[index], shot):
            if readout.head.idx.kspace_encode_step_1 % 2 == 0:
                yield readout
            elif kind == "embedded" or (kind == "embedded once" and not readout.head.idx.average):
                yield readout.replace(flags=flags.CALIBRATION)

    done = supervise(
        scan.header, scan.noise_scan() + scout, len(trains), play, target_snr=11 if scout else 12.5
    )
    assert next(verdict.judged for verdict in done.order.verdicts if verdict.action == STOP) == 3 * 6
    whole = [readout for index in range(3 * 6) for readout in play(index, index)]
    usual = reconstruct(scan.header, scan.noise_scan() + scout + whole, "default")
    assert error(done, scan) < 1.05 * error(usual, scan) and not done.warnings


def test_large_slices_are_reviewed_over_the_shots_that_follow(monkeypatch):
    monkeypatch.setattr("ksteer_gadgets.loop.supervisor._PROMPT_BYTES", 0)
    done = supervised(fixed(slices=3, snr=5, averages=4), target_snr=6.5)
    stop = next(verdict.judged for verdict in done.order.verdicts if verdict.action == STOP)
    assert 2 * 24 < stop <= 2 * 24 + 3 * 3 and done.snr == pytest.approx(5 * 2**0.5, rel=0.1)
