"""Finds the shots that motion or a spike has spoiled."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.shots import Shots, find_shots
from ksteer_gadgets.layout.steps import counters_of
from ksteer_gadgets.prepare.parts import RawFrame
from ksteer_gadgets.settings import setting

_SURE_STAY = 5
"""This many consecutive shots in one new position mean lasting motion, not a twitch."""
_UNINFERRED_LINES = (5, 1)
"""Central lines that are never dropped, each side, for one coil and for several: a gap there costs most."""


class CheckShots(Gadget):
    """A shot is a run of readouts with one segment counter. A clean repeat replaces a spoiled readout."""

    consumes = (RawFrame,)

    spoiled_shots: str = setting(
        "ignore",
        "Shots that motion or a spike has spoiled: warn names them, drop also leaves them out, and ignore "
        "does not look. repeat_spoiled implies drop.",
        choices=("warn", "drop", "ignore"),
    )

    def process(self, frame: RawFrame) -> Iterator[RawFrame]:
        self._check(frame)
        yield frame

    def _check(self, frame: RawFrame) -> None:
        info, repeats = frame.info, bool(frame.info.steering and frame.info.steering.goal.repeat_share)
        is_asked = repeats or (self.spoiled_shots != "ignore" and not info.is_unfinished)
        shots = (
            find_shots(
                frame.imaging,
                frame.motion_navigators,
                frame.encoding,
                frame.axes[1] if frame.is_cartesian else None,
            )
            if is_asked
            else None
        )
        repeated = len(frame.imaging) - len(set(shots.entries)) if shots else 0
        if info.steering or repeated:
            info.meta["RepeatedReadouts"] = str(repeated)
        if shots is None or not shots.is_spoiled.any():
            return
        is_spoiled = shots.is_spoiled[shots.numbers]
        clean = {entry for entry, spoiled in zip(shots.entries, is_spoiled, strict=True) if not spoiled}
        is_lost = np.array([entry not in clean for entry in shots.entries])
        drops = repeats or self.spoiled_shots == "drop"
        info.spoiled, info.has_moved = frozenset(np.flatnonzero(is_spoiled).tolist()), _has_moved(shots)
        if not info.is_unfinished:
            self._report(frame, shots, np.unique(shots.numbers[is_lost]), drops)
        is_kept = ~is_spoiled | (is_lost & (not drops))
        if drops and frame.is_cartesian and is_lost.any():
            is_kept |= _keep_centre(frame, is_lost, is_kept)
        if is_kept.any():
            frame.imaging = [readout for readout, kept in zip(frame.imaging, is_kept, strict=True) if kept]

    def _report(self, frame: RawFrame, shots: Shots, lost: np.ndarray, drops: bool) -> None:
        idx = frame.info.head.idx
        where = f"in slice {idx.slice}, repetition {idx.repetition}"
        if replaced := np.setdiff1d(np.flatnonzero(shots.is_spoiled), lost).tolist():
            self.scan.note(
                f"{where}, the spoiled shots {shots.names(replaced)} were replaced by their repeats"
            )
        if _has_moved(shots) or shots.leading_stay >= _SURE_STAY:
            outcome = "; the larger consistent set is kept" if drops else ""
            self.scan.warn(f"{where}, the subject moved and stayed there{outcome}")
        if len(lost):
            frame.info.meta["SpoiledShots"] = shots.names(lost.tolist())
            remedy = "they are left out" if drops else "spoiled_shots=drop leaves them out"
            if drops and frame.is_cartesian:
                remedy += ", but for the most central lines"
            self.scan.warn(
                f"{where}, motion or a spike spoiled the shots {shots.names(lost.tolist())}; {remedy}"
            )


def _keep_centre(frame: RawFrame, is_lost: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Spoiled central lines still serve for calibration. Returns those that also stay in the image."""
    lines = frame.axes[1]
    distances = np.abs(lines.indexes(counters_of(frame.imaging, 1)) - lines.size // 2)
    is_central = distances <= AMPLE_LINES // 2
    if (is_central & is_lost).any() and not frame.calibration:
        frame.calibration = [frame.imaging[n] for n in np.flatnonzero(is_central & (is_lost | is_kept))]
    return is_lost & (distances <= _UNINFERRED_LINES[len(frame.imaging[0].data) > 1])


def _has_moved(shots: Shots) -> bool:
    """The last shots share a new place: many of them, or some and their own repeats."""
    stay = shots.numbers >= len(shots.segments) - shots.trailing_stay
    entries = [entry for entry, stays in zip(shots.entries, stay, strict=True) if stays]
    return shots.trailing_stay >= _SURE_STAY or len(set(entries)) < len(entries)
