"""The Fourier transform to readouts that cross every plane of a volume's k-space, anywhere within it."""

from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import frequencies
from ksteer_gadgets.algorithms.compute.fused import start_compiling
from ksteer_gadgets.algorithms.compute.threads import for_each, run_parallel
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.operators.convolution import Convolution
from ksteer_gadgets.algorithms.operators.nufft import Nufft


class Planes:
    """Sample n of each readout lies on plane n of the first axis, at `points` (readout, sample, 2).

    That axis needs neither interpolation nor padding, which makes this several times quicker than a 3D NUFFT.
    """

    on_grid = False

    def __init__(
        self, points: np.ndarray, shape: tuple[int, ...], weights: np.ndarray, tolerance: float = 1e-5
    ) -> None:
        self.shape, self.weights = shape, weights
        self.sampling = np.dstack([points, np.broadcast_to(frequencies(shape[:1])[0], weights.shape)])
        self._planes = [
            Nufft(points[None, :, n], shape[1:], tolerance, weights[None, :, n]) for n in range(shape[0])
        ]

    def forward(self, images: np.ndarray) -> np.ndarray:
        spectra = to_kspace(images, (-3,))
        samples = np.empty((*images.shape[:-3], *self.weights.shape), np.complex64)

        def transform(n: int) -> None:
            samples[..., n] = self._planes[n].forward(spectra[..., n, :, :])[..., 0, :]

        for_each(transform, range(self.shape[0]), images.size)
        return samples

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        images = np.empty((*samples.shape[:-2], *self.shape), np.complex64)

        def transform(n: int) -> None:
            images[..., n, :, :] = self._planes[n].adjoint(samples[..., None, :, n])

        def along_first_axis(volume: np.ndarray) -> None:
            volume[:] = to_image(volume, (0,))

        for_each(transform, range(self.shape[0]), images.size)
        for_each(along_first_axis, list(images.reshape(-1, *self.shape)), images.size)
        return images

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.convolution.apply(images)

    @cached_property
    def convolution(self) -> Convolution:
        start_compiling()
        uncentred = [self._planes[n] for n in np.fft.ifftshift(np.arange(self.shape[0]))]
        return Convolution(np.array(run_parallel(Nufft.spread_spectrum, uncentred)), self.shape)
