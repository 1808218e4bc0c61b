"""What a slice's readouts so far show, as one frozen finding, and the slice as it would be at rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import AMPLE_LINES
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import Shots
from ksteer_gadgets.algorithms.motion.check import Check, check_shots
from ksteer_gadgets.algorithms.motion.correction import lines_at_rest, merged_lines, spokes_at_rest
from ksteer_gadgets.algorithms.motion.judgement import Judgement, judge

if TYPE_CHECKING:
    from ksteer_gadgets.loop.outlook import Outlook

_ROUGH_LIMIT, _ROUGH_AFTER_MOTION = 0.04, 0.02
"""An error that is only roughly known may count in the estimate up to this size. What poses leave unexplained
shows that the motion was not rigid, and is then a small part of the harm."""
_ONE_COIL_UNTIED = 0.1
"""With one coil, poses that undo more damage than this must be confirmed by repeated lines."""
_SURE_FIT = 0.15
"""With several coils, poses that leave less than this share of the misfit need no such confirmation."""
_AMBIGUOUS = 0.015**2
"""The expected damage from which a line is worth repeating."""
_UNINFERRED_LINES = (5, 1)
"""Central lines that are never dropped, each side, for one coil and for several: a gap there costs most."""
_SUSPECT_LINE, _SUSPECT_FRAME = 0.1**2, 0.045**2
"""Of the energy. A signal that falls to a third leaves more than the second, though only at first."""
_REFITTED = 0.02**2
"""Earlier trials of lines no longer count once the poses of their readouts change by this much damage."""


@dataclass(frozen=True, kw_only=True)
class Asked:
    """What the chain wants of a review."""

    correct_motion: bool | None = False
    drops: bool = False
    """Spoiled readouts are left out even where they have no clean repeat."""
    forecasts: bool = False
    is_final: bool = True
    is_thorough: bool = False
    """Otherwise the shots get a quick check first, and a thorough one only if that finds anything."""
    methods: Mapping[str, Any] = field(default_factory=dict)
    region: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Finding:
    outlook: "Outlook | None" = None
    check: Check | None = None
    judgement: Judgement | None = None
    """Both are None for a frame without shots."""
    spoiled: frozenset[int] = frozenset()
    """Imaging readouts, numbered in the order of arrival."""
    lost: frozenset[int] = frozenset()
    """Those of them that have no clean repeat."""
    ambiguous: frozenset[int] = frozenset()
    """Imaging readouts that only a repeat can place before or after a move."""
    witness: int | None = None
    """The imaging readout to repeat at the end, where nothing else would show a lasting change."""
    places: tuple[int, ...] = ()
    """For each imaging readout, as in the judgement."""
    is_corrected: bool = False
    inconsistency: float = 0.0
    """The relative error that disagreement between the shots leaves in the image."""
    unexplained: float = 0.0
    """The part of it that no pose explains."""
    passing: float = 0.0
    """The part of it that repeating the lost readouts would remove."""
    mistrust: str | None = "the frame has no shots to check against one another"
    """Why the inconsistency cannot be relied on, if it cannot."""

    @property
    def error(self) -> float:
        return math.hypot(self.outlook.error, self.inconsistency) if self.outlook else math.inf

    @property
    def has_moved(self) -> bool:
        """Motion is not corrected, and the subject no longer lies where most of the frame was acquired."""
        recent = range(len(self.places) * 2 // 3, len(self.places))
        return not self.is_corrected and len(set(self.places)) > 1 and self.spoiled.issuperset(recent)


def review(
    frame: Measurement, shots: Shots | None, previous: Finding | None, asked: Asked
) -> tuple[Finding, Measurement]:
    """`previous` is the finding for the frame's first readouts. An undisturbed frame is returned as it is."""
    finding, before = Finding(), previous.outlook if previous else None
    if shots:
        earlier = previous.check if previous else None
        check = check_shots(shots, frame.noise_std, earlier, is_thorough=asked.is_thorough)
        finding, frame = _mend(frame, shots, check, judge(shots, check, asked.correct_motion), asked)
        if previous and previous.judgement and finding.judgement and shots.rows is not None:
            then, now = (each.poses * each.is_corrected for each in (previous.judgement, finding.judgement))
            change = np.pad(now[: len(then)] - then, ((0, len(now) - len(then)), (0, 0)))
            before = before if shots.damage(change).sum() < _REFITTED else None
    if asked.forecasts:
        from ksteer_gadgets.loop.outlook import outlook

        is_final = asked.is_final or bool(previous and not before)
        finding = replace(
            finding, outlook=outlook(frame, before, asked.methods, asked.region, is_final=is_final)
        )
    return finding, frame


