import numpy as np
import pytest

from benchmarks.dynamic_cases import CENTRAL_LINES, changed_pair, sharp_changes
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.local_field import Region, keyhole, lfgp, published_lfgp
from ksteer_gadgets.algorithms.local_field.fit import region_fit
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import head_slice
from tests.cartesian_scans import irregular, mask_of, regular, scattered
from tests.support import assert_adjoint, random_complex

HEAD = head_slice((64, 64))
MASK = mask_of((64, 64), CENTRAL_LINES)
REGION = Region(23, 42, 18, 46)
DISCS = sharp_changes(on_grid=True)["discs"]
Y, X = np.indices((64, 64))

pytestmark = pytest.mark.filterwarnings("error")


def against_keyhole(change, method=lfgp, mask=MASK, coils=1, noise=0.0, **options):
    reference, kspace = changed_pair(HEAD, change, coils, noise)
    images = method(kspace, mask, reference, **options), keyhole(kspace, mask, reference)
    return np.divide(*(relative_error(image, HEAD + change) for image in images))


@pytest.mark.parametrize("change", sharp_changes(on_grid=True).values(), ids=sharp_changes(on_grid=True))
@pytest.mark.parametrize("region", [None, REGION])
@pytest.mark.parametrize(
    ("coils", "noise", "limit"), [(1, 0, 0.5), (4, 0, 0.5), (4, 0.005, 0.8), (1, 0.05, 1)]
)
def test_fahmys_case(change, region, coils, noise, limit):
    assert against_keyhole(change, coils=coils, noise=noise, region=region) < limit


@pytest.mark.parametrize("mask", [mask_of((64, 64), irregular(64, 14, 4)), scattered((64, 64), 0.15, 8)])
def test_any_sampling_will_do(mask):
    assert against_keyhole(DISCS, mask=mask, coils=2, noise=0.002) < 0.3


@pytest.mark.parametrize(
    "change", [0.5 * np.exp(-(np.hypot(Y - 20, X - 26) ** 2) / 9), 0.3 * HEAD, np.roll(HEAD, 1, 0) - HEAD]
)
@pytest.mark.parametrize("noise", [0, 0.005])
def test_changes_that_are_not_sharp_or_not_local_lose_nothing(change, noise):
    assert against_keyhole(change, noise=noise) < 1.05


def test_the_published_iteration_heads_for_the_fixed_point():
    reference, kspace = changed_pair(HEAD, DISCS)
    mask = mask_of((64, 64), irregular(64, 30, 8))
    limit = lfgp(kspace, mask, reference, REGION, sharpen=False)
    distances = [
        np.linalg.norm(published_lfgp(kspace, mask, reference, REGION, **stop) - limit)
        for stop in ({"start": "zero-padded", "iterations": 1}, {"iterations": 1}, {}, {"tolerance": 1e-5})
    ]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < 0.5 * distances[1]


def test_a_region_around_the_object_is_gerchberg_papoulis():
    reference, kspace = changed_pair(np.zeros((64, 64)), DISCS)
    support = np.zeros((64, 64), bool)
    support[REGION.rows, REGION.columns] = True
    image = to_image(kspace[0] * MASK)
    for _ in range(10):
        image = to_image(np.where(MASK, kspace[0], to_kspace(image * support)))
    assert np.allclose(published_lfgp(kspace, MASK, reference, REGION, start="zero-padded"), image, atol=1e-5)


@pytest.mark.parametrize(
    "region", [Region(25, 42, 18, 46), Region(30, 42, 18, 46), Region(23, 42, 32, 46), Region(2, 12, 2, 12)]
)
@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_wrong_region_is_reported_and_widened(region, noise):
    with pytest.warns(UserWarning, match="contradicts the region"):
        assert against_keyhole(DISCS, noise=noise, region=region) < 0.8


def test_regular_lines_cannot_place_the_region():
    with pytest.warns(UserWarning, match="set the region"):
        against_keyhole(DISCS, mask=mask_of((64, 64), regular(64, 3)))
    assert against_keyhole(DISCS, mask=mask_of((64, 64), regular(64, 2)), region=REGION) < 0.05


@pytest.mark.parametrize("region", [None, REGION])
def test_no_change_gives_keyhole(region):
    assert against_keyhole(0 * HEAD, noise=0.01, region=region) == pytest.approx(1, abs=0.02)
    reference, kspace = changed_pair(HEAD, 0 * HEAD, 2)
    assert relative_error(lfgp(kspace, MASK, reference, region), HEAD) < 1e-5
    assert not lfgp(0 * kspace, MASK, 0 * reference, region).any()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_any_scale_gives_the_same_image(scale):
    reference, kspace = changed_pair(HEAD, DISCS, 2, 0.005)
    scaled = lfgp(kspace * np.float32(scale), MASK, reference * np.float32(scale))
    assert np.allclose(np.abs(scaled) / scale, np.abs(lfgp(kspace, MASK, reference)), atol=5e-3)


def test_both_fits_solve_one_problem():
    mask, region = mask_of((15, 12), [2, 6, 7, 8, 11]), Region(3, 10, 1, 9)
    for used in (mask, mask & (np.arange(12) > 2)):
        change, start = random_complex((2, 15, 12)) * used, random_complex((2, 7, 8), 1)
        fit = region_fit(Measurement.on_grid(change, used).knowing(0.1), region)
        assert_adjoint(fit.forward, fit.adjoint, start.shape)
        solution = start + fit.fixed_point(0.3) - fit.resolved(start, 0.3)
        before, after = (
            to_image(fit.unexplained(x))[:, region.rows, region.columns] for x in (start, solution)
        )
        assert np.linalg.norm(after - 0.3 * (solution - start)) < 0.02 * np.linalg.norm(before)


def test_region_text_round_trips_or_is_refused():
    rng = np.random.default_rng(0)
    assert Region.parse(" 3:9, 0:12") == (3, 9, 0, 12)
    refused = 0
    for _ in range(500):
        text = list(str(Region(*rng.integers(0, 300, 4))))
        text[rng.integers(len(text))] = rng.choice(list("0123456789:,- x."))
        try:
            region = Region.parse("".join(text))
        except KsteerError:
            refused += 1
        else:
            assert Region.parse(str(region)) == region
            assert 0 <= region.y0 < region.y1 and 0 <= region.x0 < region.x1
    assert 100 < refused < 490
