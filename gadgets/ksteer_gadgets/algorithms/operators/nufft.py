"""The Fourier transform between an image and samples along any trajectory, on FINUFFT."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.compute.array_cache import ArrayCache
from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.operators.convolution import Convolution
from ksteer_gadgets.errors import KsteerError

# Down to this tolerance FINUFFT can work on a grid only 1.25 times the image's size.
COARSE_TOLERANCE = 1e-3

_convolutions: ArrayCache[Convolution] = ArrayCache(80 << 20)


class Nufft:
    """Equal to the centred, orthonormal FFT where the samples lie on its grid.

    Args:
        trajectory: (..., 2) or (..., 3), holding (kx, ky) or (kx, ky, kz) in cycles per pixel.
        shape: The image matrix, (y, x) or (z, y, x).
        tolerance: Relative accuracy of the result.
        weights: W, one for each sample. The operator is then √W F, and its normal operator Fᴴ W F.
    """

    on_grid = False

    def __init__(
        self,
        trajectory: np.ndarray,
        shape: Sequence[int],
        tolerance: float = 1e-5,
        weights: np.ndarray | None = None,
    ) -> None:
        if trajectory.ndim < 2 or trajectory.shape[-1] != len(shape) or len(shape) > 3 or not trajectory.size:
            raise KsteerError(f"a trajectory must have the shape (..., {len(shape)}), not {trajectory.shape}")
        if not np.isfinite(trajectory).all():
            raise KsteerError("the trajectory holds values that are not finite")
        self.trajectory, self.sampling, self.shape = trajectory, trajectory, tuple(map(int, shape))
        self.sample_shape, self._tolerance = trajectory.shape[:-1], tolerance
        self.weights = np.ones(self.sample_shape, np.float32) if weights is None else weights
        self._gains = np.sqrt(self.weights / math.prod(self.shape), dtype=np.float32)

    def forward(self, images: np.ndarray) -> np.ndarray:
        """Images (..., *shape) to samples (..., *trajectory.shape[:-1])."""
        return self._transform(_ending_in(self.shape, images), adjoint=False) * self._gains

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """Samples to images, without density compensation."""
        return self._transform(_ending_in(self.sample_shape, samples) * self._gains, adjoint=True)

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.convolution.apply(_ending_in(self.shape, images))

    @cached_property
    def convolution(self) -> Convolution:
        source = np.concatenate([self.trajectory.ravel(), self.weights.ravel()])
        return _convolutions.get(
            source, (self.shape, self._tolerance), lambda: Convolution(self.spread_spectrum(), self.shape)
        )

    def spread_spectrum(self) -> np.ndarray:
        """Of the point spread function, on a grid of twice the size (Toeplitz embedding)."""
        padded = [8 * _smooth_size(-(-size // 4)) for size in self.shape]
        weights = self.weights * np.float32(math.prod(padded) / math.prod(self.shape))
        spread = np.fft.ifftshift(Nufft(self.trajectory, padded, self._tolerance).adjoint(weights))
        # The spectrum is real, so half of the function gives all of it.
        half = spread[..., : padded[-1] // 2 + 1].conj()
        return np.fft.irfftn(half, padded, range(len(padded)), "ortho")

    def _transform(self, array: np.ndarray, *, adjoint: bool) -> np.ndarray:
        import finufft

        before, after = (self.sample_shape, self.shape) if adjoint else (self.shape, self.sample_shape)
        flat_before, flat_after = ((math.prod(before),), after) if adjoint else (before, (math.prod(after),))
        sources = np.ascontiguousarray(array, np.complex64).reshape(-1, *flat_before)
        targets = np.empty((len(sources), *flat_after), np.complex64)
        cycles = self.trajectory.reshape(-1, len(self.shape)).T[::-1]
        radians = np.ascontiguousarray(2 * np.pi * (cycles - np.round(cycles)), np.float32)
        # FINUFFT refuses an accuracy that single-precision coordinates cannot give at this size.
        attainable = 2 * float(np.finfo(np.float32).eps) * max(*self.shape, 16)

        def transform_part(part: slice) -> None:
            plan = finufft.Plan(
                1 if adjoint else 2,
                self.shape,
                eps=max(self._tolerance, attainable),
                isign=1 if adjoint else -1,
                dtype="complex64",
                nthreads=1,
                upsampfac=1.25 if self._tolerance >= max(COARSE_TOLERANCE, 4 * attainable) else 2.0,
            )
            plan.setpts(*radians)
            for source, target in zip(sources[part], targets[part], strict=True):
                plan.execute(source, out=target)

        run_parallel(transform_part, split(len(sources), sources.size + targets.size))
        return targets.reshape(*array.shape[: -len(before)], *after)


def _smooth_size(least: int) -> int:
    """The next size with no prime factor above 5."""
    return next(size for size in itertools.count(least) if pow(30, 32, size) == 0)


def _ending_in(shape: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    if array.shape[-len(shape) :] != shape or not array.size:
        raise KsteerError(f"expected an array whose shape ends in {shape}, not {array.shape}")
    return array
