"""Fits each shot's pose while a volume is still being acquired.

It goes by the header's counters alone. The finished volume is fitted again, in the layout found for it.
"""

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import KEPT_SIZE
from ksteer_gadgets.algorithms.data.shots import VOLUME_POSE_SIZE, Shots, distances_mm
from ksteer_gadgets.algorithms.motion.coarse_volume import CoarseVolume
from ksteer_gadgets.algorithms.motion.volume_check import is_spread, judged, restless_so_far, scout_fit
from ksteer_gadgets.frames import FrameInfo, SeriesKey
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.counters import encoding_of, step_limit
from ksteer_gadgets.layout.steps import Axis
from ksteer_gadgets.loop.volumes import gives_maps, virtual_coils
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.align import AlignReadouts
from ksteer_gadgets.prepare.shots import labelled_lines, volume_shots

_FIRST_SHOTS, _NEWEST_SHOTS = 2, 6
"""A shot is fitted together with these, to which its pose and its misfit are referred."""
_JERK_MM = 6
"""A head that lies this far away for one shot alone was hardly still during it."""


class Follower:
    def __init__(self, scout: list[Readout], scan: Scan) -> None:
        self._encoding = encoding = encoding_of(scan.header, scout[0])
        silent, self._noise_std = Scan(scan.header, limits=scan.limits), scan.noise_std or 0.0
        self._aligner = AlignReadouts(scan=silent, reversed_centre=None, centre_sample=None)
        self._aligner.start()
        partitions, rows = (
            Axis(size, limit.center if limit and limit.center else size // 2)
            for size, limit in zip(
                encoding.encoded.matrix, (step_limit(encoding, 2), step_limit(encoding, 1)), strict=False
            )
        )
        self._axes, lines = (partitions, rows), self._aligner.lines_alone(scout, encoding)
        self._centre = labelled_lines(lines, self._axes, False).grid.centre(KEPT_SIZE)
        self._mixing, fov_mm = virtual_coils(self._centre), (*encoding.encoded.fov_mm[:2], lines.fov_x_mm)
        self._info = FrameInfo(head=scout[0].head, series=SeriesKey(), fov_mm=fov_mm, completed_s=0)
        self._volume: CoarseVolume | None = None
        self._guides: list[list[Readout]] = []
        self._fitted_mm = np.zeros((0, VOLUME_POSE_SIZE))
        self.trace_mm: list[float] = []
        """Each shot's distance from the start."""

    def add(self, guides: list[Readout]) -> list[int] | None:
        """The shots so far that are now seen to hold motion; None if no pose can be fitted."""
        chosen = [
            n for n in range(len(self._guides)) if n < _FIRST_SHOTS or n > len(self._guides) - _NEWEST_SHOTS
        ]
        shots = self._shots([*(self._guides[n] for n in chosen), guides])
        if not self._volume and gives_maps(self._centre):
            self._volume = CoarseVolume(shots, self._noise_std)
        probes = self._volume.within_scout(self._volume.reduced(shots)) if self._volume else None
        if not (self._volume and probes and is_spread(probes, len(chosen) + 1)):
            return None
        start_mm = self._fitted_mm[[*chosen, -1]] if chosen else np.zeros((1, VOLUME_POSE_SIZE))
        fit, is_alike = scout_fit(self._volume, probes, start_mm)
        assert fit
        poses_mm, is_spoiled = judged(fit, is_alike)[0], restless_so_far(fit)
        self._guides.append(guides)
        self._fitted_mm = np.vstack([self._fitted_mm, fit.poses_mm[-1]])
        self.trace_mm.append(round(float(distances_mm(poses_mm[-1])), 3))
        newest = len(self._guides) - 1
        moved = np.compress(is_spoiled, [*chosen, newest]).tolist()
        if newest > 1:
            before_mm, between_mm, after_mm = self._fitted_mm[-3:]
            away_mm = distances_mm(between_mm - np.array([before_mm, after_mm])).min()
            moved += [newest - 1] * bool(away_mm > _JERK_MM + distances_mm(after_mm - before_mm))
        return moved

    def _shots(self, guides: list[list[Readout]]) -> Shots:
        lines = self._aligner.lines_alone([readout for shot in guides for readout in shot], self._encoding)
        numbers = np.repeat(np.arange(len(guides)), list(map(len, guides)))
        part = labelled_lines(lines, self._axes, True)._replace(labels=numbers)
        return volume_shots([part], range(len(guides)), self._centre, self._mixing, self._info)
