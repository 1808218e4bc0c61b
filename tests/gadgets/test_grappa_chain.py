"""GRAPPA with each kind of calibration, its noise, and its weights through a series."""

import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.grappa import grappa
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from tests.scans import (
    coil_images,
    errors,
    header,
    kspace_of,
    lines,
    noise_readouts,
    phantom,
    reconstruct,
    send,
    space,
    stream,
    volume_images,
    volume_lines,
)
from tests.support import random_complex


def regular(step, size=64, centre=0, first=0):
    return [
        row for row in range(size) if row % step == first or -centre // 2 <= row - size // 2 < centre // 2
    ]


@pytest.mark.parametrize(
    ("shape", "step", "first"), [((64, 64), 1, 0), ((64, 64), 2, 1), ((63, 45), 3, 2), ((70, 96), 4, 0)]
)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_embedded_reference_lines_at_any_size_and_scale(shape, step, first, scale):
    truth = phantom(shape)
    readouts = lines(kspace_of(truth, 12) * scale, regular(step, shape[0], 24, first))
    outcome = reconstruct(header(shape), readouts, "grappa")
    assert outcome.error(truth) < 0.02
    assert outcome.pixels.sum() == pytest.approx(scale * truth.sum(), rel=0.03)


def test_a_separate_reference_serves_a_series_linearly():
    first, second = kspace_of(coils=8), kspace_of(phantom()[::-1], 8)
    readouts = lines(
        kspace_of(np.sqrt(phantom() + phantom()[::-1]), 8), range(20, 44), flags=flags.CALIBRATION
    )
    for repetition, kspace in enumerate((first, second, first - 2j * second)):
        readouts += lines(kspace, regular(2), repetition=repetition)
    one, other, mixed = (
        i.data.squeeze() for i in reconstruct(header(), readouts, "grappa", output="complex").images
    )
    assert relative_error(one, phantom()) < 0.02
    np.testing.assert_allclose(mixed[16:48], (one - 2j * other)[16:48], atol=1e-4)


def test_partial_fourier_and_a_wrapped_field_of_view():
    rows = [row for row in regular(2, centre=24) if row >= 12]
    assert reconstruct(header(), lines(kspace_of(coils=8), rows), "grappa").error() < 0.03
    wide = coil_images(phantom((96, 64)), 12)
    folded = wide[:, 16:80].copy()
    folded[:, :16] += wide[:, 80:]
    folded[:, 48:] += wide[:, :16]
    outcome = reconstruct(header(), lines(to_kspace(folded), regular(2, centre=24)), "grappa")
    assert outcome.error(np.linalg.norm(folded, axis=0)) < 0.05


