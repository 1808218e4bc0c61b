"""Removes the phase between readouts, which would give ghosts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.echo_phase import interleaved_leads
from ksteer_gadgets.algorithms.calibration.epi import fitted_ghost_phase
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.frames import SeriesKey
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.navigators import direction_lead, echo_leads, has_both_directions, shot_count
from ksteer_gadgets.prepare.parts import Axes, LineFrame, Lines
from ksteer_gadgets.settings import setting

_CENTRE = (12, 48)
"""The partitions and lines on which groups of readouts are compared."""
_HARMLESS_RAD = 0.02
"""Leaves a ghost of 1%."""


class CorrectGhosts(Gadget):
    """Turns lines by a smooth phase along x: by their direction, their echo or shot, and their average."""

    consumes = (LineFrame,)

    correct_ghosts: bool = setting(
        True,
        "Remove the phase between the echoes and shots of EPI and turbo spin echo, by the phase-correction "
        "readouts. EPI without those is corrected from the image.",
    )

    def start(self) -> None:
        # One fit serves a whole series, in which a phase that jitters would look like signal.
        self._fitted: dict[tuple[SeriesKey, int], np.ndarray] = {}

    def process(self, frame: LineFrame) -> Iterator[LineFrame]:
        if self.correct_ghosts and (frame.navigators or has_both_directions(frame.imaging)):
            frame = self._by_echo(frame)
        has_blind_shots = self.correct_ghosts and shot_count(frame.navigators) < 2 <= shot_count(
            [frame.imaging]
        )
        if frame.raw.aligns_averages or has_blind_shots:
            frame = self._by_group(frame, has_blind_shots)
        yield frame

    def _by_echo(self, frame: LineFrame) -> LineFrame:
        imaging, calibration, raw = frame.imaging, frame.calibration, frame.raw
        lead_rad = direction_lead(frame.navigators, imaging)
        if lead_rad is not None:
            self._say("corrected EPI ghosts", "the navigators show their phase")
        elif has_both_directions(imaging):
            lead_rad = self._fit(imaging, raw.axes, raw.info.series)
        is_embedded = calibration is not None and not (raw.reference_axes or frame.calibration_navigators)
        served = [imaging, calibration] if calibration and is_embedded else [imaging]
        leads = echo_leads(frame.navigators, served, raw.axes, lead_rad)
        if leads is not None:
            self._say("aligned the echoes and shots", "their phase-correction readouts differ in phase")
        own_leads = leads[1] if leads and is_embedded else None
        if calibration:
            own_rad = direction_lead(frame.calibration_navigators, calibration)
            own_rad = lead_rad if own_rad is None else own_rad
            axes = raw.reference_axes or raw.axes
            if found := echo_leads(frame.calibration_navigators, [calibration], axes, own_rad):
                own_leads = found[0]
            calibration = _turned(calibration, own_leads, own_rad)
        imaging = _turned(imaging, leads[0] if leads else None, lead_rad)
        return replace(frame, imaging=imaging, calibration=calibration)

    def _by_group(self, frame: LineFrame, by_shot: bool) -> LineFrame:
        """Aligns what no navigator describes: averages, and EPI shots with a segment counter each."""
        imaging, calibration, raw = frame.imaging, frame.calibration, frame.raw

        def labels(lines: Lines) -> list[tuple[int, int, int]]:
            return [
                (head.idx.average * raw.aligns_averages, head.idx.segment * by_shot, backward * by_shot)
                for head, backward in zip(lines.heads, lines.was_reversed.tolist(), strict=True)
            ]

        numbers = {label: number for number, label in enumerate(sorted(set(labels(imaging))))}
        if len(numbers) < 2:
            return frame
        line_count = len(numbers) * np.minimum([axis.size for axis in raw.axes], _CENTRE).prod()
        self.scan.limits.check("max_frame_mb", line_count * imaging.data[0].nbytes, "a frame's averages")
        groups = np.array([numbers[label] for label in labels(imaging)])
        lines, reference = _centre(imaging, raw.axes, groups, len(numbers)), None
        own = None
        if calibration and calibration.data.shape[1:] == imaging.data.shape[1:]:
            own = np.array([numbers.get(label, 0) * raw.calibration_is_own for label in labels(calibration)])
            extra = _centre(calibration, raw.reference_axes or raw.axes, own, len(numbers), lines.shape[2:4])
            # Embedded reference lines fill the gaps of their own average, and may repeat another's lines.
            if raw.calibration_is_own and not (
                raw.encoding.has_separate_reference or lines[extra != 0].any()
            ):
                lines += _centre(calibration, raw.axes, own, len(numbers))
            else:
                reference = extra[own[0]]
        leads = interleaved_leads(lines, reference)
        topic, noun = ("Ghosts", "shots") if by_shot else ("Averages", "averages")
        if np.abs(leads).max() < _HARMLESS_RAD:
            self.scan.conclude(topic, f"the {noun} are added as they are", "their phases agree")
            return frame
        self.scan.conclude(
            topic, f"the {noun} are aligned and then added", "they differ in phase", self.scan.note
        )
        is_far = np.cos(leads).mean(axis=1).min() < 0.7
        if is_far and reference is None and not lines.all(axis=0).any():
            self.scan.warn(
                f"the {noun} differ widely in phase, and have no navigators or reference lines; "
                "the image may be shifted along y"
            )
        if calibration and own is not None:
            calibration = _turned(calibration, leads[own])
        return replace(frame, imaging=_turned(imaging, leads[groups]), calibration=calibration)

    def _say(self, outcome: str, reason: str) -> None:
        self.scan.conclude("Ghosts", outcome, reason, self.scan.note)

    def _fit(self, lines: Lines, axes: Axes, series: SeriesKey) -> np.ndarray:
        key = (series._replace(average=0), lines.data.shape[2])
        if key in self._fitted:
            return self._fitted[key]
        partitions, rows = lines.indexes(axes)
        central = partitions == partitions[np.abs(partitions - axes[0].size // 2).argmin()]
        kspace = np.zeros((2, lines.data.shape[1], axes[1].size, lines.data.shape[2]), np.complex64)
        kspace[lines.was_reversed[central].astype(int), :, rows[central]] = lines.data[central]
        phase_rad = fitted_ghost_phase(*kspace)
        self._say("corrected EPI ghosts from the image itself", "there are no navigators")
        if np.ptp(rows) >= len(set(rows.tolist())):
            self.scan.warn("lines are skipped and there are no navigators, so ghosts may remain")
        else:
            # That search covers every offset and slope. What is left of the ghost then shows any curve.
            rest = _centre(lines, axes, lines.was_reversed.astype(int), 2)
            rest[1] *= np.exp(1j * phase_rad)
            phase_rad -= interleaved_leads(rest)[1]
        if kspace.any():
            self._fitted[key] = phase_rad
        return phase_rad


def _centre(
    lines: Lines, axes: Axes, groups: np.ndarray, count: int, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """(group, coil, kz, ky, x): the central lines as profiles, zero-filled."""
    nz, ny = shape or (min(axes[0].size, _CENTRE[0]), _CENTRE[1])
    partitions, rows = lines.indexes(axes)
    z, y = partitions - axes[0].size // 2 + nz // 2, rows - axes[1].size // 2 + ny // 2
    kept = (z >= 0) & (z < nz) & (y >= 0) & (y < ny)
    centre = np.zeros((count, lines.data.shape[1], nz, ny, lines.data.shape[2]), np.complex64)
    centre[groups[kept], :, z[kept], y[kept]] = to_image(lines.data[kept], (-1,))
    return centre


def _turned(lines: Lines, leads_rad: np.ndarray | None, forward_lead_rad: np.ndarray | None = None) -> Lines:
    """Without each line's lead (line, x). A delay moves both directions equally far, so each takes half."""
    if forward_lead_rad is not None and len(forward_lead_rad) == lines.data.shape[2]:
        halves = np.where(lines.was_reversed, -0.5, 0.5)[:, None] * forward_lead_rad
        if has_both_directions(lines):
            leads_rad = halves if leads_rad is None else leads_rad + halves
    if leads_rad is None:
        return lines
    turns = np.exp(-1j * leads_rad.astype(np.float32))[:, None]
    return replace(
        lines, data=to_kspace(to_image(lines.data, (-1,)) * turns, (-1,)) * lines.acquired[:, None]
    )
