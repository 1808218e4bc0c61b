"""Keeps a slice's readouts apart, with their shots, beside the frame that merges them."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import frequencies
from ksteer_gadgets.algorithms.motion.shots import Shots
from ksteer_gadgets.frames import FrameInfo
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.shots import shot_labels
from ksteer_gadgets.prepare.parts import LineFrame, Lines


def line_shots(frame: LineFrame, embedded: Lines | None, scan: Scan) -> Shots | None:
    """`embedded` holds the reference lines that are part of the image."""
    raw, imaging, navigators = frame.raw, frame.imaging, frame.motion_navigators
    labels = shot_labels(imaging.heads, raw.info, scan)
    if labels is None or raw.axes[0].size > 1 or (imaging.acquired != imaging.acquired[0]).any():
        return None
    shape = raw.axes[1].size, imaging.data.shape[2]
    data, rows, is_navigator = imaging.data, imaging.indexes(raw.axes)[1], np.zeros(len(labels), bool)
    place_of = {label: place for place, label in enumerate(dict.fromkeys(labels.tolist()))}
    has_counters = all(label == head.idx.segment for label, head in zip(labels, imaging.heads, strict=True))
    for lines in filter(None, (embedded, navigators if has_counters else None)):
        own = np.array([head.idx.segment for head in lines.heads])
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


def _pixel_mm(info: FrameInfo, shape: tuple[int, ...]) -> tuple[float, float]:
    _, height_mm, width_mm = info.fov_mm
    return (width_mm / shape[1], height_mm / shape[0]) if height_mm and width_mm else (1.0, 1.0)
