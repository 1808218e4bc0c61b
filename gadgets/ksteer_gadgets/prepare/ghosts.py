"""EPI ghost correction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.epi import fitted_ghost_phase, ghost_phase
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.frames import SeriesKey
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.parts import Axes, LineFrame, Lines
from ksteer_gadgets.settings import setting


class CorrectGhosts(Gadget):
    """Removes the linear phase between forward and reversed lines."""

    consumes = (LineFrame,)

    correct_ghosts: bool = setting(
        True, "Correct EPI ghosts from the phase-correction readouts, or without those from the image."
    )

    def start(self) -> None:
        # One fit serves a whole series, in which a phase that jitters would look like signal.
        self._fitted: dict[tuple[SeriesKey, int], np.ndarray] = {}

    def process(self, frame: LineFrame) -> Iterator[LineFrame]:
        imaging, calibration, raw = frame.imaging, frame.calibration, frame.raw
        if not self.correct_ghosts or not _has_both_directions(imaging):
            yield frame
            return
        phase_rad = _navigated(frame.navigators, imaging)
        if phase_rad is not None:
            self.scan.conclude(
                "Ghosts", "corrected EPI ghosts", "the navigators show their phase", self.scan.note
            )
        else:
            phase_rad = self._fit(imaging, raw.axes, raw.info.series)
        if calibration and _has_both_directions(calibration):
            own_rad = _navigated(frame.calibration_navigators, calibration)
            if own_rad is not None or calibration.data.shape[2] == len(phase_rad):
                calibration = _corrected(calibration, phase_rad if own_rad is None else own_rad)
        yield replace(frame, imaging=_corrected(imaging, phase_rad), calibration=calibration)

    def _fit(self, lines: Lines, axes: Axes, series: SeriesKey) -> np.ndarray:
        key = (series._replace(average=0), lines.data.shape[2])
        if key in self._fitted:
            return self._fitted[key]
        partitions, rows = lines.indexes(axes)
        central = partitions == partitions[np.abs(partitions - axes[0].size // 2).argmin()]
        kspace = np.zeros((2, lines.data.shape[1], axes[1].size, lines.data.shape[2]), np.complex64)
        kspace[lines.was_reversed[central].astype(int), :, rows[central]] = lines.data[central]
        phase_rad = fitted_ghost_phase(*kspace)
        self.scan.conclude(
            "Ghosts", "corrected EPI ghosts from the image itself", "there are no navigators", self.scan.note
        )
        if np.ptp(rows) >= len(set(rows.tolist())):
            self.scan.warn("lines are skipped and there are no navigators, so ghosts may remain")
        if kspace.any():
            self._fitted[key] = phase_rad
        return phase_rad


def _has_both_directions(lines: Lines) -> bool:
    return bool(lines.was_reversed.any() and not lines.was_reversed.all())


def _navigated(shots: list[Lines], lines: Lines) -> np.ndarray | None:
    """Directions are compared within each shot, since shots may differ in phase."""
    pairs = []
    for shot in shots:
        if _has_both_directions(shot) and shot.data.shape[1:] == lines.data.shape[1:]:
            profiles = to_image(shot.data, (-1,))
            pairs.append(
                (profiles[~shot.was_reversed].mean(axis=0), profiles[shot.was_reversed].mean(axis=0))
            )
    return ghost_phase(*np.concatenate(pairs, axis=1)) if pairs else None


def _corrected(lines: Lines, phase_rad: np.ndarray) -> Lines:
    """A delay moves both directions equally far from the truth, so each takes half."""
    turns = np.exp(0.5j * np.where(lines.was_reversed, 1, -1)[:, None, None] * phase_rad).astype(np.complex64)
    return replace(
        lines, data=to_kspace(to_image(lines.data, (-1,)) * turns, (-1,)) * lines.acquired[:, None]
    )
