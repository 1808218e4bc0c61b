import numpy as np
import pytest

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_sequences.phantoms import shepp_logan
from tests.cartesian_scans import central, irregular, regular, scanned, zero_filled
from tests.scans import header, ksteer, lines, reconstruct, stored_images
from tests.support import public_data

PHANTOM = shepp_logan((64, 64))
KSPACE = scanned(PHANTOM, 4, 0.002)


def series(rows_by_frame, frames=None, chain="pocs", **settings):
    frames = [KSPACE] * len(rows_by_frame) if frames is None else frames
    readouts = [
        readout
        for repetition, (kspace, rows) in enumerate(zip(frames, rows_by_frame, strict=True))
        for readout in lines(kspace, rows, repetition=repetition)
    ]
    outcome = reconstruct(header(), readouts, chain, **settings)
    assert [image.head.repetition for image in outcome.images] == list(range(len(frames)))
    return outcome


def errors(outcome, truth=PHANTOM):
    return [relative_error(image.data, truth) for image in outcome.images]


def test_the_real_brain_file_is_better_than_barts(tmp_path):
    truth = zero_filled(np.load(public_data("data/arrays/cart_brain_t2_4ch.npz"))["kspace"])
    assert ksteer("replay", public_data("data/mrd/brain_4ch_r4.h5"), "-o", tmp_path / "out.h5").status == 0
    assert relative_error(stored_images(tmp_path / "out.h5")[0].data, truth) < 0.07


@pytest.mark.parametrize("chain", ["pocs", "default"])
@pytest.mark.parametrize("first", [regular(64, 2, 16), range(64)])
def test_later_frames_use_the_first_frames_calibration(chain, first):
    outcome = series([first, regular(64, 2), regular(64, 3, offset=1)], chain=chain)
    assert max(errors(outcome)) < 0.05
    assert "WARNING" not in outcome.text


def test_interleaved_frames_calibrate_each_other():
    assert max(errors(series([regular(64, 3, offset=frame % 3) for frame in range(5)]))) < 0.05


def test_a_second_echo_uses_the_first_echos_lines_and_another_slice_does_not():
    first = lines(KSPACE, regular(64, 2, 16))
    assert (
        max(errors(reconstruct(header(), first + lines(KSPACE, regular(64, 2), contrast=1), "pocs"))) < 0.03
    )
    with pytest.raises(KsteerError, match="without calibration lines"):
        reconstruct(header(), first + lines(KSPACE, regular(64, 2), slice=1), "pocs")


def test_separate_reference_lines():
    reference = lines(scanned(PHANTOM**0.5), central(64, 24), flagged=False, flags=flags.CALIBRATION)
    assert reconstruct(header(), reference + lines(KSPACE, regular(64, 3)), "default").error(PHANTOM) < 0.05


def test_a_series_without_calibration_is_refused():
    with pytest.raises(KsteerError, match="without calibration lines"):
        series([regular(64, 2)] * 3)


def test_a_warm_start_saves_iterations_and_leaves_no_trace_of_an_earlier_frame():
    spotted = PHANTOM.copy()
    spotted[40:43, 20:23] += 0.5
    frames = [scanned(image, 4, 0.002, seed) for seed, image in enumerate([spotted, spotted, PHANTOM])]
    warm, cold = (series([regular(64, 3, 16)] * 3, frames, warm_start=choice) for choice in (True, False))
    assert int(warm.images[1].meta["Iterations"][0]) < 0.7 * int(cold.images[1].meta["Iterations"][0])
    assert errors(warm, spotted)[1] < 1.1 * errors(cold, spotted)[1]
    assert np.abs(warm.images[2].data - cold.images[2].data).max() < 0.01


def test_a_change_of_phase_shows_in_the_complex_images():
    before, after = series([regular(64, 2, 16)] * 2, [KSPACE, KSPACE * np.exp(0.7j)], output="complex").images
    assert np.allclose(np.angle(after.data * before.data.conj())[0, 0][PHANTOM > 0.15], 0.7, atol=0.1)


@pytest.mark.parametrize("algorithm", ["accelerated", "published"])
def test_a_deadline_cuts_the_iterations_and_says_so(algorithm):
    late, timely = (
        series([regular(64, 2, 16)], algorithm=algorithm, deadline_ms=limit).images[0] for limit in (1e-3, 0)
    )
    assert late.meta["Iterations"] == ["1"]
    assert "IterationsCut" in late.meta and "IterationsCut" not in timely.meta


@pytest.mark.parametrize(
    ("chain", "settings"), [("wiener", {}), ("pocs", {"wiener_start": True, "iterations": 1})]
)
def test_a_full_first_repetition_is_the_reference(chain, settings):
    rows, frames = irregular(64, 20, 8), [scanned(PHANTOM**0.8, 1, 0.002), scanned(PHANTOM, 1, 0.002, 1)]
    with_reference = errors(series([range(64), rows], frames, chain, **settings))[1]
    assert with_reference < 0.7 * errors(series([rows], frames[1:], chain, **settings))[0]


@pytest.mark.parametrize(
    ("chain", "settings"), [("wiener", {}), ("pocs", {}), ("pocs", {"algorithm": "published"})]
)
def test_decay_follows_the_order_of_arrival(chain, settings):
    order = np.random.default_rng(0).permutation(64)
    kspace = KSPACE.copy()
    kspace[:, order] *= np.exp(-2 * np.arange(64) / 80)[:, None].astype(np.float32)
    assert (
        errors(series([order.tolist()], [kspace], chain, t2star_ms=80, echo_spacing_ms=2, **settings))[0]
        < 0.07
    )
    assert errors(series([order.tolist()], [kspace], chain, **settings))[0] > 0.2


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"quality_factor": 2}, "algorithm=published"),
        ({"algorithm": "published", "projections": "mse,x"}, "unknown"),
    ],
)
def test_settings_that_cannot_apply_are_refused(settings, text):
    with pytest.raises(KsteerError, match=text):
        series([range(64)], **settings)
