"""One phase reference for all images of a scan.

An image's phase is that of Rᴴ c, for coil images c and sensitivities R. The data fix R only up to a phase
at each point. Taking that from a fixed virtual coil leaves a singularity wherever that coil is blind. Here
it is handed on from point to point, and from slice to slice, so that neighbouring R are in phase.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import unit_phase
from ksteer_gadgets.algorithms.data.compression import mix_coils
from ksteer_gadgets.algorithms.operators.blur import Blur

_WIDTHS = {2: 0.045, 3: 0.07}
"""Of the blur between nodes, by the number of axes: 16 nodes across a slice, and 10 across a volume."""
_WINDOW_SAMPLES = {2: 6, 3: 4}
_POWER_ITERATIONS = 3
_LEAST_LIKENESS = 0.7
"""The cosine between two slices' sensitivities above which one hands its phase to the other."""
_SEARCHED_SLICES = 512
_FAR_BRIGHTER = 10
"""An image this much brighter than its slice's first renews R, which may have come from noise."""


class _Slice(NamedTuple):
    position: np.ndarray
    nodes: np.ndarray
    """(coil, *node): R, with unit norm over the coils."""
    energies: np.ndarray
    """(*node,): of the signal that R was found from."""
    peak: float


class PhaseReference:
    """A slice's first image fixes its R, for all its echoes, sets and repetitions."""

    def __init__(self) -> None:
        self._slices: dict[tuple[int, int], dict[Hashable, _Slice]] = {}

    def phase(
        self, coil_images: np.ndarray, name: Hashable, position: np.ndarray, mixing: np.ndarray | None = None
    ) -> np.ndarray:
        """Unit phasors ([z,] y, x) for the slice `name`. `mixing` (virtual, coil) led to these coils."""
        mixing = np.eye(len(coil_images), dtype=np.complex64) if mixing is None else mixing
        if mixing.shape[1] == 1:
            return unit_phase(coil_images[0])
        blur = Blur(coil_images.shape[1:], _WIDTHS[coil_images.ndim - 1])
        known = self._slices.setdefault((mixing.shape[1], coil_images.ndim), {})
        peak = float(np.abs(coil_images[..., ::4, ::4]).max())
        if name not in known or peak > _FAR_BRIGHTER * known[name].peak:
            vectors, energies = _local_sensitivities(coil_images, blur.node_shape)
            if not 0 < energies.max() < np.inf:
                return unit_phase(coil_images[0])
            vectors = mix_coils(mixing.conj().T, vectors)
            guide = _between(list(known.values())[-_SEARCHED_SLICES:], position, vectors)
            known[name] = _Slice(position, _handed_on(vectors, energies, guide), energies, peak)
        weights = mix_coils(mixing, known[name].nodes).conj()
        # Coil by coil, which stays in the cache.
        combined = np.zeros(coil_images.shape[1:], np.complex64)
        for own, image in zip(weights, coil_images, strict=True):
            combined += blur.adjoint(own) * image
        return unit_phase(combined)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return (vectors / np.linalg.norm(vectors, axis=0).clip(1e-30)).astype(np.complex64)


def _local_sensitivities(coil_images: np.ndarray, nodes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvector (coil, *node) of the coils' covariance about each node, and its eigenvalue."""
    axes, pixels = len(nodes), np.zeros((1, 1), int)
    for size, count in zip(coil_images.shape[1:], nodes, strict=True):
        places = (np.arange(count)[:, None] + np.linspace(-0.8, 0.8, _WINDOW_SAMPLES[axes])) / (count - 1)
        along = (places * size).astype(int).clip(0, size - 1)
        pixels = (pixels[:, None, :, None] * size + along[:, None]).reshape(len(pixels) * count, -1)
    windows = coil_images.reshape(len(coil_images), -1).T[pixels]
    scale = float(np.abs(windows).max()) or 1.0
    windows = windows / np.float32(scale)
    vectors = windows[np.arange(len(windows)), np.abs(windows).sum(axis=2).argmax(axis=1)].T
    for _ in range(_POWER_ITERATIONS):
        signals = windows @ _unit(vectors).T.conj()[..., None]
        vectors = (signals.mT.conj() @ windows)[:, 0].T
    energies = np.linalg.norm(vectors, axis=0).astype(float) * scale**2
    return _unit(vectors).reshape(-1, *nodes), energies.reshape(nodes)


def _between(slices: list[_Slice], position: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """R at `position`, going by the two nearest slices where they have signal; zero for the first slice."""
    guide = np.zeros(vectors.shape, complex)
    if slices:
        distances = np.linalg.norm(np.array([other.position for other in slices]) - position, axis=1)
        for index in np.argsort(distances, kind="stable")[:2]:
            guide += slices[index].nodes * slices[index].energies / (distances[index] + 1e-6)
    return _unit(guide / (np.abs(guide).max() or 1))


def _handed_on(vectors: np.ndarray, energies: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Turns each vector into phase with its neighbours, outwards from those that resemble the guide.

    Nodes without signal come last, and take their neighbours' vector.
    """
    # The weakest nodes hold noise, unless the object fills the field of view.
    bright = energies > min(2 * np.quantile(energies, 0.1), 0.1 * energies.max()) + 1e-3 * energies.max()
    due = bright & (np.abs((vectors.conj() * guide).sum(axis=0)) > _LEAST_LIKENESS)
    if not due.any():
        off_centre = sum(np.square(axis - axis.mean()) for axis in np.indices(bright.shape))
        due.flat[np.where(bright, off_centre, np.inf).argmin()] = True
    nodes, is_set = np.zeros_like(vectors), np.zeros_like(due)
    while due.any():
        own, led = vectors[:, due], guide[:, due]
        nodes[:, due] = np.where(bright[due], own * unit_phase((own.conj() * led).sum(axis=0)), _unit(led))
        is_set |= due
        guide, due = _neighbourhood_sums(nodes), (_neighbourhood_sums(is_set[None])[0] & ~is_set)
        due = due & bright if (due & bright).any() else due
    return nodes


def _neighbourhood_sums(values: np.ndarray) -> np.ndarray:
    for axis in range(1, values.ndim):
        source, values = values.swapaxes(0, axis), values.copy()
        values.swapaxes(0, axis)[1:] += source[:-1]
        values.swapaxes(0, axis)[:-1] += source[1:]
    return values
