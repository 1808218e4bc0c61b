"""What a rigid motion does to k-space: a turn turns the samples, and a shift gives them a phase."""

from collections.abc import Sequence

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import frequencies
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.nufft import Nufft
from ksteer_gadgets.errors import KsteerError


class Motion(Nufft):
    """The readouts of `fourier`, from an object that lies elsewhere for each. Coils move along with it.

    Args:
        fourier: A `Cartesian` or a `Nufft`: how the object would be sampled at rest.
        poses: A row for each readout. For a slice, the shift along x and y in pixels, and a turn from +x
            towards +y in radians. For a volume, three shifts and a right-handed rotation vector. The object
            is turned about the image's centre, and then shifted.
        pixel_mm: Along (x, y[, z]), if they differ.
    """

    def __init__(self, fourier: Fourier, poses: np.ndarray, pixel_mm: Sequence[float] | None = None) -> None:
        axes, trajectory = len(fourier.shape), fourier.sampling
        if fourier.on_grid:
            grid = np.stack(np.broadcast_arrays(*frequencies(fourier.shape)[::-1]), axis=-1)
            trajectory = grid[trajectory.any(axis=-1)]
        poses, expected = np.asarray(poses, float), (len(trajectory), 3 * (axes - 1))
        if poses.shape != expected:
            raise KsteerError(
                f"the poses must have the shape {expected}, a row for each readout, not {poses.shape}"
            )
        turns_rad = np.pad(poses[:, axes:], ((0, 0), (2 * (axes == 2), 0)))
        super().__init__(
            turned(trajectory, turns_rad, pixel_mm or (1,) * axes),
            fourier.shape,
            weights=fourier.weights.astype(np.float32),
        )
        self._phases = np.exp(1j * shift_phases_rad(trajectory, poses[:, :axes])).astype(np.complex64)

    def forward(self, images: np.ndarray) -> np.ndarray:
        return super().forward(images) * self._phases

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        return super().adjoint(samples * self._phases.conj())


def turned(trajectory: np.ndarray, turns_rad: np.ndarray, pixel_mm: Sequence[float]) -> np.ndarray:
    """Where samples (readout, sample, axis) lie in the k-space of the object before it turned."""
    sizes_mm = np.array(pixel_mm)
    turns = rotations(turns_rad)[:, : len(sizes_mm), : len(sizes_mm)]
    return trajectory @ (turns * sizes_mm / sizes_mm[:, None]).astype(np.float32)


def shift_phases_rad(trajectory: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
    return -2 * np.pi * (trajectory @ shifts_px[:, :, None])[..., 0]


def rotations(turns_rad: np.ndarray) -> np.ndarray:
    """Matrices on (x, y, z), from rotation vectors."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(turns_rad).as_matrix()
