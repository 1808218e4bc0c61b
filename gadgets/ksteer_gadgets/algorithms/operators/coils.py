"""S: from one image for each set of sensitivity maps to the images that the coils see."""

from functools import cached_property

import numpy as np

from ksteer_gadgets.algorithms.compute.fused import Fused, lanes
from ksteer_gadgets.algorithms.compute.threads import cache_blocks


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
        self.expand(np.ascontiguousarray(images, np.complex64), 0, coil_images)
        return coil_images

    def adjoint(self, coil_images: np.ndarray) -> np.ndarray:
        images = np.zeros(self.shape, np.complex64)
        self.accumulate(np.ascontiguousarray(coil_images, np.complex64), 0, images)
        return images

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(images))

    def expand(self, images: np.ndarray, first: int, targets: np.ndarray) -> None:
        """`forward` for some coils from the `first` on, into the first columns of `targets`."""
        _expand(self._planes, first, self._boxes, _as_planes(images), _as_planes(targets))

    def accumulate(self, sources: np.ndarray, first: int, images: np.ndarray) -> None:
        """Add those coils' part of `adjoint`, from the first columns of `sources`."""
        _accumulate(self._planes, first, self._boxes, _as_planes(sources), _as_planes(images))

    @cached_property
    def strips(self) -> list[tuple[slice, "Coils"]]:
        """Runs of columns whose coil images fit the cache together, each with its maps transposed."""
        columns = cache_blocks(self.shape[-1], self.maps[0].size // 2)
        return [(strip, Coils(self.maps[..., strip].mT)) for strip in columns]


def _as_planes(images: np.ndarray) -> np.ndarray:
    return images if images.ndim == 3 else images.reshape(len(images), -1, images.shape[-1])


def _runs(used: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2)


@Fused
def _expand(maps: np.ndarray, first: int, boxes: np.ndarray, images: np.ndarray, targets: np.ndarray) -> None:
    for coil in range(len(targets)):
        own, target = maps[0, first + coil], targets[coil]
        for y in lanes(own.shape[0]):
            for x in lanes(own.shape[1]):
                target[y, x] = own[y, x] * images[0, y, x]
        for index, top, bottom, left, right in boxes[1:]:
            for y in lanes(top, bottom):
                for x in lanes(left, right):
                    target[y, x] += maps[index, first + coil, y, x] * images[index, y, x]


@Fused
def _accumulate(
    maps: np.ndarray, first: int, boxes: np.ndarray, sources: np.ndarray, sums: np.ndarray
) -> None:
    for coil in range(len(sources)):
        for index, top, bottom, left, right in boxes:
            own, source, total = maps[index, first + coil], sources[coil], sums[index]
            for y in lanes(top, bottom):
                for x in lanes(left, right):
                    total[y, x] += np.conj(own[y, x]) * source[y, x]
