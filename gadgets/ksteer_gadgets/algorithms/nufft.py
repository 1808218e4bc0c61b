"""The Fourier transform between an image and samples along any 2D trajectory, on FINUFFT."""

import math

import finufft
import numpy as np

from ksteer_gadgets.algorithms.parallel import run_parallel, split
from ksteer_gadgets.errors import KsteerError

# Down to this tolerance FINUFFT can work on a grid only 1.25 times the image's size.
_COARSE_TOLERANCE = 1e-3


class Nufft:
    """Equal to the centred, orthonormal FFT where the samples lie on its grid.

    Args:
        trajectory: (..., 2), holding (kx, ky) in cycles per pixel.
        shape: The image matrix (y, x).
        tolerance: Relative accuracy of the result.
    """

    def __init__(self, trajectory: np.ndarray, shape: tuple[int, int], tolerance: float = 1e-5) -> None:
        if trajectory.ndim < 2 or trajectory.shape[-1] != 2 or not trajectory.size:
            raise KsteerError(f"a trajectory must have the shape (..., 2), not {trajectory.shape}")
        if not np.isfinite(trajectory).all():
            raise KsteerError("the trajectory holds values that are not finite")
        self.shape = (int(shape[0]), int(shape[1]))
        self.sample_shape = trajectory.shape[:-1]
        cycles = trajectory.reshape(-1, 2)
        radians = (2 * np.pi * (cycles - np.round(cycles))).astype(np.float32)
        self._points = (radians[:, 1].copy(), radians[:, 0].copy())
        # FINUFFT refuses an accuracy that single-precision coordinates cannot give at this size.
        attainable = 2 * float(np.finfo(np.float32).eps) * max(*self.shape, 16)
        self._tolerance = max(tolerance, attainable)
        self._grid_factor = 1.25 if tolerance >= max(_COARSE_TOLERANCE, 4 * attainable) else 2.0

    def forward(self, images: np.ndarray) -> np.ndarray:
        """Images (..., y, x) to samples (..., *trajectory.shape[:-1])."""
        return self._transform(images, self.shape, self.sample_shape, adjoint=False)

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """Samples to images, without density compensation."""
        return self._transform(samples, self.sample_shape, self.shape, adjoint=True)

    def _transform(
        self, array: np.ndarray, before: tuple[int, ...], after: tuple[int, ...], *, adjoint: bool
    ) -> np.ndarray:
        if array.shape[-len(before) :] != before or not array.size:
            raise KsteerError(f"expected an array whose shape ends in {before}, not {array.shape}")
        flat_before, flat_after = ((math.prod(before),), after) if adjoint else (before, (math.prod(after),))
        sources = np.ascontiguousarray(array, np.complex64).reshape(-1, *flat_before)
        targets = np.empty((len(sources), *flat_after), np.complex64)

        def transform_part(part: slice) -> None:
            plan = finufft.Plan(
                1 if adjoint else 2,
                self.shape,
                eps=self._tolerance,
                isign=1 if adjoint else -1,
                dtype="complex64",
                nthreads=1,
                upsampfac=self._grid_factor,
            )
            plan.setpts(*self._points)
            for source, target in zip(sources[part], targets[part], strict=True):
                plan.execute(source, out=target)

        run_parallel(transform_part, split(len(sources)))
        targets *= np.float32(1 / math.sqrt(math.prod(self.shape)))
        return targets.reshape(*array.shape[: -len(before)], *after)
