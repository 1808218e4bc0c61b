"""Headers and readouts from arrays, for scripts, tests and benchmarks."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding, Header, Space
from ksteer_gadgets.mrd.messages import Readout


def plain_header(shape: tuple[int, int], trajectory: str = "cartesian") -> Header:
    """One slice of (y, x) pixels of 1 mm, without oversampling."""
    space = Space((1, *shape), (5.0, *shape))
    return Header(encodings=[Encoding(encoded=space, recon=space, trajectory=trajectory)])


def line_readouts(kspace: np.ndarray, rows: Iterable[int] | None = None, **fields: Any) -> list[Readout]:
    """One frame: the given rows of (coil, y, x), in order. `fields` name header fields or counters."""
    rows = range(kspace.shape[1]) if rows is None else rows
    return _frame([Readout.from_array(kspace[:, row], kspace_encode_step_1=row, **fields) for row in rows])


def trajectory_readouts(samples: np.ndarray, trajectory: np.ndarray, **fields: Any) -> list[Readout]:
    """One frame, from samples (coil, readout, sample) and their trajectory (readout, sample, 2)."""
    return _frame(
        [
            Readout.from_array(samples[:, i], path, kspace_encode_step_1=i, **fields)
            for i, path in enumerate(trajectory)
        ]
    )


def _frame(readouts: list[Readout]) -> list[Readout]:
    readouts[-1].head.flags |= flags.LAST_IN_SLICE
    return readouts
