import numpy as np
import pytest

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.planners.angle_density import (
    WIDEST_GAP,
    DirectionProfile,
    spread_angles,
    uniform_angles,
)
from ksteer_gadgets.algorithms.planners.published_angles import (
    next_blind_angles,
    projection_entropy,
    ring_maxima,
)
from ksteer_gadgets.algorithms.planners.ring_power import Ring, image_rings, measured_ring


def gaps(angles):
    ordered = np.sort(np.asarray(angles) % np.pi)
    return np.diff(ordered, append=ordered[0] + np.pi)


def test_rings_find_the_direction_of_a_wave_summed_over_coils():
    y, x = np.indices((63, 80))
    wave = np.exp(2j * np.pi * 0.1 * (x * np.cos(2.0) + y * np.sin(2.0)))
    (ring,) = image_rings(np.stack([wave, -wave]), [0.2])
    assert ring.angles_rad[ring.power.argmax()] == pytest.approx(2.0, abs=np.pi / len(ring.power))
    assert np.allclose(ring.power, 2 * image_rings(wave[None], [0.2])[0].power)


def test_a_measured_ring_may_start_anywhere_and_run_either_way():
    angles = 1 - np.arange(300) * 2 * np.pi / 300
    ring = measured_ring(0.9, angles, 1 + np.cos(2 * angles - 1), 64)
    assert np.allclose(ring.power, 2 + 2 * np.cos(2 * ring.angles_rad - 1), atol=1e-2)


def test_the_published_rule_takes_maxima_above_each_rings_own_mean():
    inner, outer = np.zeros(10), np.zeros(20)
    inner[[0, 4, 7]] = 500, 900, 1  # The last is a maximum below the mean.
    outer[[8, 13, 14]] = 1, 3, 2  # The first agrees with the inner ring; the last is no maximum.
    rings = [Ring(0.2, inner), Ring(0.9, outer)]
    assert np.allclose(ring_maxima(rings), np.array([0, 8, 13]) * np.pi / 20)
    assert np.allclose(ring_maxima(rings, most=1), 13 * np.pi / 20)


def test_the_derivative_variant_takes_the_flanks():
    power = np.zeros(20)
    power[5:12] = 1
    assert np.allclose(ring_maxima([Ring(0.9, power)], derivative=True), np.array([4.5, 11.5]) * np.pi / 20)


def test_the_blind_method_refines_where_entropy_changes():
    profile = np.zeros((1, 64))
    profile[0, 10:26] = 1
    assert projection_entropy(to_kspace(profile, [1])) == pytest.approx(np.log(16))
    angles = np.arange(4) * np.pi / 4
    assert np.allclose(next_blind_angles(angles, np.array([1, 1, 1.1, 3]), 2), np.array([7, 5]) * np.pi / 8)


@pytest.mark.parametrize("count", [1, 2, 13, 48, 201])
@pytest.mark.parametrize("scale", [1e-24, 1e24])
def test_the_default_keeps_its_budget_and_leaves_no_gap_however_sharp_the_peak(count, scale):
    power = np.full(300, 1e-15)
    power[100] = 1
    profile = DirectionProfile()
    profile.add_ring(Ring(0.9, power * scale))
    for frame in range(3):
        angles = spread_angles(profile, count, frame)
        assert len(angles) == count and 0 <= angles.min() <= angles.max() < np.pi
        assert 0 < gaps(angles).min() <= gaps(angles).max() <= WIDEST_GAP * np.pi / count + 1e-9
        for prefix in range(1, count):
            assert gaps(angles[:prefix]).max() <= 2.5 * WIDEST_GAP * np.pi / prefix
    if count > 10:
        assert np.mean(np.abs(angles - np.pi / 3) < np.pi / 10) > 0.3


def test_frames_interleave():
    together = np.concatenate([uniform_angles(16, frame) for frame in range(5)])
    assert gaps(together).max() < 1.3 * np.pi / 80
