"""What can be told of a shot as soon as it ends: a spike, a burst of interference, or a nod."""

import contextlib
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from ksteer_gadgets.algorithms.motion import bursts
from ksteer_gadgets.algorithms.motion.spikes import has_spike
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Progress, Scan
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import declared_centre, encoding_of, position
from ksteer_gadgets.layout.samples import kept_samples
from ksteer_gadgets.loop.shot_ledger import ShotLedger
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import stack_samples

if TYPE_CHECKING:
    from ksteer_gadgets.loop.follower import Follower

MOTION, SPIKE, BURST = "motion", "a spike", "a burst of interference"
_EARLY_SHOTS = 5
"""An image's first shots have few others to be compared with, so they are judged again with each new one."""
_COMPARED_READOUTS, _CENTRAL_PARTITIONS = 256, 3


class Screening:
    """Of one frame."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._spectrograms: dict[tuple[object, ...], dict[int, np.ndarray]] = defaultdict(dict)
        """By kind of readout, and by shot."""
        self._newest: dict[tuple[object, ...], tuple[int, list[Readout]]] = {}
        """By kind and first line, the last shot and its lines."""
        self._cleared: set[int] = set()
        self._follower: Follower | None = None
        self._followed: list[int] = []

    @property
    def is_guided(self) -> bool:
        return bool(self._followed)

    def judge(self, ledger: ShotLedger) -> None:
        """Marks the newest shot, and any earlier one that it shows up."""
        shot, kinds = ledger.shots[-1], defaultdict(list)
        for line in shot.lines:
            shape = line.data[:, kept_samples(line)].shape
            kinds[ledger.key_of(line), line.head.flags & flags.REVERSE, shape].append(line)
        for kind, lines in kinds.items():
            if (samples := _samples(lines)).shape[-1] < bursts.FEWEST_SAMPLES:
                continue
            if has_spike(samples, _centre(lines[0])):
                shot.spoiled_by = SPIKE
            planes = self._planes(lines)
            for plane in np.unique(planes):
                own = np.flatnonzero(planes == plane)
                self._find_bursts(ledger, [lines[n] for n in own], samples[:, own], (*kind, plane))
        if self._scan.header.encodings[0].encoded.matrix[0] > 2:
            # Readouts that cannot be followed are reported with their frame.
            with contextlib.suppress(KsteerError, ValueError):
                self._follow(ledger)

    def _planes(self, lines: list[Readout]) -> np.ndarray:
        """An object that varies little along z has its signal in a few partitions, so those stand alone."""
        centre = declared_centre(encoding_of(self._scan.header, lines[0]), 2)
        offsets = np.array([position(line)[1] for line in lines]) - centre
        return np.minimum(np.abs(offsets), _CENTRAL_PARTITIONS)

    def _find_bursts(
        self, ledger: ShotLedger, lines: list[Readout], samples: np.ndarray, kind: tuple[object, ...]
    ) -> None:
        known = self._spectrograms[kind]
        number, encoding = len(ledger.shots) - 1, encoding_of(self._scan.header, lines[0])
        sizes, steps = np.maximum([encoding.encoded.matrix[:2], encoding.acceleration], 1)
        echo_share = _centre(lines[0]) / samples.shape[-1]

        def has_burst(spectrograms: np.ndarray, judged: int) -> bool:
            others = [own for n, own in known.items() if n != judged and ledger.shots[n].spoiled_by != BURST]
            others = others[-(_COMPARED_READOUTS // len(lines) + 2) :]
            return sum(map(len, others)) >= bursts.FEWEST_OTHERS and bursts.has_burst(
                spectrograms,
                np.concatenate(others),
                samples.shape[-1],
                int(np.prod(sizes / steps)),
                echo_share,
            )

        known[number] = bursts.spectrograms(samples)
        for judged in known.keys() - self._cleared if len(known) <= _EARLY_SHOTS else [number]:
            if has_burst(known[judged], judged):
                ledger.shots[judged].spoiled_by = BURST
        # What comes again, in a repeat or in the next average, is the object's own signal.
        place = kind, *position(lines[0]), len(lines)
        earlier, before = self._newest.get(place, (number, lines))
        self._newest[place] = number, lines
        if (
            earlier != number
            and ledger.shots[number].spoiled_by == BURST
            and not has_burst(bursts.spectrograms(samples - _samples(before)) / 2, number)
        ):
            self._cleared |= {earlier, number}
            for shot in (ledger.shots[earlier], ledger.shots[number]):
                shot.spoiled_by = None if shot.spoiled_by == BURST else shot.spoiled_by

    def _follow(self, ledger: ShotLedger) -> None:
        from ksteer_gadgets.loop.follower import Follower  # SciPy is slow to import.

        shot = ledger.shots[-1]
        guides = [r for r in shot.readouts if roles.role_of(r) == roles.NAVIGATOR and not r.head.idx.contrast]
        if guides and not self._follower and len(ledger.shots) == 1:
            scout = [
                r for r in ledger.others if roles.role_of(r) == roles.REFERENCE and not r.head.idx.contrast
            ]
            self._follower = Follower(scout, self._scan) if scout else None
        if guides and self._follower and (moved := self._follower.add(guides)) is not None:
            self._followed.append(len(ledger.shots) - 1)
            shot.motion_mm = self._follower.trace_mm[-1]
            for restless in (ledger.shots[self._followed[index]] for index in moved):
                restless.spoiled_by = restless.spoiled_by or MOTION
            self._scan.show(Progress(None, (), list(self._follower.trace_mm)))


def _samples(lines: list[Readout]) -> np.ndarray:
    """(coil, readout, sample)."""
    kept = [Readout(line.head, line.data[:, kept_samples(line)], line.trajectory) for line in lines]
    return stack_samples(kept).swapaxes(0, 1)


def _centre(line: Readout) -> int:
    """Among the samples that are kept."""
    return (line.head.center_sample or line.data.shape[1] // 2) - kept_samples(line).start
