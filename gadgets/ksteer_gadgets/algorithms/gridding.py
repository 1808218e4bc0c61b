"""Direct reconstruction of non-Cartesian samples; for spokes, filtered back-projection."""

import numpy as np

from ksteer_gadgets.algorithms.density import density_weights
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.spokes import find_spokes
from ksteer_gadgets.errors import KsteerError


def grid(samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Coil images (coil, y, x) on the scale of an orthonormal inverse FFT.

    Args:
        samples: (coil, readout, sample).
        trajectory: (readout, sample, 2), holding (kx, ky) in cycles per pixel.
        shape: The image matrix (y, x).
    """
    if (*samples.shape[1:], 2) != trajectory.shape:
        raise KsteerError(f"samples {samples.shape} do not match their trajectory {trajectory.shape}")
    spokes = find_spokes(trajectory)
    if spokes and spokes.evenly_spaced and spokes.echo_share > 0.2 and spokes.steps.max() * max(shape) > 0.6:
        samples, trajectory = _pad_projections(samples, trajectory)
    return Nufft(trajectory, shape, 1e-4).adjoint(samples * density_weights(trajectory, shape))


def _pad_projections(samples: np.ndarray, trajectory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a sample between each two, so that the ramp filter's tails do not wrap into the object."""
    count = samples.shape[-1]
    half_step = np.exp(1j * np.pi * np.fft.fftfreq(count)).astype(np.complex64)
    dense = np.empty((*samples.shape[:-1], 2 * count - 1), np.complex64)
    dense[..., ::2] = samples
    dense[..., 1::2] = np.fft.ifft(np.fft.fft(samples) * half_step)[..., :-1]
    path = np.empty((len(trajectory), 2 * count - 1, 2), np.float32)
    path[:, ::2] = trajectory
    path[:, 1::2] = (trajectory[:, 1:] + trajectory[:, :-1]) / 2
    return dense, path
