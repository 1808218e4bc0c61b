"""A series of frames made ready for iteration: few coils, shared maps, one grid and a common phase."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES, Calibration
from ksteer_gadgets.algorithms.calibration.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.calibration.sensitivities import choose_estimator
from ksteer_gadgets.algorithms.compute.arrays import bright_level, unit_phase
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.operators.blur import Blur
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import SeriesSense
from ksteer_gadgets.algorithms.priors.wavelets import noise_threshold
from ksteer_gadgets.algorithms.solvers.stopping import Outcome
from ksteer_gadgets.errors import KsteerError

_PHASE_BLUR = 0.05
# The mean cosine between the frames' phases, below which each frame gets its own.
_COHERENT = 0.99


class Series:
    """The normal equations `operator.normal(images) = target` for images (frame, set, *spatial)."""

    def __init__(self, frames: Sequence[Measurement], coils: Coils, phases: np.ndarray | None = None) -> None:
        self.frames, self.operator = frames, SeriesSense([frame.fourier for frame in frames], coils, phases)
        self.target = self.operator.adjoint([frame.weighted_samples for frame in frames])

    def misfits(self, images: np.ndarray) -> np.ndarray:
        """For each frame, the norm of the data's residual, taken back to the image."""
        return np.linalg.norm((self.operator.normal(images) - self.target).reshape(len(images), -1), axis=1)


