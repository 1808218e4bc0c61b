"""One frame's samples, Cartesian or not, with the operator that took them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import bright_level, unit_phase
from ksteer_gadgets.algorithms.data.compression import compression_matrix, mix_coils
from ksteer_gadgets.algorithms.data.noise import estimate_noise_std
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.trajectories.density import iteration_weights
from ksteer_gadgets.errors import KsteerError

# Coil compression may lose this share of the signal, less than the error of any undersampled image.
_LOST_ENERGY_SHARE = 0.003
# As a share of the brightness. On real slices, restoring stronger noise (summed over coils) raised the error.
_VISIBLE_NOISE_FLOOR = 0.085


@dataclass(frozen=True)
class Measurement:
    """Build one with `along` or `on_grid`. For the operator's weights W, the misfit is |√W (F x - y)|²."""

    samples: np.ndarray
    """y: complex64 (coil, readout, sample)."""
    fourier: Fourier
    calibration: np.ndarray | None = None
    """Separately acquired Cartesian reference lines, zero-filled to (coil, *spatial)."""
    known_noise_std: float | None = None
    sensitivities: np.ndarray | None = None
    """The user's own maps (set, coil, *spatial), on any scale."""

    @classmethod
    def along(cls, samples: np.ndarray, trajectory: np.ndarray, shape: Sequence[int]) -> "Measurement":
        """From samples ([coil,] readout, sample) and their trajectory (readout, sample, axis)."""
        samples, trajectory = np.asarray(samples, np.complex64), np.asarray(trajectory, np.float32)
        samples, shape = samples[None] if samples.ndim == 2 else samples, tuple(map(int, shape))
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise KsteerError(f"the image matrix must be two or three positive sizes, not {shape}")
        if samples.ndim != 3 or (*samples.shape[1:], len(shape)) != trajectory.shape or not samples.size:
            raise KsteerError(
                f"samples {samples.shape} do not match trajectory {trajectory.shape} and matrix {shape}"
            )
        if not (np.isfinite(samples).all() and np.isfinite(trajectory).all()):
            raise KsteerError("the samples or their trajectory hold values that are not finite")
        if np.abs(trajectory).max() > 3:
            raise KsteerError("the trajectory must be in cycles per pixel, from -0.5 to 0.5")
        return cls(samples, Nufft(trajectory, shape, COARSE_TOLERANCE, iteration_weights(trajectory, shape)))

    @classmethod
    def on_grid(
        cls, kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None = None
    ) -> "Measurement":
        """From centred k-space ([coil,] [z,] y, x) and a mask of what was acquired: ([z,] y, x) or (y,)."""
        kspace, mask = np.asarray(kspace), np.asarray(mask, bool)
        axes = max(mask.ndim, 2)
        if kspace.ndim - axes not in (0, 1) or not kspace.size:
            raise KsteerError(
                f"k-space must be ([coil,] y, x), or a volume with a mask (z, y, x), not {kspace.shape}"
            )
        shape = kspace.shape[-axes:]
        if mask.shape not in (shape, shape[:-1], (*shape[:-1], 1)):
            raise KsteerError(f"a mask of shape {mask.shape} does not fit k-space of shape {shape}")
        if not mask.any():
            raise KsteerError("the mask holds no acquired samples")
        fourier = Cartesian(np.broadcast_to(mask.reshape(*shape[:-1], -1), shape))
        samples = fourier.acquired(kspace.reshape(-1, *shape)).astype(np.complex64, copy=False)
        if not np.isfinite(samples).all():
            raise KsteerError("k-space holds samples that are not finite")
        if calibration is not None and np.shape(calibration)[:-axes] != samples.shape[:1]:
            raise KsteerError(
                f"calibration of shape {np.shape(calibration)} does not fit {len(samples)} coils"
            )
        return cls(samples, fourier, None if calibration is None else np.asarray(calibration, np.complex64))

    def knowing(self, noise_std: float | None, sensitivities: np.ndarray | None = None) -> "Measurement":
        """With the noise of one complex sample, and maps ([set,] coil, *spatial), if they are known."""
        if sensitivities is not None:
            maps, expected = np.asarray(sensitivities, np.complex64), (len(self.samples), *self.shape)
            if expected not in (maps.shape, maps.shape[1:]):
                raise KsteerError(
                    f"sensitivities of shape {maps.shape} do not fit the coil images {expected}"
                )
            if not (np.isfinite(maps).all() and maps.any()):
                raise KsteerError("the sensitivities must be finite, and not all zero")
            sensitivities = maps.reshape(-1, *expected)
        return replace(self, known_noise_std=noise_std, sensitivities=sensitivities)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fourier.shape

    @property
    def grid(self) -> Cartesian:
        """The operator, for methods that take Cartesian frames only."""
        assert isinstance(self.fourier, Cartesian)
        return self.fourier

    @property
    def sampling(self) -> np.ndarray:
        """The mask or the trajectory."""
        return self.fourier.sampling

    @property
    def layout(self) -> tuple[int, tuple[int, ...], bool]:
        """Frames with equal layouts can be reconstructed together."""
        return len(self.samples), self.shape, self.fourier.on_grid

    @property
    def kspace(self) -> np.ndarray:
        """Cartesian samples, zero-filled to (coil, *spatial)."""
        return self.grid.filled(self.samples)

    @property
    def weighted_samples(self) -> np.ndarray:
        return self.samples * np.sqrt(self.fourier.weights, dtype=np.float32)

    @cached_property
    def coil_images(self) -> np.ndarray:
        """Fᴴ W y."""
        return self.fourier.adjoint(self.weighted_samples)

    @cached_property
    def brightness(self) -> float:
        return bright_level(root_sum_of_squares(self.coil_images))

    @cached_property
    def noise_std(self) -> float:
        """Of one complex sample."""
        return (
            estimate_noise_std(self.samples, self.fourier)
            if self.known_noise_std is None
            else self.known_noise_std
        )

    @property
    def image_noise_std(self) -> float:
        """The noise in `coil_images`."""
        return self.noise_std * math.sqrt(
            np.square(self.fourier.weights, dtype=float).sum() / math.prod(self.shape)
        )

    def intensity(self) -> float:
        """Roughly the image's mean intensity: a divisor that keeps its powers within single precision."""
        return float(np.abs(self.samples).max()) / math.sqrt(math.prod(self.shape))

    def scaled(self, factor: float) -> "Measurement":
        noise_std = self.known_noise_std and self.known_noise_std * factor
        return replace(self, samples=self.samples * np.float32(factor), known_noise_std=noise_std)

    def compression(self) -> np.ndarray:
        """The virtual coils (virtual, coil) that keep nearly all signal, strongest first."""
        noise_energy = self.noise_std**2 * float(self.fourier.weights.sum())
        return compression_matrix(self.weighted_samples, _LOST_ENERGY_SHARE, noise_energy)

    def mixed(self, mixing: np.ndarray) -> "Measurement":
        """With the virtual coils of `mixing` (virtual, coil)."""
        maps = self.sensitivities
        return replace(
            self,
            samples=mix_coils(mixing, self.samples),
            calibration=None if self.calibration is None else mix_coils(mixing, self.calibration),
            sensitivities=None
            if maps is None
            else np.array([mix_coils(mixing, one_set) for one_set in maps]),
        )

    def restored(self, coil_images: np.ndarray) -> np.ndarray:
        """A Cartesian frame's reconstructed coil images, plus the data that they leave unexplained.

        Weak noise partly comes back too. That keeps faint texture, and makes a nearly complete scan look like
        a complete one.
        """
        noise_floor = self.noise_std * math.sqrt(len(self.samples)) / (self.brightness or 1)
        share = float(self.grid.mask.mean()) ** ((1 + min(noise_floor / _VISIBLE_NOISE_FLOOR, 10) ** 6) / 2)
        return self.grid.restored(coil_images, self.coil_images, self.noise_std, share)

    def finished(self, images: np.ndarray, coils: Coils, mixing: np.ndarray | None = None) -> np.ndarray:
        """This frame's image, from a solution (set, *spatial) under `coils`.

        Two sets give the root sum of squares of their coil images. Smooth maps fit a wrapped edge only
        roughly, so what they leave unexplained is put back, given the `mixing` that led to those coils.
        """
        image = images[0]
        if len(images) > 1:
            coil_images = coils.forward(images)
            if mixing is not None and self.fourier.on_grid:
                # On a copy, so that a series does not keep every frame's coil images.
                coil_images = replace(self).restored(mix_coils(mixing.conj().T, coil_images))
            image = root_sum_of_squares(coil_images) * unit_phase(image)
        return self.unshaded(resize_centred(image, self.shape))

    def unshaded(self, images: np.ndarray) -> np.ndarray:
        """Divided by the norm of the user's maps, which turns a solution for unit maps into one for those."""
        if self.sensitivities is None:
            return images
        norms = root_sum_of_squares(self.sensitivities.swapaxes(0, 1)).max(axis=0)
        return images / np.where(norms > 0, norms, np.inf)


def checked_scan(kspace: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the methods on slices alone: zero-filled complex64 (coil, y, x) and a bool mask (y, x)."""
    if np.ndim(mask) > 2:
        raise KsteerError(f"this method takes one slice, and a mask of shape {np.shape(mask)} does not fit")
    frame = Measurement.on_grid(kspace, mask)
    return frame.kspace, frame.grid.mask
