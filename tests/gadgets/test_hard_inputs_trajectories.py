"""Trajectories in every unit and layout, volumes, and what `default` picks or refuses."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header import Space
from tests.scans import along, coil_images, header, kspace_of, lines, phantom, reconstruct, space, spokes

FULL = spokes(np.pi * np.arange(101) / 101)
FOV_256_MM = Space((1, 64, 64), (5, 256, 256))
GOLDEN_RAD = np.pi * (np.sqrt(5) - 1) / 2


def radial_header(**options):
    return header(trajectory="radial", encoded=FOV_256_MM, recon=FOV_256_MM, **options)


@pytest.mark.parametrize(
    ("scale", "units"),
    [
        (1, "cycles_per_pixel"),
        (1.00004, "cycles_per_pixel"),
        (2 * np.pi, "radians_per_pixel"),
        (64, "cycles_per_fov"),
        (250, "per_metre"),
        (500 * np.pi, "radians_per_metre"),
        (2, "normalised"),
    ],
)
def test_units_are_detected_reported_and_overridable(scale, units):
    readouts = along(FULL, stored=FULL * scale)
    guessed, declared = (
        reconstruct(radial_header(), readouts),
        reconstruct(radial_header(), readouts, trajectory_units=units),
    )
    assert f"trajectory_units={units}" in guessed.text
    assert "trajectory_units" not in declared.text
    np.testing.assert_array_equal(guessed.pixels, declared.pixels)
    assert guessed.error() < 0.02


def test_units_that_fit_nothing_are_refused():
    with pytest.raises(KsteerError, match="set trajectory_units"):
        reconstruct(radial_header(), along(FULL, stored=FULL * 20))
    with pytest.raises(KsteerError, match="times the edge"):
        reconstruct(radial_header(), along(FULL, stored=FULL * 64), trajectory_units="cycles_per_pixel")


@pytest.mark.parametrize("weight", [0, 1])
def test_a_third_column_of_weights_or_zeros(weight):
    stored = np.dstack([FULL, weight * np.linalg.norm(FULL, axis=-1)])
    assert reconstruct(radial_header(), along(FULL, stored=stored)).error() < 0.02


@pytest.mark.parametrize(
    ("kind", "step_rad"),
    [
        ("radial", np.pi / 101),
        ("radial", 2 * np.pi / 101),
        ("radial", GOLDEN_RAD),
        ("goldenangle", GOLDEN_RAD),
    ],
)
def test_spokes_without_a_trajectory(kind, step_rad):
    readouts = along(spokes(step_rad * np.arange(101)), stored=np.empty((101, 0, 0)))
    outcome = reconstruct(header(trajectory=kind, step_1=(0, 100)), readouts)
    assert outcome.error() < 0.03
    assert f"{np.degrees(step_rad):.4f} degrees" in outcome.text


@pytest.mark.parametrize("continues", [False, True])
def test_golden_angles_may_restart_or_continue_in_each_frame(continues):
    readouts = []
    for frame in range(3):
        angles_rad = GOLDEN_RAD * (np.arange(90) + 90 * frame * continues)
        readouts += along(spokes(angles_rad), stored=np.empty((90, 0, 0)), repetition=frame)
    images = reconstruct(header(trajectory="goldenangle"), readouts).images
    assert [relative_error(image.data.squeeze(), phantom()) < 0.05 for image in images] == [True] * 3


@pytest.mark.parametrize("encoded", [space(128, 128), space(64, 128), Space((1, 101, 128), (5, 64, 128))])
def test_radial_headers_with_oversampling_or_a_spoke_count(encoded):
    assert reconstruct(header(trajectory="radial", encoded=encoded), along(FULL)).error() < 0.02


def test_spokes_under_a_cartesian_header_go_by_their_trajectory():
    assert reconstruct(header(), along(FULL)).error() < 0.02


def spiral(arms, turns):
    progress = np.linspace(0, 1, 900)
    path = 0.5 * progress * np.exp(2j * np.pi * (turns * progress + np.arange(arms)[:, None] / arms))
    return np.stack([path.real, path.imag], axis=-1)


@pytest.mark.parametrize(
    ("kind", "trajectory", "method", "limit"),
    [
        ("radial", spokes(np.pi * np.arange(21) / 21), "focuss", 0.05),
        ("spiral", spiral(8, 4.5), "direct", 0.05),
        ("spiral", spiral(4, 4.5), "focuss", 0.05),
    ],
)
def test_default_picks_by_coverage(kind, trajectory, method, limit):
    outcome = reconstruct(header(trajectory=kind), along(trajectory))
    assert f"default picks {method}" in outcome.text
    assert outcome.error() < limit


def test_a_spiral_without_a_trajectory_is_refused_by_name():
    with pytest.raises(KsteerError, match="spiral readouts carry no trajectory"):
        reconstruct(header(trajectory="spiral"), lines())


def test_a_chain_refuses_data_of_the_other_kind():
    with pytest.raises(KsteerError, match="non-Cartesian"):
        reconstruct(radial_header(), along(FULL), "pocs")


def volume(depth=8, shape=(32, 32)):
    z = np.arange(depth)[:, None, None]
    return np.stack([np.roll(phantom(shape), plane // 3, 1) for plane in range(depth)]) * (
        1 + np.sin(np.pi * z / depth)
    )


def test_a_stack_of_stars():
    truth, star = volume(), spokes(np.pi * np.arange(51) / 51, 64)
    encoded = to_kspace(np.stack([coil_images(plane) for plane in truth]), (0,))
    readouts = [
        readout.replace(flags=0)
        for partition in range(8)
        for readout in along(
            star,
            encoded[partition],
            np.dstack([star, np.full((51, 64), partition / 8 - 0.5)]),
            kspace_encode_step_2=partition,
        )
    ]
    made = header(trajectory="radial", encoded=space(32, 32, 8), recon=space(32, 32, 8))
    assert reconstruct(made, readouts).error(truth) < 0.03


@pytest.mark.parametrize(
    ("is_sampled", "limit"),
    [
        (lambda z, y: True, 1e-5),
        (lambda z, y: y % 2 == 0 or abs(y - 16) < 7, 0.03),
        (lambda z, y: (y + z) % 2 == 0 or (abs(y - 16) < 7 and abs(z - 8) < 5), 0.05),
        (lambda z, y: z >= 4, 0.03),
    ],
    ids=["full", "along y", "along y and z", "partial Fourier in z"],
)
def test_3d_cartesian_with_slice_oversampling_and_a_flag_on_every_partition(is_sampled, limit):
    truth = volume(12)
    encoded = to_kspace(
        resize_centred(np.stack([coil_images(plane, 6) for plane in truth], 1), (16, 32, 32)), (1, 2, 3)
    )
    readouts = []
    for z in range(16):
        if rows := [y for y in range(32) if is_sampled(z, y)]:
            readouts += lines(encoded[:, z], rows, kspace_encode_step_2=z)
    outcome = reconstruct(header(encoded=space(32, 32, 16), recon=space(32, 32, 12)), readouts)
    assert outcome.error(truth) < limit
    assert outcome.images[0].head.field_of_view[:] == [32, 32, 60]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("kind", ["full", "lines", "spokes"])
def test_default_holds_at_any_data_scale(kind, scale):
    if kind == "spokes":
        made, readouts = radial_header(), along(spokes(np.pi * np.arange(21) / 21), coil_images() * scale)
    else:
        rows = [row for row in range(64) if kind == "full" or row % 2 or abs(row - 32) < 8]
        made, readouts = header(), lines(kspace_of() * scale, rows)
    outcome = reconstruct(made, readouts)
    assert outcome.error() < 0.05
    assert outcome.pixels.max() == pytest.approx(scale * phantom().max(), rel=0.1)


def test_a_warm_start_that_the_next_frame_cannot_see_is_dropped():
    point = np.zeros((48, 31), np.float32)
    point[0, 0] = 1
    readouts = [r for t in range(2) for r in lines(kspace_of(point, 2), range(t, 48, 2), repetition=t)]
    assert (
        max(image.data.max() for image in reconstruct(header(point.shape), readouts, "focuss").images) < 1.1
    )