def _mend(
    frame: Measurement, shots: Shots, check: Check, judgement: Judgement, asked: Asked
) -> tuple[Finding, Measurement]:
    imaging, is_spoiled = ~shots.is_navigator, judgement.is_spoiled
    is_lost = is_spoiled & ~np.isin(shots.entries, shots.entries[imaging & ~is_spoiled])
    is_kept = imaging & ~is_spoiled | (is_lost & (not asked.drops))
    if shots.rows is not None:
        distances = np.abs(shots.rows - shots.shape[0] // 2)
        is_kept |= is_lost & (distances <= _UNINFERRED_LINES[len(shots.samples) > 1])
        if frame.calibration is None and (is_lost & ~is_kept & (distances <= AMPLE_LINES // 2)).any():
            # Spoiled central lines still serve for calibration.
            frame = replace(frame, calibration=frame.kspace * frame.grid.mask)
    is_kept = is_kept if is_kept.any() else imaging
    if judgement.is_corrected or (is_kept != imaging).any():
        poses = judgement.poses * judgement.is_corrected
        frame = _at_rest(
            frame, shots.taking(is_kept), poses[is_kept], check.errors[is_kept], not asked.is_final
        )
    finding = Finding(
        check=check,
        judgement=judgement,
        spoiled=frozenset(np.flatnonzero(is_spoiled[imaging]).tolist()),
        lost=frozenset(np.flatnonzero(is_lost[imaging]).tolist()),
        ambiguous=frozenset(np.flatnonzero(judgement.ambiguity[imaging] > _AMBIGUOUS).tolist()),
        witness=_witness(shots, check),
        places=tuple(judgement.places[imaging].tolist()),
        is_corrected=judgement.is_corrected,
        inconsistency=float(judgement.damage[is_kept].sum() ** 0.5),
        unexplained=float(judgement.unexplained[is_kept].sum() ** 0.5),
        passing=float(judgement.damage[is_kept & is_lost].sum() ** 0.5),
    )
    return replace(finding, mistrust=_mistrust(shots, check, judgement, finding)), frame


def _witness(shots: Shots, check: Check) -> int | None:
    """The first shot's strongest line. Several coils need it only once their lines have disagreed."""
    is_suspect = check.errors.max() > _SUSPECT_LINE or check.suspicion > _SUSPECT_FRAME
    if shots.rows is None or shots.is_navigator.any() or not (is_suspect or shots.has_lone_lines):
        return None
    return int(np.argmax(shots.shares.sum(axis=1) * (shots.numbers == 0)))


def _mistrust(shots: Shots, check: Check, judgement: Judgement, finding: Finding) -> str | None:
    if not check.is_compared:
        return "the shots could not be checked against one another"
    if judgement.signal_change:
        return "the signal changed during the frame"
    if finding.unexplained > (_ROUGH_AFTER_MOTION if finding.is_corrected else _ROUGH_LIMIT):
        return "the shots disagree by an amount that is only roughly known"
    if shots.rows is None or not (finding.is_corrected and judgement.places.any()):
        return None
    lines = ~shots.is_navigator & ~judgement.is_spoiled
    is_repeated = lines & (np.bincount(shots.rows, lines)[shots.rows] > 1)
    is_untied = ~np.isin(judgement.places, judgement.places[is_repeated])
    is_untied |= is_untied[judgement.places == 0].any()
    undone = shots.damage(judgement.poses)[is_untied].sum()
    if len(shots.samples) > 1:
        is_unsure = check.doubt[is_untied].sum() > _ROUGH_LIMIT**2
        is_unsure |= check.misfit_share > _SURE_FIT and undone > _ROUGH_LIMIT**2
    else:
        is_unsure = undone > _ONE_COIL_UNTIED**2
        is_unsure |= not shots.is_navigator.any() or judgement.ambiguity.sum() > _ROUGH_LIMIT**2
    return "the poses could not be confirmed" if is_unsure else None


def _at_rest(
    frame: Measurement, shots: Shots, poses: np.ndarray, errors: np.ndarray, is_rough: bool
) -> Measurement:
    if shots.rows is None:
        mended = Measurement.along(*spokes_at_rest(shots, poses, frame.noise_std, is_rough), shots.shape)
    else:
        lines = lines_at_rest(shots, poses, frame.noise_std, is_rough)
        mended = merged_lines(lines, shots.rows, shots.shape[0], errors)
    return replace(mended, calibration=frame.calibration, known_noise_std=frame.known_noise_std)
