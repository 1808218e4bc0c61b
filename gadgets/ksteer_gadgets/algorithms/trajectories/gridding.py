"""Density-compensated gridding, Fᴴ D y; for spokes, filtered back-projection."""

import numpy as np

from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.trajectories.density import density_weights
from ksteer_gadgets.algorithms.trajectories.spokes import find_spokes, is_stack
from ksteer_gadgets.errors import KsteerError


def grid(samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Coil images (coil, *shape) on the scale of an orthonormal inverse FFT.

    Args:
        samples: (coil, readout, sample).
        trajectory: (readout, sample, 2 or 3), holding (kx, ky[, kz]) in cycles per pixel.
        shape: The image matrix ([z,] y, x).
    """
    if (*samples.shape[1:], len(shape)) != trajectory.shape:
        raise KsteerError(
            f"samples {samples.shape} do not match trajectory {trajectory.shape} and matrix {shape}"
        )
    spokes = find_spokes(trajectory[..., :2]) if len(shape) == 2 or is_stack(trajectory) else None
    if (
        spokes
        and spokes.evenly_spaced
        and spokes.echo_share > 0.2
        and spokes.steps.max() * max(shape[-2:]) > 0.6
    ):
        samples, trajectory = _pad_projections(samples, trajectory)
    nufft = Nufft(trajectory, shape, 1e-4 if len(shape) == 2 else COARSE_TOLERANCE)
    return nufft.adjoint(samples * density_weights(trajectory, shape))


def _pad_projections(samples: np.ndarray, trajectory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a sample between each two, so that the ramp filter's tails do not wrap into the object."""
    count = samples.shape[-1]
    half_step = np.exp(1j * np.pi * np.fft.fftfreq(count)).astype(np.complex64)
    dense = np.empty((*samples.shape[:-1], 2 * count - 1), np.complex64)
    dense[..., ::2] = samples
    dense[..., 1::2] = np.fft.ifft(np.fft.fft(samples) * half_step)[..., :-1]
    path = trajectory.repeat(2, axis=1)
    return dense, (path[:, 1:] + path[:, :-1]) / 2