@pytest.mark.parametrize(
    "is_sampled",
    [
        lambda z, y: y % 3 == 0,
        lambda z, y: z % 2 == 0,
        lambda z, y: z % 2 == 0 and y % 2 == 1,
        lambda z, y: z % 2 == 0 and (y + z // 2) % 2 == 0,
        lambda z, y: (y + z) % 2 == 0 and np.hypot(z / 8 - 1, y / 16 - 1) < 1.1,
    ],
    ids=["along y", "along z", "2 x 2", "2 x 2 CAIPI", "sheared, in an ellipse"],
)
def test_volumes(is_sampled):
    images = volume_images(8)

    def is_kept(idx):
        z, y = idx.kspace_encode_step_2, idx.kspace_encode_step_1
        return is_sampled(z, y) or (2 <= z < 14 and 8 <= y < 24)

    made = header(encoded=space(32, 32, 16), recon=space(32, 32, 16))
    outcome = reconstruct(
        made, [r for r in volume_lines(images) if is_kept(r.head.idx)], "grappa", g_factor=True
    )
    image, g_factor = outcome.images
    assert relative_error(image.data[0], np.linalg.norm(images, axis=0)) < 0.025
    assert g_factor.data.shape == image.data.shape and g_factor.head.image_series_index == 100


@pytest.mark.parametrize(("step", "embedded"), [(1, 0), (3, 0), (3, 24)])
def test_the_g_factor_is_the_noise_that_repeats_show_in_snr_units(step, embedded):
    mixing = (np.diag(np.linspace(1, 2, 8)) + 0.3j * np.eye(8, k=1)) * 1e-3
    signal, count = kspace_of(coils=8), 150
    readouts = noise_readouts(mixing, 64)
    readouts += [] if embedded else lines(signal, range(20, 44), flags=flags.CALIBRATION)
    for repetition in range(count):
        noise = np.tensordot(mixing, random_complex(signal.shape, repetition), 1) / np.sqrt(2)
        readouts += lines(signal + noise, regular(step, centre=embedded), repetition=repetition)
    images = reconstruct(
        header(), readouts, "grappa", output="complex", g_factor=True, refresh_frames=0
    ).images
    measured = np.std([image.data.squeeze().real for image in images[::2]], axis=0)
    g_factor, inside = images[1].data.squeeze(), phantom() > 0.1
    blocks = (measured / g_factor).reshape(16, 4, 16, 4).mean(axis=(1, 3))[inside[2::4, 2::4]]
    assert np.abs(blocks - 1).max() < 0.1
    assert (g_factor[inside].max() > 1.5) == (step > 1)
    (even,) = reconstruct(
        header(), readouts[: -(count - 1) * len(regular(step, centre=embedded))], "grappa", divide_by_g=True
    ).images
    np.testing.assert_allclose(even.data * g_factor, np.abs(images[0].data), rtol=1e-3, atol=1e-3)


def beating(frame):
    y, x = np.indices((64, 64)) - 34
    disc = 0.5 - 0.5 * np.tanh(np.hypot(y, x) - 7 - 2.5 * np.sin(0.7 * frame))
    return (phantom() * (1 - disc) + disc).astype(np.float32)


@pytest.mark.parametrize(
    ("chain", "counter"), [("grappa", "repetition"), ("default", "phase"), ("sense", "repetition")]
)
def test_time_interleaved_frames_of_a_moving_object_unfold_from_the_first(chain, counter):
    """With maps from the plain average, `default` reaches 0.5."""
    truths = [beating(frame) for frame in range(6)]
    readouts = [
        r
        for t, truth in enumerate(truths)
        for r in lines(kspace_of(truth, 12), regular(4, first=t % 4), **{counter: t})
    ]
    assert errors(reconstruct(header(), readouts, chain), truths).max() < 0.1


def test_variable_density_frames_without_a_full_centre():
    rng, truths = np.random.default_rng(0), [beating(frame) for frame in range(10)]
    density = np.exp(-np.abs(np.arange(64) - 32) / 30)
    frames = [sorted(rng.choice(64, 24, replace=False, p=density / density.sum())) for _ in truths]
    readouts = [r for t, rows in enumerate(frames) for r in lines(kspace_of(truths[t], 12), rows, phase=t)]
    assert errors(reconstruct(header(), readouts), truths).max() < 0.06


def test_weights_follow_coils_that_move_and_do_not_depend_on_the_pace(shared_server):
    still = kspace_of(coils=8)
    frames = [still if t < 2 else np.roll(still, 3, axis=0) for t in range(8)]
    readouts = [
        r for t, kspace in enumerate(frames) for r in lines(kspace, regular(3, centre=24), repetition=t)
    ]
    assert errors(reconstruct(header(), readouts, "grappa", refresh_frames=0), [phantom()] * 8)[-1] > 0.1
    assert (
        errors(reconstruct(header(), readouts, "grappa", refresh_frames=2), [phantom()] * 8)[4:].max() < 0.02
    )
    served, replayed = (
        send(shared_server.port, stream(header(), readouts, "grappa")),
        reconstruct(header(), readouts, "grappa"),
    )
    np.testing.assert_allclose([i.data for i in served.images], [i.data for i in replayed.images], atol=1e-4)


@pytest.mark.parametrize(
    ("coils", "rows", "cause"),
    [
        (8, sorted({*range(24, 40), *np.random.default_rng(0).choice(64, 16)}), "irregular"),
        (2, regular(3, centre=24), "cannot be unfolded with 2"),
        (8, regular(3), "fully sampled centre"),
    ],
)
def test_what_grappa_cannot_do_is_named(coils, rows, cause):
    with pytest.raises(KsteerError, match=cause):
        reconstruct(header(), lines(kspace_of(coils=coils), rows), "grappa")


def test_the_function_on_arrays():
    mask = np.isin(np.arange(64), regular(2, centre=16))
    image, g_factor = grappa(kspace_of() * mask[:, None], mask)
    assert relative_error(image, phantom()) < 0.02
    assert 0.8 < np.median(g_factor[phantom() > 0.1]) < 1.5
