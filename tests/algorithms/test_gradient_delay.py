import numpy as np
import pytest

from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.trajectories.gradient_delay import GradientDelay, estimate_gradient_delay
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from tests import trajectories
from tests.support import random_complex

SHAPE = (64, 64)
HEAD = head_slice(SHAPE) * smooth_phase(SHAPE)
ALTERNATING = trajectories.spokes_at(np.pi * np.arange(25) * (1 + 1 / 25), trajectories.full_echo(128))
PATTERNS = {
    "half circle": trajectories.radial(45, 64),
    "whole circle": trajectories.radial(25, 128, 2 * np.pi),
    "alternating": ALTERNATING,
    "golden angle": trajectories.golden(200, 64),
    "few": trajectories.radial(9, 64),
}


def scan(image, trajectory, delay, coil_count):
    turned, played = delay.correct(np.ones(trajectory.shape[:2]), trajectory)
    samples = Nufft(played, SHAPE).forward(image * coil_sensitivities(coil_count, SHAPE)) * turned.conj()
    return (samples + 0.003 * random_complex(samples.shape)).astype(np.complex64)


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("coil_count", [1, 8])
@pytest.mark.parametrize("delay", [(0.4, 0.4, 0.0), (2.5, -0.7, 0.2)])
def test_a_delay_is_found(name, coil_count, delay):
    samples = scan(HEAD, PATTERNS[name], GradientDelay(*delay), coil_count)
    found = estimate_gradient_delay(1e-12 * samples, PATTERNS[name])
    assert (found.x, found.y, found.cross) == pytest.approx(delay, abs=0.05)


def test_unequal_delays_on_a_round_object():
    disc = np.hypot(*np.indices(SHAPE) - 32) < 20
    samples = scan(disc, PATTERNS["half circle"], GradientDelay(1.5, -0.7, 0), 1)
    found = estimate_gradient_delay(samples, PATTERNS["half circle"])
    assert (found.x, found.y) == pytest.approx((1.5, -0.7), abs=0.1)


def test_a_phase_that_follows_the_direction_is_found():
    found = estimate_gradient_delay(
        scan(HEAD, ALTERNATING, GradientDelay(0.3, 0.1, 0, 0.1, -0.3), 8), ALTERNATING
    )
    assert (found.x, found.phase_x_rad, found.phase_y_rad) == pytest.approx((0.3, 0.1, -0.3), abs=0.03)


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("coil_count", [1, 8])
def test_none_is_found_in_clean_decaying_or_empty_data(name, coil_count):
    trajectory = PATTERNS[name]
    clean = scan(HEAD, trajectory, GradientDelay(0, 0, 0), coil_count)
    decaying = clean * (1 + 0.3 * np.exp(-np.linspace(0, 3, len(trajectory))))[:, None]
    for samples in (clean, decaying, random_complex(clean.shape), 0 * clean):
        assert estimate_gradient_delay(samples, trajectory) is None


@pytest.mark.parametrize("trajectory", [trajectories.spiral(8, 4, 200), trajectories.half_spokes(40, 32)])
def test_other_trajectories_are_left_alone(trajectory):
    assert estimate_gradient_delay(scan(HEAD, trajectory, GradientDelay(1, 1, 0), 4), trajectory) is None
