"""Evidence before labels: headers and flags that the readouts contradict."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import resize_centred, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Space
from tests.scans import (
    along,
    coil_images,
    errors,
    half_turn,
    header,
    interleave,
    kspace_of,
    ksteer,
    lines,
    phantom,
    reconstruct,
    replay_file,
    send,
    siemens,
    space,
    spokes,
    stream,
    volume_images,
    volume_lines,
    write_hdf5,
)

SOME_ROWS = [row for row in range(64) if row % 2 == 0 or 24 <= row < 40]


def placeholder():
    fov_mm = (3, 256, 256)
    return siemens(
        header(encoded=Space((2, 64, 64), fov_mm), recon=Space((1, 64, 64), fov_mm), step_1=(0, 0, 32))
    )


def counted(readouts, ticks=8):
    return [
        r.replace(
            None,
            np.empty((0, 0)),
            kspace_encode_step_1=n,
            flags=0,
            acquisition_time_stamp=1000 + int(ticks * n),
        )
        for n, r in enumerate(readouts)
    ]


@pytest.mark.parametrize(("size", "oversampling"), [(48, 1), (64, 2), (96, 1), (128, 2)])
def test_a_placeholder_header_takes_its_matrix_from_the_readouts(size, oversampling):
    truth = phantom((size, size))
    outcome = reconstruct(placeholder(), counted(lines(kspace_of(truth, grid=(size, oversampling * size)))))
    assert outcome.error(truth) < 1e-5
    assert outcome.images[0].head.field_of_view[:] == [256, 256, 3]
    assert "only --seq tells which way is up" in outcome.text


def echo_train():
    return [r.replace(r.data[:, :: -1 if n % 2 else 1]) for n, r in enumerate(lines())]


@pytest.mark.parametrize(
    "make",
    [
        lambda: counted(echo_train(), ticks=0.3),
        lambda: counted(echo_train()),
        lambda: counted(along(spokes(np.pi * np.arange(64) / 64, 64))),
        lambda: counted(lines() + lines()),
        lambda: counted(interleave(*[lines(kspace_of(grid=(64, 128)) * gain) for gain in (1, 0.9)])),
        lambda: counted(lines(rows=np.arange(63).reshape(3, -1).T.ravel())),
        lambda: counted(lines(rows=sorted(range(64), key=lambda row: abs(row - 32)))),
        lambda: [r.replace(kspace_encode_step_1=0, set=n) for n, r in enumerate(lines())],
    ],
    ids=["epi", "slow epi", "spokes", "two frames", "two echoes", "segments", "centric", "split adc"],
)
def test_counted_readouts_that_are_no_plain_image_ask_for_the_sequence(make):
    with pytest.raises(KsteerError, match="--seq"):
        reconstruct(placeholder(), make())


def test_labelled_spokes_under_a_cartesian_header_ask_for_the_sequence():
    with pytest.raises(KsteerError, match="--seq"):
        reconstruct(siemens(header()), counted(along(spokes(np.pi * np.arange(64) / 64, 64))))


@pytest.mark.parametrize(
    "flag",
    [
        flags.SURFACE_COIL_CORRECTION,
        flags.NAVIGATOR,
        flags.DUMMY,
        flags.CALIBRATION,
        flags.RT_FEEDBACK,
        flags.PHASE_CORRECTION,
    ],
)
def test_a_flag_on_every_readout_is_overruled(flag):
    outcome = reconstruct(header(), lines(flags=flag) + lines(flags=flag, repetition=1))
    assert errors(outcome, [phantom()] * 2).max() < 1e-5
    assert "taken as imaging" in outcome.text


def test_a_few_navigators_alone_make_no_image():
    assert not reconstruct(header(), lines(rows=[32] * 40, flags=flags.NAVIGATOR)).images


def test_siemens_gain_flag_on_some_lines_keeps_them_but_a_real_correction_scan_is_left_out():
    turned = lines(to_kspace(half_turn(coil_images())))
    mixed = [
        r.replace(flags=flags.SURFACE_COIL_CORRECTION) if 28 <= n < 36 else r for n, r in enumerate(turned)
    ]
    assert reconstruct(siemens(header()), mixed).error() < 1e-5
    prescan = lines(100 * kspace_of(), flags=flags.SURFACE_COIL_CORRECTION)
    assert reconstruct(siemens(header()), prescan + turned).error() < 1e-5


@pytest.mark.parametrize("shot_length", [1, 8])
def test_last_in_slice_on_every_readout_or_shot_ends_no_frame(shot_length):
    readouts = [
        r.replace(flags=flags.LAST_IN_SLICE * ((n + 1) % shot_length == 0)) for n, r in enumerate(lines())
    ]
    assert reconstruct(header(step_1=(0, 63, 32)), readouts).error() < 1e-5


@pytest.mark.parametrize(
    ("size", "limit"), [(64, (0, 31, 16)), (64, (0, 47, 32)), (32, (0, 31, 16)), (48, (0, 47, 24))]
)
def test_limits_that_are_too_small_in_a_file_and_on_the_wire(tmp_path, shared_server, size, limit):
    grid = Space((1, size, size), (5, 64, 64))
    made = header(encoded=grid, recon=grid, step_1=limit)
    assert replay_file(write_hdf5(tmp_path / "raw.h5", made, lines())).error() < 1e-5
    assert send(shared_server.port, stream(made, lines())).error() < 1e-5


@pytest.mark.parametrize("witness", ["user", "echo", "setting"])
def test_the_true_centre_of_a_partial_scan(witness):
    rows = [row for row in SOME_ROWS if row >= 16]
    user = (0, 0, 0, 0, 0, 16 * (witness == "user"), 0, 0)
    readouts = [
        r.replace(kspace_encode_step_1=row - 16, user=user)
        for row, r in zip(rows, lines(rows=rows), strict=True)
    ]
    settings = {"centre_line": 16} if witness == "setting" else {}
    assert reconstruct(header(step_1=(0, 47, 32)), readouts, **settings).error() < 0.03


def test_the_true_centre_of_partial_partitions():
    images = volume_images()
    readouts = [
        r.replace(kspace_encode_step_2=r.head.idx.kspace_encode_step_2 - 4, user=(0, 0, 0, 0, 0, 16, 4, 0))
        for r in volume_lines(images)
        if r.head.idx.kspace_encode_step_2 >= 4
    ]
    made = siemens(header(encoded=space(32, 32, 16), recon=space(32, 32, 16), step_2=(0, 11, 8)))
    assert reconstruct(made, readouts, flip="none").error(np.linalg.norm(images, axis=0)) < 0.03


@pytest.mark.parametrize("settings", [{}, {"centre_sample": 16}])
def test_the_true_centre_of_a_partial_echo(settings):
    outcome = reconstruct(header(), lines(to_kspace(phantom()[None])[..., 16:]), output="complex", **settings)
    assert np.abs(outcome.pixels - phantom()).max() < 0.03


def test_a_last_line_beyond_the_edge_is_the_first_rows_twin():
    kspace = np.roll(to_kspace(phantom()[None]), -1, axis=1)
    outcome = reconstruct(header(step_1=(0, 63, 31)), lines(kspace), output="complex")
    np.testing.assert_allclose(outcome.pixels, phantom(), atol=1e-5)


@pytest.mark.parametrize("masked", ["rows", "columns", "samples"])
def test_zeros_count_as_missing(masked):
    y, x = np.indices((64, 64))
    scattered = (np.random.default_rng(0).random((64, 64)) < 0.5) | (np.hypot(y - 32, x - 32) < 12)
    mask = {"rows": np.isin(y, SOME_ROWS), "columns": x >= 22, "samples": scattered}[masked]
    outcome = reconstruct(header(), lines(kspace_of() * mask))
    assert outcome.images[0].meta["Method"] == ["pocs"]
    assert outcome.error() < 0.025


def separate(made=None, acceleration=(1, 3)):
    made = made or header(encoded=space(64, 128), step_1=(0, 63, 32))
    made.encodings[0].calibration_mode, made.encodings[0].acceleration = "separate", acceleration
    return made


@pytest.mark.parametrize(("first", "count"), [(0, 24), (20, 24), (1000, 17), (0, 64), (10, 30)])
@pytest.mark.parametrize("samples", ["all", "a quarter", "half", "no oversampling"])
def test_reference_scans_of_any_length_numbered_from_anywhere(first, count, samples):
    other = kspace_of(np.sqrt(phantom()), 8, (64, 64 if samples == "no oversampling" else 128))
    other = resize_centred(other, (count, {"all": 128, "a quarter": 32}.get(samples, 64)))
    reference = [
        r.replace(kspace_encode_step_1=n, flags=flags.CALIBRATION) for n, r in enumerate(lines(other), first)
    ]
    assert (
        reconstruct(
            separate(), reference + lines(kspace_of(coils=8, grid=(64, 128)), range(2, 64, 3))
        ).error()
        < 0.04
    )


def test_a_reference_scan_may_follow_the_image_or_have_its_own_space():
    imaging = lines(kspace_of(coils=8, grid=(64, 128)), range(2, 64, 3))
    reference = lines(kspace_of(coils=8, grid=(64, 128)), range(20, 44), flags=flags.CALIBRATION)
    assert reconstruct(separate(), imaging + reference).error() < 0.04
    made = separate()
    made.encodings += header(encoded=Space((1, 30, 32), (5, 80, 64))).encodings
    wider = resize_centred(kspace_of(coils=8, grid=(80, 64)), (30, 32))
    assert (
        reconstruct(made, lines(wider, flags=flags.CALIBRATION, encoding_space_ref=1) + imaging).error()
        < 0.04
    )


def test_a_volumes_reference_counted_from_zero():
    images = volume_images(coils=8)
    block = resize_centred(to_kspace(images, (1, 2, 3)), (12, 16, 16))
    reference = [
        r.replace(flags=flags.CALIBRATION)
        for z in range(12)
        for r in lines(block[:, z], kspace_encode_step_2=z)
    ]
    imaging = [
        r
        for r in volume_lines(images)
        if (r.head.idx.kspace_encode_step_1 + r.head.idx.kspace_encode_step_2) % 2 == 0
    ]
    made = separate(header(encoded=space(32, 32, 16), recon=space(32, 32, 16)), (1, 2))
    assert reconstruct(made, reference + imaging).error(np.linalg.norm(images, axis=0)) < 0.04


def test_shots_that_share_points_are_not_averaged():
    time = np.arange(960) / 960
    curves = 0.5 * np.sin(4 * np.pi * time) * np.exp(1j * np.pi * (3 * time + np.arange(32)[:, None] / 16))
    assert (
        reconstruct(header(trajectory="other"), along(np.stack([curves.real, curves.imag], -1))).error()
        < 0.04
    )


@pytest.mark.parametrize("rows", [None, SOME_ROWS, "spokes"])
@pytest.mark.parametrize("tilt_rad", [0, 2])
def test_averages_of_differing_phase_do_not_cancel(rows, tilt_rad):
    readouts, ramp = [], np.linspace(-1, 1, 64)
    for average, constant_rad in enumerate((0, 3, 1.5, -2)):
        images = coil_images() * np.exp(1j * (constant_rad + tilt_rad * (average - 1.5) * ramp))
        if rows == "spokes":
            readouts += along(spokes(np.pi * np.arange(100) / 100), images, average=average)
        else:
            readouts += lines(to_kspace(images), rows, average=average)
    made = header(trajectory="radial" if rows == "spokes" else "cartesian", average=(0, 3))
    outcome = reconstruct(made, readouts)
    assert outcome.error() < 0.03
    assert outcome.pixels.sum() == pytest.approx(phantom().sum(), rel=0.05)
    assert ("as magnitude images" in outcome.text) == bool(tilt_rad)
    assert reconstruct(made, readouts, averaging="complex").pixels.sum() < 0.7 * phantom().sum()


def test_noisy_averages_of_one_phase_are_added_as_complex_numbers():
    noise = np.random.default_rng(0).standard_normal((8, 4, 64, 64, 2)) @ [0.3, 0.3j]
    readouts = [r for average in range(8) for r in lines(kspace_of() + noise[average], average=average)]
    made = header(average=(0, 7))
    assert (
        relative_error(
            reconstruct(made, readouts).pixels, reconstruct(made, readouts, averaging="complex").pixels
        )
        < 0.03
    )


@pytest.mark.parametrize("is_declared", [False, True])
@pytest.mark.parametrize("is_inner", [False, True])
@pytest.mark.parametrize("flagged", [False, True])
def test_user_counters_separate_images(tmp_path, is_declared, is_inner, flagged):
    truths = [np.roll(phantom(), 5 * n, axis=1) for n in range(3)]
    frames = [
        lines(kspace_of(truth), flagged=flagged, user=(0, n, 0, 0, 0, 0, 0, 0))
        for n, truth in enumerate(truths)
    ]
    made = header(user_1=(0, 2)) if is_declared else header()
    readouts = interleave(*frames) if is_inner else [r for frame in frames for r in frame]
    assert errors(reconstruct(made, readouts), truths).max() < 1e-5
    assert errors(replay_file(write_hdf5(tmp_path / "raw.h5", made, readouts)), truths).max() < 1e-5


def test_a_user_counter_that_counts_readouts_separates_nothing():
    readouts = interleave(lines(flagged=False), lines())
    readouts = [r.replace(user=(n, n // 2, 0, 0, 0, 0, 0, 0)) for n, r in enumerate(readouts)]
    assert reconstruct(header(), readouts).error() < 1e-5


@pytest.mark.parametrize("axes", ["x", "y", "z", "xyz"])
def test_alternating_signs(axes):
    images = volume_images()
    made, truth = header(encoded=space(32, 32, 16), recon=space(32, 32, 16)), np.linalg.norm(images, axis=0)
    shifted = np.roll(
        images, [size // 2 * (axis in axes) for axis, size in zip("zyx", truth.shape, strict=True)], (1, 2, 3)
    )
    assert reconstruct(made, volume_lines(shifted), alternate_signs=axes).error(truth) < 1e-5
    assert (reconstruct(made, volume_lines(shifted)).error(truth) < 1e-5) == (axes == "z")
    assert reconstruct(made, volume_lines(shifted), alternate_signs="none").error(truth) > 0.5


@pytest.mark.parametrize("is_radial", [False, True])
def test_a_shift_left_to_the_reconstruction(is_radial):
    geometry = {
        "position": (12, -9, 0),
        "read_dir": (1, 0, 0),
        "phase_dir": (0, 1, 0),
        "slice_dir": (0, 0, 1),
    }
    path = (
        spokes(np.pi * np.arange(101) / 101)
        if is_radial
        else np.stack(np.meshgrid(np.arange(-64, 64) / 128, np.arange(-32, 32) / 64), -1)
    )
    centred = along(path, **geometry)
    unshifted = [r.replace(r.data * np.exp(-2j * np.pi * r.trajectory @ (12, -9))) for r in centred]
    made = header(trajectory="radial") if is_radial else header(encoded=space(64, 128))
    assert reconstruct(made, unshifted, shift_to_position=True).error() < 0.03
    assert (reconstruct(made, unshifted).error() < 0.03) == is_radial
    assert reconstruct(made, unshifted, shift_to_position=False).error() > 0.3
    assert reconstruct(made, centred).error() < 0.03


def test_inspect_prints_each_decision_with_its_reason(tmp_path):
    readouts = [
        r.replace(kspace_encode_step_1=n, user=(0, 0, 0, 0, 0, 16, 0, 0))
        for n, r in enumerate(lines(rows=range(16, 64)))
    ]
    text = ksteer(
        "inspect", write_hdf5(tmp_path / "raw.h5", siemens(header(step_1=(0, 47, 32))), readouts)
    ).text
    assert "64 rows, with line 16 at the centre: idx.user[5] says so, against the header's 32" in text
    assert "flip=xy: this is Siemens data placed by its counters" in text
