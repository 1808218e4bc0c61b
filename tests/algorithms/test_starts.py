"""Linear and warm starts."""

import numpy as np
import pytest
from scipy.ndimage import shift

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.focuss import FocussStream
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.nufft import Nufft
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.pocs.accelerated import solve_accelerated
from ksteer_gadgets.algorithms.pocs.linear_start import linear_start
from ksteer_gadgets.algorithms.solvers.warm_start import following_motion, warm_start
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from tests import trajectories
from tests.support import assert_close

HEAD = (head_slice((64, 64)) * smooth_phase((64, 64))).astype(np.complex64)


@pytest.mark.parametrize(
    ("rows", "folds", "first"), [(60, 3, 0), (60, 3, 2), (64, 3, 1), (63, 2, 1), (63, 3, 1)]
)
def test_even_lines_unfold_in_closed_form_whatever_the_matrix(rows, folds, first):
    image, maps = head_slice((rows, 48)) * smooth_phase((rows, 48)), coil_sensitivities(12, (rows, 48))
    frame = Measurement.on_grid(to_kspace(image * maps), np.arange(rows) % folds == first).knowing(0)
    unfolded, _ = linear_start(frame, Coils(maps[None]), np.zeros((1, rows, 48), np.complex64))
    assert_close(unfolded[0] * frame.brightness, image, 0.03)


def started(image):
    frame = Measurement.along(np.ones((21, 128)), trajectories.radial(21, 128), HEAD.shape)
    normal = Sense(frame.fourier, Coils(coil_sensitivities(4, HEAD.shape)[None])).normal
    target = normal(image[None].astype(np.complex64))
    return following_motion(warm_start(HEAD[None], normal, target), normal, target)


def test_a_warm_start_follows_gain_and_motion_but_not_contrast():
    moved, brighter = 3j * shift(HEAD, (0.7, -0.5)), HEAD.copy()
    assert np.linalg.norm(started(moved).image[0] - moved) < 0.5 * np.linalg.norm(3j * HEAD - moved)
    brighter[24:36, 24:36] *= 1.5
    assert started(brighter) is None


def test_only_a_frame_that_motion_explains_well_takes_the_quick_pace():
    maps, stream, counts = coil_sensitivities(4, HEAD.shape), FocussStream(), []
    for number, shift_px in enumerate((0, 0.4, 2.6)):
        path = trajectories.radial(21, 128)
        turn = np.exp(1j * np.pi * number / 63) * (path @ (1, 1j))
        path = np.stack([turn.real, turn.imag], axis=-1)
        samples = Nufft(path, HEAD.shape).forward(maps * shift(HEAD, (shift_px, 0)))
        counts.append(stream.reconstruct(Measurement.along(samples, path, HEAD.shape)).iterations)
    assert counts[1] <= 3 < 8 <= counts[2]


def test_every_second_line_needs_few_steps_and_a_real_time_frame_fewer():
    maps, lines = coil_sensitivities(12, HEAD.shape), np.arange(len(HEAD)) % 2 == 0
    noise = np.random.default_rng(0).standard_normal((*maps.shape, 2)) @ (0.005, 0.005j)
    frame = Measurement.on_grid(to_kspace(HEAD * maps) + noise, lines)
    zero_filled, unfolded, quick = (
        solve_accelerated(frame, maps[None], **options)
        for options in ({"start": frame.coil_images}, {}, {"is_real_time": True})
    )
    errors = [np.linalg.norm(each.image - HEAD * maps) for each in (zero_filled, unfolded, quick)]
    assert quick.iterations < unfolded.iterations < zero_filled.iterations / 2
    assert errors[1] < 1.02 * errors[0] and errors[2] < 1.05 * errors[0]
