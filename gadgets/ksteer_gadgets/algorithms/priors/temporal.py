"""Sparsity of a series in its temporal spectrum, as in k-t FOCUSS, or in its principal components."""

import numpy as np

from ksteer_gadgets.algorithms.compute.threads import run_parallel, split
from ksteer_gadgets.algorithms.priors import Prior

_STEPS_PER_BASIS = 4


class TemporalComponents:
    """Applies a spatial prior to each temporal frequency or, with `low_rank`, each principal component."""

    def __init__(self, spatial: Prior, frame_count: int, *, low_rank: bool = False) -> None:
        self._spatial, self._low_rank, self._count = spatial, low_rank, 0
        self._basis = np.fft.fft(np.eye(frame_count, dtype=np.complex64), norm="ortho")

    def shrink(self, images: np.ndarray, threshold: float) -> np.ndarray:
        if self._low_rank and self._count % _STEPS_PER_BASIS == 0:
            pixels = np.ascontiguousarray(images[..., ::2, ::2]).reshape(len(images), -1)
            self._basis = np.linalg.eigh(pixels @ pixels.conj().T)[1].conj().T
        self._count += 1
        return _mix(self._basis.conj().T, self._spatial.shrink(_mix(self._basis, images), threshold))


def _mix(basis: np.ndarray, images: np.ndarray) -> np.ndarray:
    results = np.empty(images.shape, np.complex64)
    sources, targets = images.reshape(len(images), -1), results.reshape(len(images), -1)
    parts = split(sources.shape[1], images.size)
    run_parallel(lambda part: np.matmul(basis, sources[:, part], out=targets[:, part]), parts)
    return results
