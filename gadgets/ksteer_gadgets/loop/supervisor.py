"""The gadget that judges each shot of a sequence which keeps its own order."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Upstream
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import declared_user_counters
from ksteer_gadgets.layout.shot_ends import ShotEnds
from ksteer_gadgets.loop import policy
from ksteer_gadgets.loop.ledger import Goal
from ksteer_gadgets.loop.messages import AverageReviewed, Batch, Supervision
from ksteer_gadgets.loop.repeats import Repeats
from ksteer_gadgets.loop.screening import MOTION, Screening
from ksteer_gadgets.loop.shot_ledger import ShotLedger, weakest_snr
from ksteer_gadgets.mrd.messages import AcquisitionHeader, Readout
from ksteer_gadgets.planning.plan import scan_id
from ksteer_gadgets.planning.verdict import CARRIERS, GO_ON, REPEAT, STOP, Verdict
from ksteer_gadgets.prepare.parts import held_bytes
from ksteer_gadgets.prepare.side_readouts import FrameKey
from ksteer_gadgets.settings import setting

_MOST_AVERAGES = 1 << 16
_PROMPT_BYTES, _SHOTS_PER_REVIEW = 3 << 20, 3
"""Interleaved slices end their averages in quick succession. Those of more bytes than this take longer to
review than a shot lasts, so their reviews are spread over the shots that follow."""
_INTERLEAVED = "the repetitions of this scan are interleaved; use the chain default"


class Supervise(Repeats):
    """Sends a verdict after each shot, and holds a frame's readouts until its repetition or the scan ends.

    Each whole average goes down the chain to be reviewed. That happens in the thread which reconstructs, so
    no verdict depends on timing.
    """

    consumes = (Readout,)
    plans = True

    target_snr: float | None = setting(
        None,
        "Stop averaging once EstimatedSnr reaches this in every slice with tissue. The header's number of "
        "averages is the ceiling. auto or 0: off.",
        minimum=0,
    )
    plan_carrier: str = setting(
        "none",
        "Also send each verdict as message 1028: ksteer's own 24 bytes, or NHLBI's 21.",
        choices=("none", *CARRIERS),
    )

    def start(self) -> None:
        scan = self.scan
        limit = scan.header.encodings[0].limits.get("average")
        self._goal = Goal(
            target_error=None,
            target_snr=self.target_snr or None,
            ceiling=limit.maximum - limit.minimum + 1 if limit else _MOST_AVERAGES if self.target_snr else 1,
            repeat_share=self.repeat_share,
        )
        self._users, self._ends, self._was_whole = declared_user_counters(scan), ShotEnds(scan), True
        self._open(0)
        if self.plan_carrier != "none" and scan.to_gadgetron:
            raise KsteerError("stock Gadgetron cannot carry message 1028; take the verdicts over ZeroMQ")
        is_heard = self.plan_carrier != "none" or scan_id(scan.header) or scan.is_recording
        if (self.target_snr or self.repeat_spoiled) and not is_heard:
            scan.warn("verdicts cannot reach a sequence: the header has no ksteer_scan or measurementID")

    def _open(self, frame: int) -> None:
        self._ledger, self._screening = ShotLedger(self.scan.header, frame, self._users), Screening(self.scan)
        self._held_bytes, self._is_judged = 0, False

    def process(self, readout: Readout) -> Iterator[Any]:
        role, repetition = roles.role_of(readout), readout.head.idx.repetition
        if role == roles.SCOUT:
            return
        if repetition > self._ledger.frame and self._ledger.images:
            if not self._ledger.shots and self._ends.line_count == 1 and not self._ledger.is_complete:
                raise KsteerError(_INTERLEAVED)
            yield from self._end_frame()
            self._open(repetition)
        elif role == roles.IMAGING and repetition < self._ledger.frame:
            if not self._was_whole:
                raise KsteerError(_INTERLEAVED)
            self.scan.warn(
                f"readouts of repetition {repetition} came after the next had begun, and are not used"
            )
            return
        ledger = self._ledger
        ledger.frame = ledger.frame if ledger.images else repetition
        self._held_bytes += held_bytes(readout)
        self.scan.limits.check("max_frame_mb", self._held_bytes, "the raw data in unfinished frames")
        readout = Readout(AcquisitionHeader.from_buffer_copy(readout.head), readout.data, readout.trajectory)
        if (ended := self._ends.add(readout)) is not None:
            yield from self._close(ended)
        ledger.record(readout)
        ends = self._ends
        if (
            not self._is_judged
            and ends.line_count
            and ends.seems_over(ledger.length_of(ends.readouts, ends.line_count))
        ):
            yield from self._judge(ends.readouts)

    def _close(self, readouts: list[Readout]) -> Iterator[Any]:
        if not any(roles.role_of(readout) == roles.IMAGING for readout in readouts):
            self._ledger.others += readouts
        elif not self._is_judged:
            yield from self._judge(readouts)
        self._is_judged = False

    def _judge(self, readouts: list[Readout]) -> Iterator[Any]:
        ledger, self._is_judged = self._ledger, True
        ledger.add_shot(readouts)
        self._screening.judge(ledger)
        if self._screening.is_guided and not self.target_snr:
            # A volume's guide lines have shown its poses, and preparing it would take many shots' time.
            self._send(policy.verdict(ledger, self._goal))
            return
        average_bytes = self._held_bytes / len(ledger.images) / max(ledger.average_count, 1)
        is_played = ledger.average_count >= self._goal.ceiling
        at_once = None if is_played or len(ledger.images) == 1 or average_bytes < _PROMPT_BYTES else 0
        yield from self._review(at_once)
        if self.repeat_spoiled and policy.verdict(ledger, self._goal).action == STOP:
            ledger.ask_for_checks(lambda key, _: len(ledger.images[key].whole) == 1)
            yield from self._review(at_once)
        verdict = policy.verdict(ledger, self._goal)
        is_early = verdict.action == STOP and ledger.unreviewed and not ledger.has_stopped
        self._send(replace(verdict, action=GO_ON) if is_early else verdict)
        is_due = verdict.judged % _SHOTS_PER_REVIEW == 0 or len(ledger.unreviewed) > len(ledger.images)
        # After the last average no shot is waiting, so its reviews are best left until then.
        if (
            is_due
            and ledger.unreviewed
            and len(ledger.images[ledger.unreviewed[0][0]].whole) < self._goal.ceiling
        ):
            yield from self._review(most=1)

    def _send(self, verdict: Verdict) -> None:
        if verdict.action == REPEAT:
            self._ledger.shots[verdict.shot].asked_at = verdict.judged
        self._ledger.has_stopped |= verdict.action == STOP
        self.scan.publish_plan(replace(verdict, scan=scan_id(self.scan.header)))
        if self.plan_carrier != "none":
            self.scan.send_now(verdict.carried(self.plan_carrier))

    def _review(self, most: int | None = None) -> Iterator[Batch]:
        """Checking a slice's shots takes longest, so it waits until its averages disagree, or it has one."""
        ledger = self._ledger
        for _ in itertools.islice(itertools.count(), most):
            if not (due := ledger.unreviewed):
                return
            key, average = due[0]
            ledger.reviewed.add((key, average))
            yield Batch(ledger.readouts_of(key, {average}), self._supervision(key, average))
            ledger.ask_for_checks(lambda _, finding: finding.has_disagreed)

    def _supervision(self, key: FrameKey, average: int | None, **meta: str) -> Supervision:
        ledger = self._ledger
        spoiled = frozenset(number for number, shot in enumerate(ledger.shots) if shot.spoiled_by)
        repeats = frozenset(number for number, shot in enumerate(ledger.shots) if shot.original != number)
        return Supervision(
            key,
            average,
            ledger.shot_numbers(),
            spoiled,
            repeats,
            meta,
            key in ledger.checked or (self.repeat_spoiled and 1 in (len(ledger.images), self._goal.ceiling)),
        )

    def hear(self, message: Upstream) -> None:
        if isinstance(message, AverageReviewed):
            ledger = self._ledger
            ledger.findings[message.key][message.series] = message
            for number in message.spoiled:
                ledger.shots[number].spoiled_by = ledger.shots[number].spoiled_by or MOTION
            for number, motion_mm in message.motion_mm.items():
                if math.isnan(ledger.shots[number].motion_mm) or not self._screening.is_guided:
                    ledger.shots[number].motion_mm = motion_mm

    def finish(self) -> Iterator[Any]:
        return self._end_frame()

    def _end_frame(self) -> Iterator[Any]:
        yield from self._close(self._ends.take())
        ledger, scan = self._ledger, self.scan
        self._was_whole = ledger.is_complete
        is_cut = scan.is_cut and not self._was_whole
        for completion in () if is_cut else ledger.images.values():
            completion.settle()
        yield from self._review()
        if self.target_snr and ledger.images and not ledger.snr >= self.target_snr:
            known = f"the averages ended at an SNR of {ledger.snr:.1f}"
            unknown = "without a noise scan or two whole averages the SNR is unknown"
            scan.warn(f"target_snr={self.target_snr:g} is not met: {known if ledger.snr >= 0 else unknown}")
        for key in ledger.images:
            yield from self._image(key, is_cut)

    def _image(self, key: FrameKey, is_cut: bool) -> Iterator[Any]:
        ledger, scan = self._ledger, self.scan
        completion, findings = ledger.images[key], list(ledger.findings.pop(key, {}).values())
        whole, meta = completion.whole, {"RepeatedReadouts": str(ledger.repeated_readouts(key))}
        # A second average that was not cut short by a stop may be meant to cover only the centre.
        averages = set(whole) if len(whole) > 1 or (whole and ledger.has_stopped) else None
        if averages and completion.unfinished_share:
            scan.note("an average that was only begun is left out")
        if is_cut and not whole:
            meta["Incomplete"] = "1"
            scan.warn(f"the stream was cut in repetition {ledger.frame}, whose image may lack readouts")
        if math.isfinite(snr := weakest_snr([finding.snr for finding in findings])):
            meta["EstimatedSnr"] = f"{snr:.1f}"
        for finding in findings:
            for warning in finding.warnings:
                scan.warn(warning)
        is_all = len(whole) > 1 or (
            all(each.is_still for each in findings) and not completion.unfinished_share
        )
        is_merged = is_all and not self._screening.is_guided and all(each.merged for each in findings)
        readouts = ledger.readouts_of(key, averages, without_spoiled=True)
        lost = defaultdict(list)
        for number in ledger.lost_in(readouts):
            # The review of a frame that is not merged names the motion itself.
            if is_merged or ledger.shots[number].spoiled_by != MOTION:
                lost[ledger.shots[number].spoiled_by].append(str(number))
        for cause, numbers in lost.items():
            meta["SpoiledShots"] = ", ".join(filter(None, [meta.get("SpoiledShots"), *numbers]))
            scan.warn(f"{cause} spoiled the shots {', '.join(numbers)}, which were not acquired again")
        if is_merged and findings:
            yield from (each.merged(meta) for each in findings if each.merged)
        else:
            yield Batch(readouts, self._supervision(key, None, **meta))
