"""Scans of real heads that move, from `cases/moving_head.py` beside the public data.

That script resamples the head in image space under Biot-Savart coils, so it shares no operator with ksteer.
"""

import sys
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from benchmarks.support import DATA_DIR

sys.path.insert(0, str(DATA_DIR.parent / "cases"))
import moving_head
from moving_head import SCENES

HEADS = {"ixi034": "tuning", "ixi441": "held out", "studyforrest": "held out"}
Scene = Callable[[float, int], np.ndarray]


def turned_further(scene: Scene, factor: float) -> Scene:
    return lambda time, count: scene(time, count) * np.repeat([1, factor], 3)


EIGHT_DEGREES = {
    name: turned_further(SCENES[name], 8 / largest_deg)
    for name, largest_deg in {
        "step": 3,
        "step_without_neck": 3,
        "three_steps": 5,
        "drift": 3,
        "nods": 4,
    }.items()
}


def restless(seed: int, mm: float = 2.5, deg: float = 2.2) -> Scene:
    """A random walk with a few jerks, which strays as far as one patient in ten does."""
    rng = np.random.default_rng(seed)
    path = np.cumsum(rng.standard_t(2, (64, 6)), axis=0)
    path -= path[0]
    path *= np.repeat([mm, deg] / np.linalg.norm(path.reshape(-1, 2, 3), axis=2).max(axis=0), 3)
    return lambda time, count: path[int(time) * len(path) // count]


class Study(moving_head.Study):
    """With `contrast`, the scout sees fluid bright and white matter dark."""

    def __init__(self, head: str, contrast: bool = False, has_guides: bool = True, **options: object) -> None:
        source = np.load(DATA_DIR / f"arrays/vol_head_t1_{head}.npz")
        self._spectrum = lru_cache(4)(self._whole_spectrum)
        self._last_pose: tuple = ()
        super().__init__(source["images"], source["voxel_mm"], **options)
        self._has_guides, self._other = has_guides, None
        if contrast:
            level = source["images"] / np.percentile(source["images"], 99)
            swapped = np.interp(level, (0, 0.1, 0.25, 0.45, 0.7, 1), (0, 0.2, 1, 0.8, 0.55, 0.7))
            self._other = moving_head.Study(swapped, source["voxel_mm"], **options)

    def _whole_spectrum(self, pose: tuple, neck_stays: bool) -> np.ndarray:
        lines = super().signal(np.argwhere(np.ones(self.shape[:2])), np.array(pose), neck_stays)
        return lines.reshape(*self.shape[:2], *lines.shape[1:])

    def signal(self, lines: np.ndarray, pose: np.ndarray, neck_stays: bool = False) -> np.ndarray:
        """A pose that lasts is transformed once."""
        if self._other and lines is self.scout:
            return self._other.signal(lines, pose)
        lasts, self._last_pose = self._last_pose == tuple(pose), tuple(pose)
        if lasts and pose.any():
            return self._spectrum(tuple(pose), neck_stays)[tuple(lines.T)]
        return super().signal(lines, pose, neck_stays)

    def write(self, scene: Scene, neck_stays: bool, path: Path) -> None:
        scan = self.scan(scene, neck_stays)
        is_guide = 1 << moving_head.GUIDE - 1
        scan.rows = [row for row in scan.rows if self._has_guides or not int(row[0]["flags"]) & is_guide]
        scan.write(path)

    def truths(self, scene: Scene) -> list[np.ndarray]:
        """The noise-free full scan, in the scout's pose and in that of mid-scan."""
        middle = scene(len(self.shots) // 2, len(self.shots))
        if not middle.any():
            return [self.truth]
        spectrum = self._spectrum(tuple(middle), False).transpose(2, 0, 1, 3)
        return [self.truth, moving_head.rss(moving_head.ifft(spectrum, (1, 2, 3)))]

    def poses(self, scene: Scene) -> np.ndarray:
        """(shot, 6) as in `motion.tsv`. The script's axes run (z, y, x), which reverses turns."""
        rows = np.array([scene(shot, len(self.shots)) for shot in range(len(self.shots))])
        return np.hstack([rows[:, 2::-1], -np.deg2rad(rows[:, :2:-1])])
