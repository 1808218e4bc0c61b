import numpy as np
import pytest

from benchmarks import dynamic_cases as cases
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice
from tests.cartesian_scans import scanned
from tests.scans import header, lines, reconstruct

SHAPE = (80, 48)
COIL_IMAGES = to_image(scanned(head_slice(SHAPE), 2))
CASE = cases.fmri_case(COIL_IMAGES, 0.05)


def run(frames, counters=None, limits=None, **settings):
    counters = counters or [{"repetition": number} for number in range(len(frames))]
    readouts = [
        r for frame, own in zip(frames, counters, strict=True) for r in lines(frame, CASE.lines, **own)
    ]
    return reconstruct(header(SHAPE, **(limits or {})), readouts, "fmri", **settings)


def likeness(outcome):
    return cases.correlation(outcome.images[-3].data, CASE.columns)


def test_each_frame_updates_a_signed_difference_a_correlation_and_the_activation():
    outcome = run(CASE.frames)
    differences, correlations, activations = (outcome.images[kind::3] for kind in range(3))
    assert len(differences) == len(CASE.frames)
    assert differences[0].head.image_series_index < correlations[0].head.image_series_index
    assert not differences[9].data.any() and differences[10].data.min() < 0
    assert cases.correlation(differences[10].data, CASE.columns) < likeness(outcome)
    assert likeness(outcome) > 0.8
    assert 0.8 < np.abs(correlations[-1].data).max() <= 1
    assert int(differences[-1].meta["ActivePixels"][0]) == np.count_nonzero(activations[-1].data) > 100
    assert "blocks of 10 frames" in outcome.text


def test_activation_is_found_where_it_is():
    spot = np.hypot(*(np.indices(SHAPE) - np.reshape((30, 17), (2, 1, 1)))) < 4
    frames = cases.fmri_case(COIL_IMAGES, 0).frames
    frames[np.arange(len(frames)) // 10 % 2 == 1] += to_kspace(0.2 * spot * COIL_IMAGES)
    for image in run(frames).images[-3::2]:
        assert spot.flat[image.data.argmax()]


def test_no_activation_is_reported_as_none():
    outcome = run(cases.fmri_case(COIL_IMAGES, 0).frames)
    assert outcome.images[-1].meta["ActivePixels"] == ["0"]
    assert not outcome.images[-1].data.any()


def test_two_declared_sets_are_the_states():
    order = [frame for rest in range(6) for frame in (rest, rest + 10)]
    counters = [{"repetition": frame % 10, "set": frame // 10} for frame in order]
    assert likeness(run(CASE.frames[order], counters, {"set": (0, 1)})) > 0.7


@pytest.mark.parametrize(
    "settings",
    [
        {"block_frames": 3, "delay_frames": 1},
        {"time_course": "0,0,0,0.1,0.9,1,1,0,0,0,1,1,1", "skip_frames": 1},
    ],
)
def test_other_designs(settings):
    assert likeness(run(CASE.frames[[0, 1, 2, 3, 10, 11, 12, 4, 5, 6, 13, 14, 15]], **settings)) > 0.7


def test_a_scan_of_one_state_is_reported():
    assert "WARNING: no line was acquired in both states" in run(CASE.frames[:4]).text


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"time_course": "0,one"}, "numbers joined by commas"),
        ({"time_course": "1,nan"}, "finite"),
        ({"time_course": "0,1", "block_frames": 2}, "only one of"),
    ],
)
def test_bad_designs_are_refused(settings, text):
    with pytest.raises(KsteerError, match=text):
        run(CASE.frames[:2], **settings)
