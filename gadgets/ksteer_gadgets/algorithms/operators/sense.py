"""The SENSE model F S of one frame, and of a series whose frames share their coils."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.compute.threads import cache_blocks, for_each, run_parallel
from ksteer_gadgets.algorithms.operators import Fourier
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.convolution import batched


class Sense:
    """From images (set, *spatial) to samples (coil, readout, sample)."""

    def __init__(self, fourier: Fourier, coils: Coils) -> None:
        self.fourier, self.coils = fourier, coils

    def forward(self, images: np.ndarray) -> np.ndarray:
        return self.fourier.forward(self.coils.forward(images))

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        return self.coils.adjoint(self.fourier.adjoint(samples))

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.fourier.convolution.between(self.coils, images)


class SeriesSense:
    """From images (frame, set, *spatial), which leave out the known `phases`, to each frame's samples."""

    def __init__(self, fouriers: Sequence[Fourier], coils: Coils, phases: np.ndarray | None) -> None:
        self._frames = [Sense(fourier, coils) for fourier in fouriers]
        self.coils, self.phases = coils, phases

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        return list(map(Sense.forward, self._frames, self.with_phases(images)))

    def adjoint(self, samples: Sequence[np.ndarray]) -> np.ndarray:
        return self._gathered(
            lambda index: (index, self._frames[index].adjoint(samples[index])), range(len(samples))
        )

    def normal(self, images: np.ndarray) -> np.ndarray:
        sources = self.with_phases(images)
        return self._gathered(lambda batch: (batch[0], batch[1](sources[batch[0]])), self._batches)

    def with_phases(self, images: np.ndarray) -> np.ndarray:
        return images if self.phases is None else images * self.phases

    @cached_property
    def _batches(self) -> list[tuple[slice, Callable[[np.ndarray], np.ndarray]]]:
        count = len(self._frames)
        convolutions = run_parallel(lambda frame: frame.fourier.convolution, self._frames)
        runs = cache_blocks(count, count * self.coils.maps[0].size)
        return [(run, batched(convolutions[run], self.coils)) for run in runs]

    def _gathered(self, job: Callable[[Any], tuple[int | slice, np.ndarray]], items: Sequence) -> np.ndarray:
        """The series' images, from a `job` that turns each item into some frames' places and images."""
        images = np.empty((len(self._frames), *self.coils.shape), np.complex64)
        for_each(lambda item: images.__setitem__(*job(item)), items, images.size)
        return images if self.phases is None else images * self.phases.conj()
