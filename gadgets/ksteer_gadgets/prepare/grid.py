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
    centre = size // 2 if limit is None or limit.center is None else limit.center
    if limit and not 0 <= limit.minimum + size // 2 - centre <= size - 1 - (limit.maximum - limit.minimum):
        centre, size = _reconcile(limit, centre, size, plural, scan)
    indexes = counters + size // 2 - centre
    if indexes.min() < 0 or indexes.max() >= size:
        stray = counters[(indexes < 0) | (indexes >= size)][0]
        raise KsteerError(f"{noun} counter {stray} lies outside the encoded matrix of {size} {plural}")
    return indexes, size


def _reconcile(limit: Limit, centre: int, size: int, plural: str, scan: Scan) -> tuple[int, int]:
    """The centre and size to use where the declared range, placed by its centre, overhangs the matrix."""
    if limit.maximum - limit.minimum > size:
        return centre, size
    is_unset = centre == 0 and limit.maximum > size // 2
    if is_unset or (
        limit.maximum - limit.minimum + 1 == size and abs(centre - limit.minimum - size // 2) <= 1
    ):
        middle = size // 2 + max(limit.maximum + 1 - size, 0)
        scan.warn(f"header: the centre {centre} does not fit {size} {plural}; taking {middle}")
        return middle, size
    # Some converters give the number acquired, rather than the grid, as the encoded size.
    enlarged = 2 * max(centre - limit.minimum, limit.maximum + 1 - centre)
    scan.limits.check("max_matrix", enlarged, f"the number of {plural}")
    scan.warn(f"header: counters about the centre {centre} do not fit {size} {plural}; taking {enlarged}")
    return centre, enlarged


def plane_info(info: FrameInfo, plane: int, count: int, axis: int) -> FrameInfo:
    series = info.series._replace(plane=plane)
    return replace(info, series=series, plane_count=count, plane_axis=axis, meta=dict(info.meta))
