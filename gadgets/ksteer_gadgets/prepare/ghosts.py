"""EPI ghost correction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.epi import ghost_phase
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.parts import LineFrame, Lines
from ksteer_gadgets.settings import setting


class CorrectGhosts(Gadget):
    """Removes the linear phase between forward and reversed lines that the navigators show."""

    consumes = (LineFrame,)

    correct_ghosts: bool = setting(True, "Correct EPI ghosts from the phase-correction readouts.")

    def process(self, frame: LineFrame) -> Iterator[LineFrame]:
        imaging, navigators = frame.imaging, frame.navigators
        if not self.correct_ghosts or not _has_both_directions(imaging):
            yield frame
        elif (
            navigators is None
            or not _has_both_directions(navigators)
            or navigators.data.shape[1:] != imaging.data.shape[1:]
        ):
            self.scan.warn("lines alternate in direction without matching navigators, so ghosts may remain")
            yield frame
        else:
            profiles, backward = to_image(navigators.data, (-1,)), navigators.was_reversed
            phase_rad = ghost_phase(profiles[~backward].mean(axis=0), profiles[backward].mean(axis=0))
            self.scan.note("corrected EPI ghosts from the navigators")
            calibration = frame.calibration
            if (
                calibration
                and _has_both_directions(calibration)
                and calibration.data.shape[2] == len(phase_rad)
            ):
                calibration = _corrected(calibration, phase_rad)
            yield replace(frame, imaging=_corrected(imaging, phase_rad), calibration=calibration)


def _has_both_directions(lines: Lines) -> bool:
    return bool(lines.was_reversed.any() and not lines.was_reversed.all())


def _corrected(lines: Lines, phase_rad: np.ndarray) -> Lines:
    """A delay moves both directions equally far from the truth, so each takes half."""
    turns = np.exp(0.5j * np.where(lines.was_reversed, 1, -1)[:, None, None] * phase_rad).astype(np.complex64)
    return replace(
        lines, data=to_kspace(to_image(lines.data, (-1,)) * turns, (-1,)) * lines.acquired[:, None]
    )
