"""PNG and GIF, for looking at: one grey scale for the whole series, and square pixels."""

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from ksteer_gadgets.mrd.messages import Image
from ksteer_server.export.series import frame_order, height_mm, main_series, values, voxel_to_patient
from ksteer_server.pictures import display_range, to_grey

_FRAME_MS = 100
_MOST_STRETCH = 8


def write_png(store: Path, path: Path, report: Callable[[str], None]) -> None:
    """All planes and frames side by side, with each frame's slices in the order of their positions."""
    stored = main_series(store, report)
    images = sorted(
        stored, key=lambda image: (frame_order(image), height_mm(image, stored[0]), image.head.slice)
    )
    planes = np.concatenate([values(image) for image in images])
    _tiled(to_grey(planes), images[0]).save(path, "PNG")


def write_gif(store: Path, path: Path, report: Callable[[str], None]) -> None:
    """Frames in time with their slices side by side; a single frame runs through its slices instead."""
    images = main_series(store, report)
    levels = display_range(np.concatenate([values(image) for image in images]))
    by_place: dict[tuple[float, int, int], list[np.ndarray]] = defaultdict(list)
    for image in sorted(images, key=frame_order):
        place = height_mm(image, images[0]), image.head.slice, image.head.contrast
        by_place[place].append(to_grey(values(image), levels))
    places = [by_place[place] for place in sorted(by_place)]
    frames = [
        np.concatenate([place[min(t, len(place) - 1)] for place in places])
        for t in range(max(map(len, places)))
    ]
    if len(frames) == 1:
        frames = list(frames[0][:, None])
    first, *others = (_tiled(frame, images[0]) for frame in frames)
    first.save(path, "GIF", save_all=True, append_images=others, duration=_FRAME_MS, loop=0)


def _tiled(planes: np.ndarray, image: Image) -> Picture.Image:
    count, height, width = planes.shape
    columns = math.ceil(math.sqrt(count))
    padded = np.pad(planes, ((0, -count % columns), (0, 0), (0, 0)))
    picture = Picture.fromarray(
        padded.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)
    )
    spacing_mm = np.linalg.norm(voxel_to_patient(image)[:3, :2], axis=0)
    stretch_x, stretch_y = np.minimum(spacing_mm / spacing_mm.min(), _MOST_STRETCH)
    return picture.resize((round(picture.width * stretch_x), round(picture.height * stretch_y)))
