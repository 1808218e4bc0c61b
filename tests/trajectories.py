"""Trajectories (readout, sample, 2) in cycles per pixel, for tests of non-Cartesian methods."""

import numpy as np

GOLDEN_ANGLE_RAD = np.pi * (np.sqrt(5) - 1) / 2


def spokes_at(angles_rad, positions):
    directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=-1)
    return (positions[None, :, None] * directions[:, None]).astype(np.float32)


def full_echo(sample_count):
    return (np.arange(sample_count) - sample_count // 2) / sample_count


def radial(count, sample_count, span_rad=np.pi, start_rad=0.0):
    return spokes_at(start_rad + span_rad * np.arange(count) / count, full_echo(sample_count))


def golden(count, sample_count, first=0):
    return spokes_at(GOLDEN_ANGLE_RAD * np.arange(first, first + count), full_echo(sample_count))


def half_spokes(count, sample_count):
    return spokes_at(2 * np.pi * np.arange(count) / count, np.arange(sample_count) / (2 * sample_count))


def spiral(arm_count, turns, sample_count):
    progress = np.linspace(0, 1, sample_count) ** 0.7
    k = progress / 2 * np.exp(2j * np.pi * (turns * progress + np.arange(arm_count)[:, None] / arm_count))
    return np.stack([k.real, k.imag], axis=-1).astype(np.float32)


def rows(shape, ramps=False):
    """A Cartesian raster; with ramps, sinusoidal readouts in alternating directions, as in EPI."""
    kx = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2 * shape[1])) / 2 if ramps else full_echo(shape[1])
    trajectory = np.stack(np.meshgrid(kx, full_echo(shape[0])), axis=-1).astype(np.float32)
    if ramps:
        trajectory[1::2] = trajectory[1::2, ::-1]
    return trajectory


def dense_trajectories(size):
    """By name, trajectories that sample a matrix of up to `size` pixels at the Nyquist rate."""
    count = 2 * size
    uniform = np.pi * np.arange(count) / count
    return {
        "radial": radial(count, size),
        "oversampled readouts": radial(count, 2 * size),
        "repeated over 360 degrees": radial(2 * count, size, 2 * np.pi),
        "no sample at the centre": spokes_at(uniform, np.linspace(-0.5, 0.5, size + size % 2)),
        "golden angle": golden(count, size),
        "planned angles": spokes_at(uniform + 0.25 * np.sin(2 * uniform), full_echo(size)),
        "asymmetric echo": spokes_at(
            2 * np.pi * np.arange(2 * count + 1) / (2 * count + 1), full_echo(count)[size // 2 :]
        ),
        "half spokes": half_spokes(2 * count, size),
        "spiral": spiral(8, size / 14, 16 * size),
    }
