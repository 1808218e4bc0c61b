"""The kernel and the coil combination as one weight per coil and pixel."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ksteer_gadgets.algorithms.calibration.espirit import espirit
from ksteer_gadgets.algorithms.compute.arrays import along_axes, unit_phase
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.grappa.kernel import fit_kernel, predict
from ksteer_gadgets.algorithms.grappa.lattice import Sampling

_MAP_SIZE = 32
"""The sensitivities that combine the coils are smooth enough for a grid of this size."""


class Unmixer:
    """Image = Σ_c u_c a_c for aliased coil images a, with u_c = Σ_d conj(S_d) W_dc.

    W is the kernel in the image domain, and S the sensitivities. Where the field of view wraps there is a
    second set of S and u, and the two images are added in quadrature.
    """

    def __init__(self, block: np.ndarray, sampling: Sampling, regularisation: float) -> None:
        """From the fully sampled centre of k-space, `block` (coil, y, x). The lattice may shift later."""
        self._rules, shape = fit_kernel(block, sampling, regularisation), sampling.regular.shape
        reach = np.abs(np.concatenate([[(0, 0)], *(rule.offsets for rule in self._rules.values())])).max(
            axis=0
        )
        kernel = np.zeros((len(block), len(block), *(2 * reach + 1)), np.complex64)
        kernel[..., reach[0], reach[1]] = np.eye(len(block))
        for offsets, weights in self._rules.values():
            kernel[..., reach[0] - offsets[:, 0], reach[1] - offsets[:, 1]] = weights.T
        # The product of S and W has few frequencies, so it is exact on a coarse grid.
        small = np.minimum(shape, _MAP_SIZE).tolist()
        coarse = np.minimum(shape, np.add(small, 2 * reach + 2)).tolist()
        centre = resize_centred(block, np.minimum(block.shape[1:], small).tolist())
        maps = espirit(
            resize_centred(centre, small), resize_centred(np.ones(centre.shape[1:], bool), small)
        ).maps
        waves = [_waves(size, 2 * half + 1) for size, half in zip(coarse, reach.tolist(), strict=True)]
        unmixing = np.einsum("sdyx,dcyx->scyx", _interpolated(maps, coarse).conj(), along_axes(waves, kernel))
        self._maps = _interpolated(maps, shape).conj()
        gain = 1 / root_sum_of_squares(self._maps[0]).clip(1e-6)
        self._maps *= gain
        self._unmixing = _interpolated(unmixing, shape) * gain

    @property
    def nbytes(self) -> int:
        return 2 * self._unmixing.nbytes

    @property
    def maps(self) -> np.ndarray:
        """(coil, y, x): the sensitivities that the image's phase is relative to."""
        return self._maps[0].conj()

    def image(self, kspace: np.ndarray, sampling: Sampling) -> np.ndarray:
        """(y, x) from zero-filled (coil, y, x). Samples off the lattice replace their predictions."""
        has_extra = sampling.extra.any()
        images = _combined(self._unmixing, to_image(kspace * sampling.regular if has_extra else kspace))
        if has_extra:
            y, x = np.nonzero(sampling.extra)
            classes = sampling.lattice.classes(y - sampling.origin[0], x - sampling.origin[1])
            residual = np.zeros((len(kspace), np.ptp(y) + 1, np.ptp(x) + 1), np.complex64)
            for number, rule in self._rules.items():
                if len(rows := y[classes == number]):
                    columns = x[classes == number]
                    residual[:, rows - y.min(), columns - x.min()] = kspace[:, rows, columns] - predict(
                        kspace, rule, rows, columns
                    )
            waves = [
                _waves(size, size)[:, along.min() : along.max() + 1] * np.float32(size**-0.5)
                for size, along in zip(kspace.shape[1:], (y, x), strict=True)
            ]
            images += _combined(self._maps, along_axes(waves, residual))
        return images[0] if len(images) == 1 else root_sum_of_squares(images) * unit_phase(images[0])

    def g_factor(self, sampling: Sampling) -> np.ndarray:
        """The noise in each pixel, over that of as many samples without unfolding (Breuer, MRM 62:739).

        The noise must be white across the coils.
        """
        extra, regular, acceleration = (
            sampling.extra.sum(),
            sampling.regular.sum(),
            sampling.lattice.acceleration,
        )
        # Lattice points among the extra samples are part of a fully sampled region.
        full = extra * acceleration / max(acceleration - 1, 1)
        unfolded = max(regular - full / acceleration, 0)
        variance = unfolded * np.square(root_sum_of_squares(self._unmixing[0])) + full
        return (np.sqrt(variance * (extra + regular)) / max(acceleration * regular, 1)).astype(np.float32)


def _combined(weights: np.ndarray, coil_images: np.ndarray) -> np.ndarray:
    images = weights[:, 0] * coil_images[0]
    for coil in range(1, len(coil_images)):
        images += weights[:, coil] * coil_images[coil]
    return images


@lru_cache(16)
def _waves(size: int, count: int) -> np.ndarray:
    """(pixel, frequency): the `count` central terms of an inverse Fourier sum."""
    cycles = np.outer(np.arange(size) - size // 2, np.arange(count) - count // 2) / size
    return np.exp(2j * np.pi * cycles).astype(np.complex64)


def _interpolated(images: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return along_axes([_sinc(new, old) for new, old in zip(shape, images.shape[-2:], strict=True)], images)


@lru_cache(16)
def _sinc(new: int, old: int) -> np.ndarray:
    return np.ascontiguousarray((_waves(new, old) @ _waves(old, old).conj().T).real / old)
