"""The normal equations of a whole series, whose frames share their coils."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.encoding import Encoding, bright_level, cartesian_maps
from ksteer_gadgets.algorithms.field_of_view import needed_shape, on_larger_grid
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.local_sensitivities import LocalSensitivities
from ksteer_gadgets.algorithms.measurement import Measurement, pool
from ksteer_gadgets.algorithms.parallel import run_parallel, split
from ksteer_gadgets.errors import KsteerError

_SAMPLES_WORTH_A_THREAD = 40_000


class SeriesEncoding:
    """`normal(images) = target` for images (frame, y, x) whose bright level is near 1.

    Attributes:
        noise_std: The noise in `target`.
    """

    def __init__(self, frames: Sequence[Measurement], noise_std: float | None = None) -> None:
        if not frames:
            raise KsteerError("a series needs at least one frame")
        if len({frame.layout for frame in frames}) > 1:
            raise KsteerError("the frames of a series must share their matrix, coils and kind of trajectory")
        self.shape = frames[0].shape
        peak = max(float(np.abs(frame.samples).max()) for frame in frames) or 1.0
        frames = [replace(frame, samples=frame.samples / peak) for frame in frames]
        probes = frames[:: 1 + len(frames) // 4]
        sample_noise = noise_std / peak if noise_std else np.median([frame.noise_std() for frame in probes])

        pooled = pool(frames)
        mixing = pooled.principal_coils()
        grid_shape = needed_shape(frames[0].mixed(mixing))
        self.frames = [on_larger_grid(frame.mixed(mixing), grid_shape) for frame in frames]
        self.maps = _shared_maps(on_larger_grid(pooled.mixed(mixing), grid_shape))
        noise_gain = self._encode()
        level = bright_level(self.target) or 1.0
        self.target /= level
        self.noise_std = float(sample_noise * noise_gain / level)
        self._level, self._scale = level, peak * level

    def _encode(self) -> float:
        """Set the operators and the target, and return the noise gain."""
        self.target = np.empty((len(self.frames), *self.frames[0].shape), np.complex64)
        operators, noise_gains = [], []
        for frame, target in zip(self.frames, self.target, strict=True):
            encoding = Encoding.of(frame)
            target[:] = encoding.combined(self.maps)
            operators.append(encoding.normal)
            noise_gains.append(encoding.noise_gain)
        self._operators = operators
        return float(np.mean(noise_gains))

    def normal(self, images: np.ndarray) -> np.ndarray:
        results = np.empty_like(images)

        def apply_part(part: slice) -> None:
            for operator, image, result in zip(
                self._operators[part], images[part], results[part], strict=True
            ):
                result[:] = operator.apply(image, self.maps, threaded=False)

        run_parallel(
            apply_part, split(len(images)) if images.size >= _SAMPLES_WORTH_A_THREAD else [slice(None)]
        )
        return results

    def restore(self, images: np.ndarray) -> np.ndarray:
        """A solution on the frames' own matrix and intensity scale."""
        return resize_centred(images, self.shape) * self._scale


def _shared_maps(pooled: Measurement) -> np.ndarray | None:
    if pooled.mask is not None or len(pooled.samples) == 1:
        return cartesian_maps(pooled)
    return LocalSensitivities().update(Encoding.of(pooled).coil_images)
