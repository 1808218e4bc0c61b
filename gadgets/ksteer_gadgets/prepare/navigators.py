"""Which phase-correction readouts describe which lines, and the phase that they show."""

from collections import defaultdict

import numpy as np

from ksteer_gadgets.algorithms.calibration.echo_phase import lead, likeness
from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.prepare.parts import Axes, Lines

_LEAST_LIKENESS = 0.8
"""Navigators that are typically less alike are phase-encoded, or noise."""


def has_both_directions(lines: Lines) -> bool:
    return bool(lines.was_reversed.any() and not lines.was_reversed.all())


def shot_count(runs: list[Lines]) -> int:
    """Of EPI: one for each run of readouts, or for each segment counter of its reversed ones."""
    return sum(len({kind for kind in _kinds(run) if kind[0]}) for run in runs if has_both_directions(run))


def direction_lead(shots: list[Lines], lines: Lines) -> np.ndarray | None:
    """The phase over x by which forward lines lead reversed ones, compared within each shot."""
    pairs = []
    for shot in shots if has_both_directions(lines) else ():
        if has_both_directions(shot) and shot.data.shape[1:] == lines.data.shape[1:]:
            profiles = to_image(shot.data, (-1,))
            pairs.append(
                (profiles[~shot.was_reversed].mean(axis=0), profiles[shot.was_reversed].mean(axis=0))
            )
    return lead(*np.concatenate(pairs, axis=1)) if pairs else None


def echo_leads(
    shots: list[Lines], served: list[Lines], axes: Axes, forward_lead_rad: np.ndarray | None
) -> list[np.ndarray] | None:
    """For each of `served`, (line, x): by how much each line leads the first one's central line.

    A line goes by the newest navigators of its direction and segment, which numbers the echo of a turbo spin
    echo, and the shot or direction of EPI. The directions' own difference is left out. None if all agree.
    """
    lines = served[0]
    shots = [shot for shot in shots if shot.data.shape[1:] == lines.data.shape[1:]]
    # The phase of an EPI shot is not that of the same shot in an earlier repetition.
    if forward_lead_rad is not None:
        shots = [shot for shot in shots if shot.heads[0].idx.repetition == lines.heads[0].idx.repetition]
        shots = shots if shot_count(shots) > 1 else []
    if not shots or served[-1].data.shape[1:] != lines.data.shape[1:]:
        return None
    profiles: list[np.ndarray] = []
    arrivals: dict[tuple[bool, int | None], list[tuple[int, int]]] = defaultdict(list)
    for shot in shots:
        own, kinds = to_image(shot.data, (-1,)), _kinds(shot)
        if forward_lead_rad is not None:
            own[shot.was_reversed] *= np.exp(1j * forward_lead_rad)
        for kind in dict.fromkeys(kinds):
            for key in (kind, (kind[0], None)):
                arrivals[key].append((shot.heads[0].scan_counter, len(profiles)))
            profiles.append(own[[kind == other for other in kinds]].mean(axis=0))
    follow_their_lines = shots[0].heads[0].scan_counter > lines.heads[0].scan_counter
    tables = {key: np.array(entries).T for key, entries in arrivals.items()}

    def navigator(kind: tuple[bool, int], number: int) -> int:
        table = tables.get(kind, tables.get((kind[0], None), tables.get((not kind[0], None))))
        assert table is not None
        index = table[0].searchsorted(number) - (not follow_their_lines)
        return table[1, min(max(index, 0), table.shape[1] - 1)]

    chosen = [
        np.array([navigator(kind, h.scan_counter) for kind, h in zip(_kinds(own), own.heads, strict=True)])
        for own in served
    ]
    partitions, rows = lines.indexes(axes)
    central = chosen[0][(np.abs(partitions - axes[0].size // 2) + np.abs(rows - axes[1].size // 2)).argmin()]
    others = sorted(set(np.concatenate(chosen).tolist()) - {central})
    leads = np.zeros((len(profiles), lines.data.shape[2]), np.float32)
    for other in others:
        leads[other] = lead(profiles[other], profiles[central])
    cosines = [likeness(profiles[other], profiles[central], leads[other]) for other in others]
    return [leads[own] for own in chosen] if leads.any() and np.median(cosines) > _LEAST_LIKENESS else None


def _kinds(lines: Lines) -> list[tuple[bool, int]]:
    return list(zip(lines.was_reversed.tolist(), (head.idx.segment for head in lines.heads), strict=True))
