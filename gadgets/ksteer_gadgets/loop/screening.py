"""What can be told of a shot as soon as it ends: a spike, a burst of interference, or a nod."""

import contextlib
from collections import defaultdict

import numpy as np

from ksteer_gadgets.algorithms.motion import bursts
from ksteer_gadgets.algorithms.motion.spikes import without_spikes
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Progress, Scan
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import encoding_of
from ksteer_gadgets.layout.samples import kept_samples
from ksteer_gadgets.loop.follower import Follower
from ksteer_gadgets.loop.shot_ledger import ShotLedger
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import stack_samples

MOTION, SPIKE, BURST = "motion", "a spike", "a burst of interference"
_EARLY_SHOTS = 5
"""An image's first shots have few others to be compared with, so they are judged again with each new one."""
_COMPARED_READOUTS = 512


class Screening:
    """Of one frame."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._spectrograms: dict[tuple[object, ...], dict[int, np.ndarray]] = defaultdict(dict)
        """By kind of readout, and by shot."""
        self._follower: Follower | None = None
        self._followed: list[int] = []

    @property
    def is_guided(self) -> bool:
        return bool(self._followed)

    def judge(self, ledger: ShotLedger) -> None:
        """Marks the newest shot, and any earlier one that it shows up."""
        number, shot, kinds = len(ledger.shots) - 1, ledger.shots[-1], defaultdict(list)
        for line in shot.lines:
            kinds[
                ledger.key_of(line), line.head.flags & flags.REVERSE, line.data[:, kept_samples(line)].shape
            ].append(line)
        for kind, lines in kinds.items():
            samples = stack_samples(
                [Readout(r.head, r.data[:, kept_samples(r)], r.trajectory) for r in lines]
            ).swapaxes(0, 1)
            if samples.shape[-1] < bursts.FEWEST_SAMPLES:
                continue
            if without_spikes(samples)[1].any():
                shot.spoiled_by = SPIKE
            known = self._spectrograms[kind]
            known[number] = bursts.spectrograms(samples)
            encoding = encoding_of(self._scan.header, lines[0])
            sizes, steps = np.maximum([encoding.encoded.matrix[:2], encoding.acceleration], 1)
            line_count = int(np.prod(sizes / steps))
            for judged in list(known) if len(known) <= _EARLY_SHOTS else [number]:
                others = [
                    own for n, own in known.items() if n != judged and ledger.shots[n].spoiled_by != BURST
                ]
                others = others[-(_COMPARED_READOUTS // len(lines) + 2) :]
                if sum(map(len, others)) >= bursts.FEWEST_OTHERS and bursts.has_burst(
                    known[judged], np.concatenate(others), samples.shape[-1], line_count
                ):
                    ledger.shots[judged].spoiled_by = BURST
        if self._scan.header.encodings[0].encoded.matrix[0] > 2:
            # Readouts that cannot be followed are reported with their frame.
            with contextlib.suppress(KsteerError, ValueError):
                self._follow(ledger)

    def _follow(self, ledger: ShotLedger) -> None:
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