@dataclass(frozen=True)
class PreparedSeries:
    series: Series
    level: float
    """The images' bright level."""
    noise_std: float
    """The noise in the series' target."""
    given: Sequence[Measurement]
    """The frames before scaling and `mixing`."""
    mixing: np.ndarray
    scale: float

    @classmethod
    def of(cls, frames: Sequence[Measurement]) -> "PreparedSeries":
        if len({frame.layout for frame in frames}) != 1:
            raise KsteerError("a series' frames must share their matrix, coils and kind of trajectory")
        # This brings the images' intensity to the order of 1.
        given, scale = frames, max(frame.intensity() for frame in frames) or 1.0
        frames = [frame.scaled(1 / scale) for frame in frames]
        mixing = _pool(frames).compression() if len(frames[0].samples) > 1 else np.ones((1, 1), np.complex64)
        frames = [frame.mixed(mixing) for frame in frames]
        grid_shape = needed_shape(frames[0])
        frames = [on_larger_grid(frame, grid_shape) for frame in frames]
        series = Series(frames, _shared_coils(frames))
        if _frame_phases(series.target) is not None:
            # Frames of unlike phase cancel when pooled, so their maps come from the brightest, if possible.
            with contextlib.suppress(KsteerError):
                if len(frames[0].samples) > 1:
                    series = Series(frames, _shared_coils([max(frames, key=Measurement.intensity)]))
            series = Series(frames, series.operator.coils, _frame_phases(series.target))
        noise_std = float(np.median([frame.image_noise_std for frame in frames[:: 1 + len(frames) // 3]]))
        return cls(series, bright_level(series.target[:, 0]), noise_std, given, mixing, scale)

    def component_thresholds(self, strength: float) -> tuple[float, float]:
        """The first and last threshold for wavelets of temporal components."""
        # The static part gathers in one bright temporal component; most others hold only noise.
        first = 0.06 * self.level * len(self.series.frames) ** 0.5
        return first, strength * noise_threshold(self.level, 1.3 * self.noise_std)

    def component_decay(self) -> float:
        """The threshold's decay per step. Central gaps in k-space fill only while it is high."""
        if not self.given[0].fourier.on_grid:
            return 0.8
        masks = np.array([frame.grid.mask for frame in self.series.frames])
        sampled_share = resize_centred(masks, [max(size // 4, 1) for size in masks[0].shape]).mean()
        return float(np.interp(sampled_share, (0.55, 0.72), (0.9, 0.8)))

    def restore(self, images: np.ndarray) -> np.ndarray:
        """A solution as (frame, *spatial), on the frames' own matrix, intensity scale and phase."""
        operator = self.series.operator
        pairs = zip(self.given, operator.with_phases(images) * self.scale, strict=True)
        return np.array([frame.finished(sets, operator.coils, self.mixing) for frame, sets in pairs])

    def finished(self, outcome: Outcome) -> Outcome:
        maps = self.series.operator.coils.maps[0]
        return replace(outcome, image=self.restore(outcome.image), maps=maps, mixing=self.mixing)


def series_along(samples: np.ndarray, trajectory: np.ndarray, shape: Sequence[int]) -> list[Measurement]:
    """From samples (frame, [coil,] readout, sample) and a trajectory ([frame,] readout, sample, axis)."""
    paths = _for_each_frame(samples, trajectory, "trajectory", 3)
    return [Measurement.along(frame, path, shape) for frame, path in zip(samples, paths, strict=True)]


def series_on_grid(kspace: np.ndarray, mask: np.ndarray) -> list[Measurement]:
    """Frames from k-space (frame, [coil,] [z,] y, x) and a mask as for `Measurement.on_grid`, or one a frame.

    Where a mask fits both (y, x) and (frame, y), it is the former.
    """
    kspace, mask = np.asarray(kspace), np.asarray(mask)
    is_common = mask.ndim == 1 or mask.shape in (kspace.shape[-2:], (*kspace.shape[-2:-1], 1))
    return list(
        map(Measurement.on_grid, kspace, _for_each_frame(kspace, mask, "mask", mask.ndim * is_common))
    )


def _for_each_frame(series: np.ndarray, pattern: np.ndarray, name: str, ndim: int) -> Sequence[np.ndarray]:
    patterns = [pattern] * len(series) if pattern.ndim == ndim else list(pattern)
    if not patterns or len(patterns) != len(series):
        raise KsteerError(f"a series of shape {series.shape} does not match its {name} {pattern.shape}")
    return patterns


def _pool(frames: Sequence[Measurement]) -> Measurement:
    """All frames as one: repeats of a sample or trajectory averaged, the rest side by side."""
    first = frames[0]
    if first.fourier.on_grid:
        counts = np.sum([frame.grid.mask for frame in frames], axis=0, dtype=np.float32)
        kspace, common = sum(frame.kspace for frame in frames) / counts.clip(1), counts == len(frames)
        calibration = next((frame.calibration for frame in frames if frame.calibration is not None), None)
        steady = kspace * common if calibration is None else calibration
        # Lines from different frames are inconsistent, which would corrupt ESPIRiT's maps.
        if Calibration(steady).line_count >= AMPLE_LINES:
            kspace = resize_centred(steady, first.shape)
            counts = np.abs(kspace).max(axis=0)
        pooled = Measurement.on_grid(kspace, np.greater(counts, 0), calibration)
    else:
        repeats: dict[bytes, list[Measurement]] = {}
        for frame in frames:
            if frame.samples.shape[2] == first.samples.shape[2]:
                repeats.setdefault(frame.sampling.tobytes(), []).append(frame)
        samples = np.hstack([np.mean([frame.samples for frame in same], axis=0) for same in repeats.values()])
        pooled = Measurement.along(
            samples, np.concatenate([same[0].sampling for same in repeats.values()]), first.shape
        )
    return replace(pooled, sensitivities=first.sensitivities)


def _shared_coils(frames: Sequence[Measurement]) -> Coils:
    pooled = _pool(frames) if len(frames[0].samples) > 1 else frames[0]
    return Coils(choose_estimator(pooled)(pooled))


def _frame_phases(images: np.ndarray) -> np.ndarray | None:
    """Each frame's smooth phase against the brightest, if they differ, as after diffusion weighting."""
    blur = Blur(images.shape[2:], _PHASE_BLUR)
    nodes = blur.forward(images)
    products = nodes * nodes[np.abs(nodes).reshape(len(nodes), -1).sum(axis=1).argmax()].conj()
    if products.real.sum() >= _COHERENT * np.abs(products).sum():
        return None
    return unit_phase(blur.adjoint(products))
