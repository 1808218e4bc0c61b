"""When a frame is complete, and that its image leaves then."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from tests.scans import header, interleave, kspace_of, lines, phantom, reconstruct, replay_file, write_hdf5

SOME_ROWS = [row for row in range(64) if row % 2 or 24 <= row < 40]


def departures(made, readouts, **settings):
    """For each image, how many readouts had been taken when it left; None once the stream had ended."""
    taken = 0

    def feed():
        nonlocal taken
        for taken, readout in enumerate(readouts, 1):  # noqa: B007
            yield readout
        taken = None

    return [taken for _ in run_chain("direct", made, feed(), settings)]


def test_by_flag_by_counters_by_repetition_and_at_the_end():
    assert departures(header(), lines(rows=SOME_ROWS) + lines(rows=SOME_ROWS, repetition=1)) == [40, 80]
    assert departures(header(), lines(flagged=False) + lines(flagged=False, repetition=1)) == [64, 128]
    unflagged = [readout for t in range(2) for readout in lines(rows=SOME_ROWS, flagged=False, repetition=t)]
    assert departures(header(), unflagged) == [41, None]
    assert departures(header(), lines() + lines(repetition=1), frame_end="stream") == [None, None]


def test_a_flag_on_the_last_echo_alone_ends_all_echoes():
    echoes = [lines(rows=SOME_ROWS, contrast=echo, flagged=echo == 2) for echo in range(3)]
    assert departures(header(), interleave(*echoes)) == [120] * 3


@pytest.mark.parametrize("rows", [None, SOME_ROWS])
def test_interleaved_slices_without_flags(rows):
    readouts = []
    for t in range(3):
        slices = (
            lines(kspace_of() * (1 + t + 10 * s), rows, flagged=False, slice=s, repetition=t)
            for s in range(2)
        )
        readouts += interleave(*slices)
    images = reconstruct(header(), readouts).images
    assert [(image.head.repetition, image.head.slice) for image in images] == [
        (t, s) for t in range(3) for s in range(2)
    ]
    gains = [image.data.sum() / phantom().sum() for image in images]
    np.testing.assert_allclose(gains, [1, 11, 2, 12, 3, 13], rtol=0.03)


@pytest.mark.parametrize("inner", ["repetition", "phase", "set"])
def test_a_counter_may_be_the_inner_loop(inner):
    frames = [lines(kspace_of() * (1 + index), flagged=False, **{inner: index}) for index in range(3)]
    images = reconstruct(header(), interleave(*frames)).images
    np.testing.assert_allclose([image.data.max() / phantom().max() for image in images], [1, 2, 3], rtol=1e-4)


@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.parametrize("is_inner", [False, True])
@pytest.mark.parametrize("is_declared", [False, True])
def test_averages_give_one_image_of_their_mean(tmp_path, flagged, is_inner, is_declared):
    averages = [
        lines(kspace_of() * gain, flagged=flagged, average=index) for index, gain in enumerate((1, 2, 6))
    ]
    readouts = interleave(*averages) if is_inner else sum(averages, [])  # noqa: RUF017
    made = header(average=(0, 2)) if is_declared else header()
    outcome = replay_file(write_hdf5(tmp_path / "raw.h5", made, readouts))
    np.testing.assert_allclose(outcome.pixels, 3 * phantom(), atol=1e-4)


def test_undeclared_averages_in_a_live_stream_are_reported():
    outcome = reconstruct(header(), lines() + lines(average=1))
    assert len(outcome.images) == 2
    assert "more averages arrive than the header declares" in outcome.text


@pytest.mark.parametrize("flagged", [False, True])
def test_a_frame_of_one_readout_keeps_its_place(flagged):
    frames = [lines(rows=[32] if t == 1 else SOME_ROWS, flagged=flagged, repetition=t) for t in range(4)]
    images = reconstruct(header(), [readout for frame in frames for readout in frame], "direct").images
    assert [image.head.repetition for image in images] == [0, 1, 2, 3]


def test_flags_alone_may_delimit_frames():
    assert departures(header(), lines(rows=SOME_ROWS) + lines(rows=SOME_ROWS[::-1])) == [40, 80]


def test_lines_that_return_to_a_finished_frame_are_refused_with_the_remedy():
    frames = [lines(flagged=False, repetition=t) for t in range(2)]
    segmented = frames[0][:32] + frames[1][:32] + frames[0][32:] + frames[1][32:]
    with pytest.raises(KsteerError, match="frame_end=stream"):
        reconstruct(header(), segmented, "direct")
    for image in reconstruct(header(), segmented, frame_end="stream").images:
        assert relative_error(image.data.squeeze(), phantom()) < 1e-5


def test_a_flag_in_the_wrong_place_can_be_overruled():
    readouts = lines()
    readouts[20].head.flags = flags.LAST_IN_SLICE
    assert reconstruct(header(), readouts, frame_end="counters").error() < 1e-5


def test_readouts_without_line_counters_are_refused():
    with pytest.raises(KsteerError, match="--seq"):
        reconstruct(header(), [readout.replace(kspace_encode_step_1=0) for readout in lines()])


def test_a_deadline_cuts_iterations_and_says_so():
    (image,) = reconstruct(header(), lines(rows=SOME_ROWS), deadline_ms=1e-6).images
    assert "IterationsCut" in image.meta
