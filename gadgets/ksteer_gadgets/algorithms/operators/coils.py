"""S: from one image for each set of sensitivity maps to the images that the coils see."""

from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import unit_phase
from ksteer_gadgets.algorithms.compute.fused import Fused, lanes
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares


class Coils:
    """For maps (set, coil, *spatial). A second set holds what wraps into the field of view."""

    def __init__(self, maps: np.ndarray) -> None:
        self.maps = np.ascontiguousarray(maps, np.complex64)
        self.count, self.shape = maps.shape[1], (len(maps), *maps.shape[2:])
        self._planes = self.maps.reshape(*maps.shape[:2], -1, maps.shape[-1])
        # Later sets are mostly zero, so work keeps to boxes: (set, top, bottom, left, right).
        boxes: list[tuple] = [(0, 0, self._planes.shape[2], 0, maps.shape[-1])]
        for index, used in enumerate(np.asarray(self._planes[1:].any(axis=1)), 1):
            boxes += [(index, *y, *x) for y in _runs(used.any(axis=1)) for x in _runs(used.any(axis=0))]
        self._boxes = np.array(boxes, np.uint64)

    def forward(self, images: np.ndarray) -> np.ndarray:
        coil_images = np.empty(self.maps.shape[1:], np.complex64)
        for coil, target in enumerate(coil_images):
            self.expand(np.ascontiguousarray(images, np.complex64), coil, target)
        return coil_images

    def adjoint(self, coil_images: np.ndarray) -> np.ndarray:
        images = np.zeros(self.shape, np.complex64)
        for coil, source in enumerate(np.ascontiguousarray(coil_images, np.complex64)):
            self.accumulate(source, coil, images)
        return images

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(images))

    def expand(self, images: np.ndarray, coil: int, target: np.ndarray) -> None:
        """One coil's part of `forward`, into the first columns of `target`."""
        planes = images.reshape(len(images), -1, images.shape[-1])
        _expand(self._planes, coil, self._boxes, planes, target.reshape(-1, target.shape[-1]))

    def accumulate(self, source: np.ndarray, coil: int, images: np.ndarray) -> None:
        """Add one coil's part of `adjoint`, from the first columns of `source`."""
        planes = images.reshape(len(images), -1, images.shape[-1])
        _accumulate(self._planes, coil, self._boxes, source.reshape(-1, source.shape[-1]), planes)

    def merged(self, images: np.ndarray) -> np.ndarray:
        """One image: the root sum of squares of the coil images, with the first set's phase."""
        if len(images) == 1:
            return images[0]
        return root_sum_of_squares(self.forward(images)) * unit_phase(images[0])

    @cached_property
    def transposed(self) -> "Coils":
        return Coils(self.maps.mT)


def _runs(used: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2)


@Fused
def _expand(maps: np.ndarray, coil: int, boxes: np.ndarray, images: np.ndarray, target: np.ndarray) -> None:
    for y in lanes(maps.shape[2]):
        for x in lanes(maps.shape[3]):
            target[y, x] = maps[0, coil, y, x] * images[0, y, x]
    for index, top, bottom, left, right in boxes[1:]:
        for y in lanes(top, bottom):
            for x in lanes(left, right):
                target[y, x] += maps[index, coil, y, x] * images[index, y, x]


@Fused
def _accumulate(maps: np.ndarray, coil: int, boxes: np.ndarray, source: np.ndarray, sums: np.ndarray) -> None:
    for index, top, bottom, left, right in boxes:
        for y in lanes(top, bottom):
            for x in lanes(left, right):
                sums[index, y, x] += np.conj(maps[index, coil, y, x]) * source[y, x]
