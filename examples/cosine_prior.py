"""A prior of your own: sparsity in the cosine transform, on a radial scan with known sensitivities."""

import numpy as np
from scipy.fft import dctn, idctn

from ksteer_gadgets.algorithms.focuss import focuss
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_sequences.phantoms import coil_sensitivities


class CosineSparsity:
    """R(x) = |DCT x|₁, whose proximal map is a soft threshold."""

    def shrink(self, images: np.ndarray, threshold: float) -> np.ndarray:
        coefficients = dctn(images, axes=(-2, -1), norm="ortho")
        kept = 1 - threshold / np.maximum(np.abs(coefficients), threshold)
        return idctn(coefficients * kept, axes=(-2, -1), norm="ortho")


y, x = np.pi * (np.indices((64, 64)) + 0.5) / 64
weave = 1 + 0.5 * np.cos(23 * y) * np.cos(31 * x) + 0.5 * np.cos(40 * y) * np.cos(9 * x)
k = np.exp(1j * np.pi * np.arange(16) / 16)[:, None] * np.arange(-64, 64) / 128
trajectory, maps = np.stack([k.real, k.imag], axis=-1), coil_sensitivities(2, weave.shape)
samples = Nufft(trajectory, weave.shape).forward(maps * weave)

for name, prior in (("wavelets", None), ("cosines", CosineSparsity())):
    image = focuss(samples, trajectory, weave.shape, sensitivities=maps, prior=prior)
    print(f"{name}: {relative_error(image, weave):.3f}")
