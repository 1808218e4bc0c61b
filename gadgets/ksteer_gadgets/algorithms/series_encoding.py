"""The normal equations of a whole series, whose frames share their coils."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ksteer_gadgets.algorithms.blur import Blur, unit_phase
from ksteer_gadgets.algorithms.encoding import Encoding, MaskedFft, bright_level
from ksteer_gadgets.algorithms.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.joint_sensitivities import joint_sensitivities, needs_joint_estimate
from ksteer_gadgets.algorithms.local_sensitivities import LocalSensitivities
from ksteer_gadgets.algorithms.measurement import Measurement, pool
from ksteer_gadgets.algorithms.parallel import run_parallel, split
from ksteer_gadgets.algorithms.pooled_sensitivities import pooled_sensitivities
from ksteer_gadgets.algorithms.toeplitz import Toeplitz
from ksteer_gadgets.errors import KsteerError

_PIXELS_WORTH_A_THREAD = 40_000
# Small Cartesian frames are transformed together, as many as fit the cache.
_PIXELS_PER_BATCH = 32_000
_PHASE_BLUR = 0.05
# The mean cosine between the frames' phases, below which each frame gets its own.
_COHERENT = 0.99


class SeriesEncoding:
    """`normal(images) = target` for images (frame, y, x).

    Args:
        maps: Sensitivities (coil, y, x), or None for a single coil.
        phases: A known phase (frame, y, x) of each frame, which the images then leave out.
    """

    def __init__(
        self, frames: Sequence[Measurement], maps: np.ndarray | None = None, phases: np.ndarray | None = None
    ) -> None:
        self.frames, self.maps, self.phases = frames, maps, phases
        self.target = np.empty((len(frames), *frames[0].shape), np.complex64)
        threaded = self.target.size >= _PIXELS_WORTH_A_THREAD
        parts = split(len(frames)) if threaded else [slice(0, len(frames))]
        self._noise_gains = np.empty(len(frames))
        self._batches = run_parallel(self._encode, parts)
        if phases is not None:
            self.target *= phases.conj()

    @property
    def noise_gain(self) -> float:
        return float(self._noise_gains.mean())

    def normal(self, images: np.ndarray) -> np.ndarray:
        sources = images if self.phases is None else images * self.phases
        results = np.empty_like(images)

        def apply(batches: list[tuple[int | slice, Toeplitz | MaskedFft]]) -> None:
            for frames, operator in batches:
                results[frames] = operator.apply(sources[frames], self.maps, threaded=False)

        run_parallel(apply, self._batches)
        return results if self.phases is None else results * self.phases.conj()

    def misfits(self, images: np.ndarray) -> np.ndarray:
        """For each frame, the norm of the data's residual, taken back to the image."""
        return np.linalg.norm(self.normal(images) - self.target, axis=(1, 2))

    def _encode(self, part: slice) -> list[tuple[int | slice, Toeplitz | MaskedFft]]:
        batches: list[tuple[int | slice, Toeplitz | MaskedFft]] = []
        for index in range(part.start, part.stop):
            encoding = Encoding.of(self.frames[index])
            self.target[index], self._noise_gains[index] = encoding.combined(self.maps), encoding.noise_gain
            batches.append((index, encoding.normal))
        if self.frames[0].mask is None:
            return batches
        count = max(1, _PIXELS_PER_BATCH // self.target[0].size)
        runs = [slice(start, min(start + count, part.stop)) for start in range(part.start, part.stop, count)]
        return [(run, MaskedFft(np.array([frame.mask for frame in self.frames[run]]))) for run in runs]


@dataclass(frozen=True)
class Series:
    """A series ready for iteration: few coils, a grid that holds the object, and a common phase."""

    encoding: SeriesEncoding
    level: float
    """The images' bright level."""
    noise_std: float
    """The noise in the encoding's target."""
    shape: tuple[int, int]
    scale: float

    @classmethod
    def prepare(cls, frames: Sequence[Measurement], noise_std: float | None = None) -> "Series":
        """`noise_std` is that of one complex sample, and is estimated if not given."""
        if len({frame.layout for frame in frames}) != 1:
            raise KsteerError("a series needs frames that share their matrix, coils and kind of trajectory")
        shape = frames[0].shape
        # This brings the images' intensity to the order of 1.
        scale = max(frame.intensity() for frame in frames) or 1.0
        frames = [replace(frame, known_noise_std=noise_std).scaled(1 / scale) for frame in frames]

        mixing = pool(frames).principal_coils() if len(frames[0].samples) > 1 else np.ones((1, 1))
        grid_shape = needed_shape(frames[0].mixed(mixing))
        frames = [on_larger_grid(frame.mixed(mixing), grid_shape) for frame in frames]
        encoding = SeriesEncoding(frames, _shared_maps(frames) if len(mixing) > 1 else None)
        if _frame_phases(encoding.target) is not None:
            encoding = _encode_incoherent(encoding)
        sample_noise = np.median([frame.noise_std() for frame in frames[:: 1 + len(frames) // 3]])
        image_noise = float(sample_noise * encoding.noise_gain)
        return cls(encoding, bright_level(encoding.target), image_noise, shape, scale)

    def restore(self, images: np.ndarray) -> np.ndarray:
        """A solution on the frames' own matrix, intensity scale and phase."""
        phases = self.encoding.phases
        return resize_centred(images if phases is None else images * phases, self.shape) * self.scale


def _shared_maps(frames: Sequence[Measurement]) -> np.ndarray | None:
    if frames[0].mask is not None:
        return pooled_sensitivities(frames)
    pooled = pool(frames)
    encoding = Encoding.of(pooled)
    if needs_joint_estimate(pooled):
        return joint_sensitivities(encoding)
    return LocalSensitivities().update(encoding.coil_images)


def _encode_incoherent(encoding: SeriesEncoding) -> SeriesEncoding:
    """Frames of unlike phase cancel when pooled, so their maps come from the brightest, where possible."""
    frames = encoding.frames
    if encoding.maps is not None:
        with contextlib.suppress(KsteerError):
            encoding = SeriesEncoding(frames, _shared_maps([max(frames, key=Measurement.intensity)]))
    return SeriesEncoding(frames, encoding.maps, _frame_phases(encoding.target))


def _frame_phases(images: np.ndarray) -> np.ndarray | None:
    """Each frame's smooth phase against the brightest, if they differ, as after diffusion weighting."""
    blur = Blur(images.shape, _PHASE_BLUR)
    nodes = blur.to_nodes(images)
    products = nodes * nodes[np.abs(nodes).sum(axis=(1, 2)).argmax()].conj()
    if products.real.sum() >= _COHERENT * np.abs(products).sum():
        return None
    return unit_phase(blur.from_nodes(products))
