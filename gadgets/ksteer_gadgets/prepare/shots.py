"""Keeps a frame's readouts apart, with their shots, beside the frame that merges them."""

from collections.abc import Sequence

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import frequencies
from ksteer_gadgets.algorithms.data.compression import mix_coils
from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.data.shots import Shots
from ksteer_gadgets.frames import FrameInfo, ShotLines
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.shots import own_labels, shot_labels
from ksteer_gadgets.prepare.parts import Axes, LineFrame, Lines

_FEWEST_PARTITIONS = 12
"""A thinner slab shows too little of a turn out of its plane."""


def line_shots(frame: LineFrame, embedded: Lines | None, scan: Scan) -> Shots | None:
    """`embedded` holds the reference lines that are part of the image."""
    raw, imaging, navigators = frame.raw, frame.imaging, frame.motion_navigators
    labels = shot_labels(imaging.heads, raw.info, scan) if raw.axes[0].size == 1 else None
    if labels is None or (imaging.acquired != imaging.acquired[0]).any():
        return None
    shape = raw.axes[1].size, imaging.data.shape[2]
    data, rows, is_navigator = imaging.data, imaging.indexes(raw.axes)[1], np.zeros(len(labels), bool)
    place_of = {label: place for place, label in enumerate(dict.fromkeys(labels.tolist()))}
    has_counters = (labels == own_labels(imaging.heads, raw.info)).all()
    for lines in filter(None, (embedded, navigators if has_counters else None)):
        own = own_labels(lines.heads, raw.info)
        kept = np.isin(own, labels) | (lines is embedded)
        own_rows = lines.indexes(raw.axes)[1] if lines is embedded else np.full(len(own), shape[0] // 2)
        data, rows = np.concatenate([lines.data[kept], data]), np.concatenate([own_rows[kept], rows])
        is_navigator = np.concatenate([np.full(kept.sum(), lines is navigators), is_navigator])
        labels = np.concatenate([own[kept], labels])
    order = np.argsort([place_of.get(label, -1) for label in labels.tolist()], kind="stable")
    ky, kx = frequencies(shape)
    return Shots(
        samples=np.ascontiguousarray(data[order].swapaxes(0, 1)),
        trajectory=np.stack(np.broadcast_arrays(kx, ky[rows[order]]), axis=-1),
        shape=shape,
        pixel_mm=_pixel_mm(raw.info, shape),
        segments=labels[order],
        is_navigator=is_navigator[order],
        rows=rows[order],
    )


def lines_by_shot(frame: LineFrame, embedded: Lines | None, scan: Scan) -> tuple[ShotLines, ...]:
    """Of a volume; nothing if its counters give no shots. No samples are copied."""
    raw, parts = frame.raw, []
    labels = shot_labels(frame.imaging.heads, raw.info, scan)
    is_average = raw.info.supervision and raw.info.supervision.average is not None
    if labels is None or (raw.axes[0].size < _FEWEST_PARTITIONS and not is_average):
        return ()
    for lines in filter(None, (frame.imaging, embedded, frame.motion_navigators)):
        own = labelled_lines(lines, raw.axes, lines is frame.motion_navigators)
        parts.append(
            own._replace(labels=labels if lines is frame.imaging else own_labels(lines.heads, raw.info))
        )
    return tuple(parts)


def labelled_lines(lines: Lines, axes: Axes, are_guides: bool) -> ShotLines:
    partitions, rows = (
        indexes.clip(0, axis.size - 1) for indexes, axis in zip(lines.indexes(axes), axes, strict=True)
    )
    grid = LineGrid(
        (axes[0].size, axes[1].size), partitions * axes[1].size + rows, lines.data, lines.acquired
    )
    return ShotLines(grid, np.array([head.idx.segment for head in lines.heads]), are_guides)


def volume_shots(
    parts: Sequence[ShotLines], labels: Sequence[int], centre: np.ndarray, mixing: np.ndarray, info: FrameInfo
) -> Shots:
    """In virtual coils, with the shots numbered as in `labels`. Lines of no such shot join the first."""
    number_of = {label: number for number, label in enumerate(labels)}
    numbers = np.array(
        [number_of.get(label, -part.are_guides) for part in parts for label in part.labels.tolist()]
    )
    order = np.argsort(numbers, kind="stable")[np.sum(numbers < 0) :]
    rows = np.concatenate([part.grid.targets for part in parts])[order]
    shape = (*parts[0].grid.shape, parts[0].grid.data.shape[2])
    kz, ky, kx = (along.ravel() for along in frequencies(shape))
    samples = np.concatenate([mixing @ part.grid.data for part in parts]).swapaxes(0, 1)
    return Shots(
        samples=samples.take(order, axis=1),
        trajectory=np.stack(
            np.broadcast_arrays(kx, ky[rows % shape[1], None], kz[rows // shape[1], None]), -1
        ),
        shape=shape,
        pixel_mm=_pixel_mm(info, shape),
        segments=numbers[order],
        is_navigator=np.repeat([part.are_guides for part in parts], [len(part.labels) for part in parts])[
            order
        ],
        rows=rows,
        calibration=mix_coils(mixing, centre),
    )


def spoke_shots(
    labels: np.ndarray, samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...], info: FrameInfo
) -> Shots:
    """Every spoke crosses the centre of k-space, so navigators add nothing."""
    return Shots(
        samples=samples,
        trajectory=trajectory,
        shape=shape,
        pixel_mm=_pixel_mm(info, shape),
        segments=labels,
        is_navigator=np.zeros(len(labels), bool),
    )


def _pixel_mm(info: FrameInfo, shape: tuple[int, ...]) -> tuple[float, ...]:
    fov_mm = info.fov_mm[-len(shape) :]
    return tuple(np.divide(fov_mm if all(fov_mm) else shape, shape)[::-1].tolist())
