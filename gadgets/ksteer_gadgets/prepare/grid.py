"""From encoding counters to rows and partitions, and from volumes to planes."""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameInfo
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.header import Encoding, Limit
from ksteer_gadgets.prepare.completion import step_limit

_NAMES = {1: ("line", "y", "rows"), 2: ("partition", "z", "partitions")}


def grid_indexes(counters: np.ndarray, encoding: Encoding, step: int, scan: Scan) -> tuple[np.ndarray, int]:
    """Where the counters of encoding step 1 or 2 lie on the grid, and the grid's size."""
    noun, axis, plural = _NAMES[step]
    size, limit = encoding.encoded.matrix[2 - step], step_limit(encoding, step)
    if step == 2 and len(set(counters.tolist())) == 1 and (size <= 2 or not counters[0]):
        if size > 1:
            scan.warn(
                f"the header declares {size} partitions but only one arrived; reconstructing a 2D image"
            )
        return np.zeros_like(counters), 1
    if size <= 1:
        size = limit.maximum + 1 if limit else encoding.recon.matrix[2 - step]
        if size <= 1:
            raise KsteerError(
                f"header field encodedSpace/matrixSize/{axis} is too small for the {noun} counters"
            )
        scan.limits.check("max_matrix", size, f"the number of {plural}")
        scan.warn(f"header: encodedSpace/matrixSize/{axis} is unusable; taking {size}")
    indexes = counters + size // 2 - (limit.center if limit and limit.center is not None else size // 2)
    if not _fits(indexes, size) and _fits(counters, size) and limit and _has_wrong_centre(limit, size):
        scan.warn(
            f"header: the centre {noun} {limit.center} does not fit {size} {plural}; taking {size // 2}"
        )
        indexes = counters
    if not _fits(indexes, size):
        stray = counters[(indexes < 0) | (indexes >= size)][0]
        raise KsteerError(f"{noun} counter {stray} lies outside the encoded matrix of {size} {plural}")
    return indexes, size


def _has_wrong_centre(limit: Limit, size: int) -> bool:
    """Limits that span the whole matrix leave no room for an offset: the centre is unset or off by one."""
    return limit.maximum - limit.minimum + 1 == size and limit.center in (0, size // 2 - 1, size // 2 + 1)


def _fits(indexes: np.ndarray, size: int) -> bool:
    return bool(indexes.min() >= 0 and indexes.max() < size)


def plane_info(info: FrameInfo, plane: int, count: int, axis: int) -> FrameInfo:
    series = info.series._replace(plane=plane)
    return replace(info, series=series, plane_count=count, plane_axis=axis, meta=dict(info.meta))
