"""The SENSE model F S of one frame, and of a series whose frames share their coils."""

from collections.abc import Callable, Sequence

import numpy as np

from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.nufft import Nufft


class Sense:
    """From images (set, *spatial) to samples (coil, readout, sample)."""

    def __init__(self, fourier: Cartesian | Nufft, coils: Coils) -> None:
        self.fourier, self.coils = fourier, coils

    def forward(self, images: np.ndarray) -> np.ndarray:
        return self.fourier.forward(self.coils.forward(images))

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        return self.coils.adjoint(self.fourier.adjoint(samples))

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.fourier.convolution.between(self.coils, images)


class SeriesSense:
    """From images (frame, set, *spatial), which leave out the known `phases`, to each frame's samples."""

    def __init__(
        self, fouriers: Sequence[Cartesian | Nufft], coils: Coils, phases: np.ndarray | None
    ) -> None:
        self._frames = [Sense(fourier, coils) for fourier in fouriers]
        self.coils, self.phases = coils, phases

    def forward(self, images: np.ndarray) -> list[np.ndarray]:
        return list(map(Sense.forward, self._frames, self.with_phases(images)))

    def adjoint(self, samples: Sequence[np.ndarray]) -> np.ndarray:
        return self._to_images(Sense.adjoint, samples)

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self._to_images(Sense.normal, self.with_phases(images))

    def with_phases(self, images: np.ndarray) -> np.ndarray:
        return images if self.phases is None else images * self.phases

    def _to_images(self, method: Callable, sources: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        images = np.empty((len(self._frames), *self.coils.shape), np.complex64)

        def apply(part: slice) -> None:
            for index in range(part.start, part.stop):
                images[index] = method(self._frames[index], sources[index])

        run_parallel(apply, split(len(images), images.size))
        return images if self.phases is None else images * self.phases.conj()
