"""One frame's samples, Cartesian or not, and what can be read from them before any reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.algorithms.coils import mix_coils, principal_coils
from ksteer_gadgets.algorithms.density import density_weights
from ksteer_gadgets.errors import KsteerError

_OUTER_SHARE = 0.3
_SEGMENT_SAMPLES = 16
_QUIET_SHARE = 0.25
_DROPPED_ENERGY_SHARE = 0.003


@dataclass(frozen=True)
class Measurement:
    """Build one with `along` or `on_grid`."""

    samples: np.ndarray
    """complex64 (coil, readout, sample); Cartesian samples form one long readout."""
    trajectory: np.ndarray
    """float32 (readout, sample, 2)."""
    shape: tuple[int, int]
    mask: np.ndarray | None = None
    """For Cartesian samples, their places in the centred k-space."""
    calibration: np.ndarray | None = None
    """Separately acquired Cartesian reference lines, zero-filled to (coil, y, x)."""
    known_noise_std: float | None = None

    @classmethod
    def along(cls, samples: np.ndarray, trajectory: np.ndarray, shape: Sequence[int]) -> "Measurement":
        """From samples ([coil,] readout, sample) and their trajectory (readout, sample, 2)."""
        samples, trajectory = np.asarray(samples, np.complex64), np.asarray(trajectory, np.float32)
        samples = samples[None] if samples.ndim == 2 else samples
        if samples.ndim != 3 or (*samples.shape[1:], 2) != trajectory.shape or not samples.size:
            raise KsteerError(f"samples {samples.shape} do not match their trajectory {trajectory.shape}")
        if len(shape) != 2 or min(shape) < 1:
            raise KsteerError(f"the image matrix must be two positive sizes, not {tuple(shape)}")
        if not (np.isfinite(samples).all() and np.isfinite(trajectory).all()):
            raise KsteerError("the samples or their trajectory hold values that are not finite")
        if np.abs(trajectory).max() > 3:
            raise KsteerError("the trajectory must be in cycles per pixel, from -0.5 to 0.5")
        return cls(samples, trajectory, (int(shape[0]), int(shape[1])))

    @classmethod
    def on_grid(
        cls, kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None = None
    ) -> "Measurement":
        """From centred k-space ([coil,] y, x) and the mask (y, x) of what was acquired."""
        mask = np.asarray(mask, bool)
        if mask.ndim != 2 or kspace.shape[-2:] != mask.shape or kspace.ndim > 3:
            raise KsteerError(f"k-space {kspace.shape} does not match its mask {mask.shape}")
        if not mask.any():
            raise KsteerError("a frame has no acquired samples")
        ky, kx = ((index - size // 2) / size for index, size in zip(mask.nonzero(), mask.shape, strict=True))
        samples = kspace.reshape(-1, 1, mask.size).compress(mask.ravel(), axis=-1)
        return replace(
            cls.along(samples, np.stack([kx, ky], axis=-1)[None], mask.shape),
            mask=mask,
            calibration=calibration,
        )

    @property
    def layout(self) -> tuple[int, tuple[int, int], bool]:
        """Frames with equal layouts can be reconstructed together."""
        return len(self.samples), self.shape, self.mask is None

    @property
    def kspace(self) -> np.ndarray:
        """Cartesian samples, zero-filled to (coil, y, x)."""
        kspace = np.zeros((len(self.samples), *self.shape), np.complex64)
        kspace[:, self.mask] = self.samples[:, 0]
        return kspace

    def weights(self) -> np.ndarray:
        """Density compensation that stops rising where the readouts no longer overlap.

        As weights on the data they even out the crowded centre, which is what slows iterations down, and
        they never amplify noise.
        """
        if self.mask is not None:
            return np.ones(self.trajectory.shape[:-1], np.float32)
        return density_weights(self.trajectory, self.shape).clip(0, np.float32(self.spacing_cells()))

    def spacing_cells(self) -> float:
        """The usual distance between a readout's samples, in Cartesian cells, held within 0.25 to 1."""
        steps = (self.trajectory[:, 1::4] - self.trajectory[:, :-1:4]) * np.array(
            self.shape[::-1], np.float32
        )
        return (
            float(np.clip(np.median(np.hypot(steps[..., 0], steps[..., 1])), 0.25, 1)) if steps.size else 1.0
        )

    def scaled(self, factor: float) -> "Measurement":
        noise_std = self.known_noise_std and self.known_noise_std * factor
        return replace(self, samples=self.samples * factor, known_noise_std=noise_std)

    def intensity(self) -> float:
        """Roughly the image's mean intensity: a divisor that keeps its powers within single precision."""
        return float(np.abs(self.samples).max()) / (self.shape[0] * self.shape[1]) ** 0.5

    def noise_std(self) -> float:
        """Of one complex sample; unless known, from the quiet part of the outer samples' short spectra.

        Such a spectrum is a coarse profile of the object's edges, with only noise between and beside them.
        """
        if self.known_noise_std:
            return self.known_noise_std
        radii = np.square(self.trajectory[..., 0]) + np.square(self.trajectory[..., 1])
        outer = self.samples[:, radii >= np.quantile(radii, 1 - _OUTER_SHARE)]
        length = min(_SEGMENT_SAMPLES, outer.shape[1])
        count = outer.shape[1] // length
        segments = outer[:, : count * length].reshape(len(outer), count, length)[:, :: 1 + count // 200]
        window = np.hanning(length + 2)[1:-1]
        powers = np.square(np.abs(np.fft.fft(segments * (window / np.linalg.norm(window)))))
        quiet = np.quantile(powers.reshape(len(outer), -1), _QUIET_SHARE, axis=1)
        return float(np.sqrt(quiet.mean() / -np.log1p(-_QUIET_SHARE)))

    def mixed(self, mixing: np.ndarray) -> "Measurement":
        """With the virtual coils of `mixing` (virtual, coil)."""
        mixing = mixing.astype(np.complex64)
        calibration = None if self.calibration is None else mix_coils(mixing, self.calibration)
        return replace(self, samples=mix_coils(mixing, self.samples), calibration=calibration)

    def principal_coils(self) -> np.ndarray:
        """The orthonormal mixing (virtual, coil) that keeps nearly all signal, strongest first."""
        weights = self.weights()
        mixing, energies = principal_coils(self.samples * np.sqrt(weights))
        energies -= min(energies[-1], self.noise_std() ** 2 * weights.sum())
        remaining = np.cumsum(energies[::-1])[::-1]
        return mixing[: max(1, np.count_nonzero(remaining > _DROPPED_ENERGY_SHARE * remaining[0]))]


def series_along(samples: np.ndarray, trajectory: np.ndarray, shape: Sequence[int]) -> list[Measurement]:
    """Frames from samples (frame, [coil,] readout, sample) and a trajectory ([frame,] readout, sample, 2)."""
    paths = _for_each_frame(samples, trajectory, "trajectory", 3)
    return [Measurement.along(frame, path, shape) for frame, path in zip(samples, paths, strict=True)]


def series_on_grid(kspace: np.ndarray, mask: np.ndarray) -> list[Measurement]:
    """Frames from k-space (frame, [coil,] y, x) and a mask ([frame,] y, x)."""
    masks = _for_each_frame(kspace, mask, "mask", 2)
    return [Measurement.on_grid(frame, acquired) for frame, acquired in zip(kspace, masks, strict=True)]


def _for_each_frame(series: np.ndarray, pattern: np.ndarray, name: str, ndim: int) -> Sequence[np.ndarray]:
    patterns = [pattern] * len(series) if pattern.ndim == ndim else list(pattern)
    if not patterns or len(patterns) != len(series):
        raise KsteerError(f"a series of shape {series.shape} does not match its {name} {pattern.shape}")
    return patterns


def pool(frames: Sequence[Measurement]) -> Measurement:
    """All frames as one: repeats of a sample or trajectory averaged, the rest side by side."""
    first = frames[0]
    if first.mask is not None:
        total = np.zeros((len(first.samples), *first.shape), np.complex64)
        counts = np.zeros(first.shape, np.float32)
        for frame in frames:
            total[:, frame.mask] += frame.samples[:, 0]
            counts += np.asarray(frame.mask)
        calibration = next((frame.calibration for frame in frames if frame.calibration is not None), None)
        return Measurement.on_grid(total / counts.clip(1), counts > 0, calibration)
    repeats: dict[bytes, list[Measurement]] = {}
    for frame in frames:
        if frame.samples.shape[2] == first.samples.shape[2]:
            repeats.setdefault(frame.trajectory.tobytes(), []).append(frame)
    samples = [np.mean([frame.samples for frame in same], axis=0) for same in repeats.values()]
    paths = [same[0].trajectory for same in repeats.values()]
    return Measurement(np.concatenate(samples, axis=1), np.concatenate(paths), first.shape)
