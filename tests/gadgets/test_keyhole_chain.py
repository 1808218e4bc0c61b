import numpy as np
import pytest

from benchmarks.dynamic_cases import CENTRAL_LINES, changed_pair, sharp_changes
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.local_field import Region
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice
from tests.cartesian_scans import mask_of, zero_filled
from tests.scans import header, lines, reconstruct, space

HEAD, CHANGE = head_slice((64, 64)), sharp_changes(on_grid=True)["discs"]
REFERENCE, FRAME = changed_pair(HEAD, CHANGE, 4, 0.001)
SERIES = lines(REFERENCE) + lines(FRAME, CENTRAL_LINES, repetition=1)


def last_error(outcome):
    return relative_error(outcome.images[-1].data, HEAD + CHANGE)


def test_keyhole_returns_the_reference_and_completes_each_slice_from_its_own():
    readouts = lines(2 * FRAME, slice=1) + SERIES + lines(2 * FRAME, CENTRAL_LINES, slice=1, repetition=1)
    other, first, second, other_again = (
        image.data[0, 0] for image in reconstruct(header(), readouts, "keyhole").images
    )
    assert np.allclose(first, zero_filled(REFERENCE), atol=1e-5)
    assert np.allclose(
        second, zero_filled(np.where(mask_of((64, 64), CENTRAL_LINES), FRAME, REFERENCE)), atol=1e-5
    )
    assert np.allclose(other_again, other, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, 0.5),
        ({"region": "23:42,18:46"}, 0.5),
        ({"region": "object"}, 0.8),
        ({"algorithm": "fixed-point"}, 0.9),
        ({"algorithm": "published"}, 0.95),
        ({"algorithm": "published", "first_image": "zero-padded", "tolerance": 1e-3}, 1.5),
    ],
)
def test_lfgp_against_keyhole(settings, limit):
    outcome = reconstruct(header(), SERIES, "lfgp", **settings)
    assert np.allclose(outcome.images[0].data, zero_filled(REFERENCE), atol=1e-5)
    assert last_error(outcome) < limit * last_error(reconstruct(header(), SERIES, "keyhole"))
    assert "WARNING" not in outcome.text


def test_regions_are_in_the_pixels_of_the_image_that_leaves():
    reference, frame = (to_kspace(resize_centred(to_image(k), (96, 64))) for k in (REFERENCE, FRAME))
    readouts = lines(reference) + lines(frame, range(38, 59), repetition=1)
    oversampled = header(encoded=space(96, 64))
    found = Region.parse(reconstruct(oversampled, readouts, "lfgp").images[1].meta["Region"][0])
    assert np.abs(np.subtract(found, Region.around(CHANGE != 0))).max() <= 4
    assert CHANGE[found.rows, found.columns].sum() == pytest.approx(CHANGE.sum())
    given = reconstruct(oversampled, readouts, "lfgp", region="23:42,18:46")
    assert "WARNING" not in given.text
    assert last_error(given) < 0.04


def test_a_contradicted_region_is_reported():
    assert (
        "WARNING: the data contradicts the region"
        in reconstruct(header(), SERIES, "lfgp", region="2:20,2:20").text
    )


def test_an_asymmetric_echo_is_accepted():
    readouts = [readout.replace(readout.data[:, 12:], center_sample=20) for readout in SERIES]
    assert last_error(reconstruct(header(), readouts, "lfgp")) < 0.8 * last_error(
        reconstruct(header(), readouts, "keyhole")
    )


def test_a_deadline_is_kept_and_noted():
    assert "IterationsCut" in reconstruct(header(), SERIES, "lfgp", deadline_ms=1e-3).images[1].meta


@pytest.mark.parametrize(
    ("readouts", "settings", "text"),
    [
        (SERIES[64:], {}, "fully sampled first repetition"),
        (SERIES, {"region": "10:80,0:64"}, "does not lie within"),
        (SERIES, {"region": "30:20,0:64"}, "Y0:Y1,X0:X1"),
        (SERIES, {"tolerance": 0.01}, "algorithm=published"),
    ],
)
def test_refusals_name_their_cause(readouts, settings, text):
    with pytest.raises(KsteerError, match=text):
        reconstruct(header(), readouts, "lfgp", **settings)
