"""The focuss and stcr chains, from readouts to images."""

import tracemalloc

import numpy as np
import pytest

from benchmarks.stcr_quality import random_lines
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.trajectories.gradient_delay import GradientDelay
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import Image, Readout
from tests import trajectories
from tests.scans import along, coil_images, header, kspace_of, lines, phantom, reconstruct
from tests.support import public_data

RADIAL = header(trajectory="radial")


def frame_truth(index):
    return phantom() * (1 + 0.8 * np.sin(index) * (np.indices(phantom().shape)[1] < 30))


def cartesian_series(count, counter="repetition", **fields):
    masks = random_lines((count, *phantom().shape), 2.5)
    for index, mask in enumerate(masks):
        yield from lines(
            kspace_of(frame_truth(index), 1), np.flatnonzero(mask[:, 0]), **{counter: index}, **fields
        )


def radial_series(count):
    for index in range(count):
        yield from along(
            trajectories.golden(16, 128, 16 * index), coil_images(frame_truth(index)), repetition=index
        )


def errors(images, counter="repetition"):
    return [relative_error(image.data, frame_truth(getattr(image.head, counter))) for image in images]


def public_scan(name):
    xml, *messages = read_messages(public_data(f"data/mrd/{name}"))
    return parse_header(xml.xml), [message for message in messages if isinstance(message, Readout)]


def picture(scan_header, readouts, chain, **settings):
    (image,) = reconstruct(scan_header, readouts, chain, **settings).images
    return image.data.squeeze()


@pytest.mark.parametrize("step", [8, 4])
def test_few_spokes_of_the_real_phantom_come_closer_than_gridding_and_cg(step):
    scan_header, readouts = public_scan("phantom_radial_4ch_256spokes.h5")
    full, few = picture(scan_header, readouts, "direct"), readouts[::step]
    baselines = picture(scan_header, few, "direct"), picture(scan_header, few, "focuss", variant="cg")
    error = relative_error(picture(scan_header, few, "focuss"), full)
    assert error < 0.6 * min(relative_error(image, full) for image in baselines)


def test_the_streaks_around_the_real_heart_are_largely_gone():
    scan = public_scan("heart_radial_12ch_25spokes.h5")
    images = [picture(*scan, chain) for chain in ("direct", "focuss")]
    # Air below the chest, against the heart itself.
    gridding, focuss = (
        np.linalg.norm(image[185:]) / np.linalg.norm(image[120:155, 110:150]) for image in images
    )
    assert focuss < 0.3 * gridding


@pytest.mark.parametrize("settings", [{}, {"warm_start": False}, {"variant": "temporal", "window": 4}])
def test_focuss_returns_each_frame_of_a_rotating_series(settings):
    images = reconstruct(RADIAL, radial_series(7), "focuss", **settings).images
    assert [image.head.repetition for image in images] == list(range(7))
    assert max(errors(images)) < 0.06


@pytest.mark.parametrize("chain", ["focuss", "stcr"])
def test_late_frames_say_that_they_were_cut(chain):
    for deadline_ms, cut in ((1e-3, True), (0, False)):
        images = reconstruct(RADIAL, radial_series(2), chain, deadline_ms=deadline_ms).images
        assert ["IterationsCut" in image.meta for image in images] == [cut, cut]


def test_a_gradient_delay_is_corrected_reported_and_can_be_left():
    nominal = trajectories.radial(24, 128)
    readouts = along(GradientDelay(1.2, 0.7, 0).correct(None, nominal)[1], stored=nominal)
    corrected = reconstruct(RADIAL, readouts, "focuss")
    left = reconstruct(RADIAL, readouts, "focuss", correct_gradient_delay=False)
    assert "delay of +1.20 samples in x and +0.70 in y" in corrected.text and "delay" not in left.text
    assert corrected.error() < min(0.03, 0.25 * left.error())


@pytest.mark.parametrize("counter", ["repetition", "phase", "set", "contrast"])
def test_stcr_joins_frames_over_any_counter(counter):
    together = reconstruct(header(), cartesian_series(8, counter), "stcr")
    apart = reconstruct(header(), cartesian_series(8, counter), "stcr", window=1)
    assert [getattr(image.head, counter) for image in together.images] == list(range(8))
    assert np.mean(errors(together.images, counter)) < 0.8 * np.mean(errors(apart.images, counter))
    assert "held-out samples favour" in together.text


def test_stcr_keeps_slices_apart():
    readouts = [*cartesian_series(4), *(r.replace(2 * r.data, slice=1) for r in cartesian_series(4))]
    readouts.sort(key=lambda readout: readout.head.idx.repetition)
    images = reconstruct(header(), readouts, "stcr").images
    first, second = (np.array([image.data for image in images if image.head.slice == s]) for s in (0, 1))
    np.testing.assert_allclose(second, 2 * first, atol=1e-3 * first.max())


@pytest.mark.parametrize("window", [2, 3, 8])
def test_stcr_returns_every_frame_once_and_within_a_window(window):
    sent = []

    def readouts():
        for readout in cartesian_series(19):
            sent.append(readout.head.idx.repetition)
            yield readout

    images, lags = [], []
    for message in run_chain("stcr", header(), readouts(), {"window": window}):
        if isinstance(message, Image):
            images.append(message)
            lags.append(sent[-1] - message.head.repetition)
    assert [image.head.repetition for image in images] == list(range(19))
    assert max(lags) <= window
    assert max(errors(images)) < 0.08


def test_stcr_needs_no_more_memory_for_a_longer_series():
    def peak_bytes(count):
        tracemalloc.start()
        for _ in run_chain("stcr", header(), cartesian_series(count), {"window": 8, "iterations": 2}):
            pass
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(8)
    assert peak_bytes(80) < 1.3 * peak_bytes(16)


def test_stcr_follows_a_training_file_through_its_windows(tmp_path):
    np.save(tmp_path / "training.npy", [frame_truth(index) for index in range(12)])
    settings = {"orders": "training", "window": 5}
    images = reconstruct(
        header(), cartesian_series(12), "stcr", training=str(tmp_path / "training.npy"), **settings
    ).images
    assert max(errors(images)) < 0.03
    assert {image.meta["Orders"][0] for image in images} == {"training"}
    with pytest.raises(KsteerError, match="needs the setting training"):
        reconstruct(header(), cartesian_series(2), "stcr", **settings)
    with pytest.raises(KsteerError, match="cannot read the training images"):
        reconstruct(header(), cartesian_series(2), "stcr", training=str(tmp_path / "absent.npy"))


def test_stcr_draws_the_l_curve_and_never_overwrites(tmp_path):
    settings = {"l_curve": True, "l_curve_plot": str(tmp_path / "curve.png")}
    outcome = reconstruct(header(), cartesian_series(4), "stcr", **settings)
    assert "corner is at strength=" in outcome.text
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(KsteerError, match="exists already"):
        reconstruct(header(), cartesian_series(4), "stcr", **settings)
