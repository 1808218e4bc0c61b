"""Gathers readouts into frames, and lets each go as soon as it is complete."""

import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameInfo, SeriesKey
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import (
    carries_kz,
    declared_user_counters,
    encoding_of,
    is_cartesian,
    position,
    split_by_user_counters,
)
from ksteer_gadgets.layout.frame_end import OpenFrame, Place, is_part_filled
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.loop.messages import Batch, GuidedShot, Review, Steering
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead
from ksteer_gadgets.prepare.parts import RawFrame, held_bytes
from ksteer_gadgets.prepare.side_readouts import FrameKey, SideStores, joined
from ksteer_gadgets.settings import setting

_ENDS_ALL_SLICES = flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT
_ENDS_FRAME = flags.LAST_IN_SLICE | _ENDS_ALL_SLICES
_MOST_REMEMBERED_FRAMES, _MOST_GUIDES = 1024, 16
_UNCLAIMED_SHARE = 1 / 16
"""The share of max_frame_mb that each kind of navigator may take while no frame has used it."""


class AssembleFrames(Gadget):
    """A frame ends at a last-in flag, with full counters, at its next repetition, or with the stream."""

    consumes = (Readout, Review, Steering, Batch)
    urgent = True

    frame_end: str = setting(
        "auto",
        "What ends a frame. counters ignores the flags; stream holds every frame until the scan ends.",
        choices=("auto", "counters", "stream"),
    )
    deadline_ms: float = setting(
        0.0, "Time from a frame's last readout after which iterations are cut; 0 never cuts.", minimum=0
    )
    recon_matrix: str = setting("", "Image size as XxY, such as 256x192, in place of the header's.")

    def start(self) -> None:
        self._matrix = _parse_matrix(self.recon_matrix)
        self.scan.limits.check("max_matrix", max(self._matrix or (0,)), "recon_matrix")
        self._users = declared_user_counters(self.scan)
        self._user_numbers: dict[tuple[int, ...], int] = {}
        self._open: dict[FrameKey, OpenFrame] = {}
        self._full: list[FrameKey] = []
        """Frames that fill limits which may be too small, so that more lines could follow."""
        self._closed_by_counters: dict[FrameKey, tuple[int, int]] = {}
        self._closed_phases: dict[tuple[object, ...], dict[FrameKey, set[Place]]] = {}
        self._most_held_bytes = self.scan.limits.max_frame_mb * MEGABYTE
        self._side = SideStores(_UNCLAIMED_SHARE * self._most_held_bytes)
        self._end_flags = _ENDS_FRAME if self.frame_end == "auto" else 0
        self._held_bytes = self._scout_count = self._last_phase = 0
        self._last_role = roles.IMAGING
        self._limits_hold = self._repetitions_interleave = self._phases_interleave = False
        self._steering: dict[tuple[int, int], Steering] = {}
        self._guides: list[Readout] = []
        self._last_guides = self._guides
        self._is_live_volume = (
            not self.scan.is_recording and self.scan.header.encodings[0].encoded.matrix[0] > 1
        )

    def process(self, message: Any) -> Iterable[Any]:
        if isinstance(message, Readout):
            if self._guides and message.head.idx.segment != self._guides[0].head.idx.segment:
                return [*self._guided_shot(), *self._take(message)]
            return self._take(message)
        if isinstance(message, Batch):
            return self._batch(message)
        if isinstance(message, Steering):
            place = message.ledger.slice, message.ledger.frame
            # The frame before may lack its last-in flag, and is then still open.
            self._steering.pop((place[0], place[1] - 2), None)
            self._steering[place] = message
            return ()
        if (key := self._key(message.head)) not in self._open:
            return ()
        copy = self._raw_frame(key, list(self._open[key].readouts))
        copy.motion_navigators = list(joined(self._side.motion.waiting.get(key, [])))
        copy.info.is_unfinished = True
        return (copy,)

    def _guided_shot(self) -> list[GuidedShot]:
        guides, self._guides = self._guides, []
        scout = joined(self._side.calibration.waiting.get(self._key(guides[0].head), []))
        self._last_guides = guides
        return [GuidedShot(guides, list(scout), lambda: self._last_guides is guides)] if scout else []

    def _key(self, head: ReadoutHead) -> FrameKey:
        return FrameKey.of(head, self._users)

    def _batch(self, batch: Batch) -> list[RawFrame]:
        key, last_role = batch.supervision.key, None
        for readout in batch.readouts:
            role, idx = roles.role_of(readout), readout.head.idx
            if role != roles.IMAGING:
                self._side.add(role, self._key(readout.head), readout, role == last_role)
            else:
                if key not in self._open:
                    self._open[key] = OpenFrame.beginning_with(
                        readout, encoding_of(self.scan.header, readout)
                    )
                self._open[key].add(readout, (*position(readout), idx.average))
                self._held_bytes += held_bytes(readout)
            last_role = role
        self._phases_interleave = batch.supervision.average is None
        frames = self._close(key) if key in self._open else []
        for frame in frames:
            frame.info.supervision = batch.supervision
            frame.info.meta |= batch.supervision.meta
        return frames

    def _take(self, readout: Readout) -> list[RawFrame]:
        head, role, key = readout.head, roles.role_of(readout), self._key(readout.head)
        continues_run, self._last_role = role == self._last_role, role
        if role == roles.IMAGING:
            ready = self._add(key, readout)
        else:
            self._scout_count += role == roles.SCOUT
            self._side.add(role, key, readout, continues_run)
            if role == roles.NAVIGATOR and self._is_live_volume and not key.contrast:
                self._guides = [*self._guides[-_MOST_GUIDES:], readout]
            if role != roles.REFERENCE:
                return []
            ready = []
        if (held := self._held_bytes + self._side.calibration.waiting_bytes) > self._most_held_bytes:
            self.scan.limits.check("max_frame_mb", held, "the raw data in unfinished frames")
        if head.flags & self._end_flags and key in self._open:
            ready += self._close_flagged(key, head.flags & self._end_flags, head.idx.average)
        return ready

    def _add(self, key: FrameKey, readout: Readout) -> list[RawFrame]:
        idx, ready = readout.head.idx, []
        place = (idx.kspace_encode_step_1, idx.kspace_encode_step_2, idx.average)
        if (frame := self._open.get(key)) and frame.doubted_flags:
            if place in frame.seen:
                ready, frame = self._close(key), None
            else:
                self._end_flags, frame.doubted_flags = self._end_flags & ~frame.doubted_flags, 0
                reason = "a frame went on after one"
                self.scan.conclude("Frames", "last-in flags are ignored", reason, self.scan.note)
        if frame is None:
            ready += self._begin(key, readout)
            frame = self._open[key]
        else:
            self._phases_interleave |= key.phase < self._last_phase
            if len(frame.readouts) == 1:
                self._repetitions_interleave |= any(o[:6] == key[:6] and o > key for o in self._open)
        self._last_phase = key.phase
        self._held_bytes += held_bytes(readout)
        frame.add(readout, place)
        if self._full and key in self._full:
            self._full.remove(key)
        if (
            self.frame_end == "stream"
            or self._steering  # Repeats may follow a full set of lines.
            or not frame.is_full()
            or self._awaits_reference(key)
        ):
            return ready
        is_flagged = frame.flags_confirm_limits(_ENDS_FRAME)
        if is_flagged or self._limits_hold or not (self.scan.is_recording or frame.may_outgrow_limits()):
            self.scan.conclude("Frames", "a frame ends when its counters are full", "the header counts them")
            for other in list(self._full):
                ready += self._close(other, by_counters=True)
            return ready + self._close(key, by_counters=not is_flagged)
        self._full.append(key)
        return ready

    def _begin(self, key: FrameKey, readout: Readout) -> list[RawFrame]:
        """Open a frame, closing those that are full and the earlier repetitions of its series."""
        frame = OpenFrame.beginning_with(readout, encoding_of(self.scan.header, readout))
        idx = readout.head.idx
        if idx.average > frame.expected.averages[-1]:
            self.scan.warn("more averages arrive than the header declares; each gives its own image")
        elif self._closed_by_counters.pop(key, position(readout)) != position(readout):
            raise KsteerError(
                f"line {idx.kspace_encode_step_1} of slice {key.slice}, repetition {key.repetition} "
                "arrived after the counters had ended that frame; set frame_end=stream"
            )
        self._limits_hold |= bool(self._full)
        ended = list(self._full)
        earlier = {
            other: held
            for other, held in self._open.items()
            if other.series == key.series and other.repetition != key.repetition and held.has_last_average
        }
        is_inner_loop = all(held.is_one_line and not held.doubted_flags for held in earlier.values())
        if self.frame_end != "stream" and not self._repetitions_interleave and not is_inner_loop:
            self.scan.conclude("Frames", "a frame ends at its next repetition", "nothing ended it before")
            ended += [other for other in earlier if other not in ended]
        self._open[key] = frame
        return [done for other in ended for done in self._close(other, by_counters=True)]

    def _awaits_reference(self, key: FrameKey) -> bool:
        """A separate reference scan may follow the first frame."""
        encoding = self._open[key].encoding
        is_needed = encoding.has_separate_reference and max(encoding.acceleration) > 1
        return is_needed and not key.repetition and not self._side.calibration.serves(key)

    def _close_flagged(self, key: FrameKey, set_flags: int, average: int) -> list[RawFrame]:
        frame = self._open[key]
        # Some senders flag the end of every average, or of every partition of a volume.
        if len(frame.partitions) == 1 < len(frame.expected.partitions):
            frame.flags_partitions = frame.flags_partitions or not carries_kz(frame.readouts, frame.encoding)
        if frame.flags_partitions or average < frame.expected.averages[-1] or frame.awaits_repeats:
            return []
        if frame.is_too_early_to_end():
            frame.doubted_flags = set_flags
            return []
        if self._awaits_reference(key):
            return []
        self.scan.conclude("Frames", "a frame ends at a last-in flag", "the readouts carry them")
        # Others flag only the last echo or slice, which ends those acquired just before it.
        ended = [
            other
            for other, sibling in self._open.items()
            if (other.space, other.repetition) == (key.space, key.repetition)
            and (other.slice == key.slice or set_flags & _ENDS_ALL_SLICES)
            and all(theirs <= ours for theirs, ours in zip(other, key, strict=True))  # type: ignore[operator]
            and len(sibling.readouts) >= len(frame.readouts)
        ]
        return [done for other in ended for done in self._close(other)]

    def _close(self, key: FrameKey, *, by_counters: bool = False) -> list[RawFrame]:
        frame = self._open.pop(key)
        if key in self._full:
            self._full.remove(key)
        readouts = frame.readouts
        self._held_bytes -= sum(map(held_bytes, readouts))
        if by_counters:
            _remember(self._closed_by_counters, key, position(readouts[0]))
        if flagged := joined(self._side.coil_correction.take(key)):
            readouts = readouts + roles.gap_fillers(readouts, flagged, self.scan)
        whole = self._raw_frame(key, readouts)
        whole.calibration_is_own = key in self._side.calibration.waiting
        whole.calibration = joined(self._side.calibration.claim(key, self._open))
        whole.navigators = self._side.phase.claim(key, self._open)
        whole.calibration_navigators = self._side.calibration_phase.claim(key, self._open)
        whole.motion_navigators = joined(self._side.motion.take(key))
        if self._phases_interleave and not self.scan.is_cut and self._lacks_beats(key, frame):
            return []
        images = split_by_user_counters(readouts, self.scan) if frame.repeats_by_user else {}
        return [
            self._labelled(whole, own, key.user + user) for user, own in (images or {(): readouts}).items()
        ]

    def _raw_frame(self, key: FrameKey, readouts: list[Readout]) -> RawFrame:
        encoding, now_s = encoding_of(self.scan.header, readouts[0]), time.monotonic()
        info = FrameInfo(
            head=readouts[0].head,
            series=SeriesKey(key.space, key.slice, key.contrast, key.set),
            fov_mm=encoding.encoded.fov_mm,
            reference_kspace=self.scan.reference_kspace.get(key.slice),
            completed_s=now_s,
            deadline_s=now_s + self.deadline_ms / 1000 if self.deadline_ms else None,
        )
        info.steering = self._steering.get((key.slice, key.repetition))
        on_grid = is_cartesian(encoding, readouts)
        return RawFrame(
            info=info, encoding=encoding, is_cartesian=on_grid, imaging=readouts, recon_matrix=self._matrix
        )

    def _labelled(self, whole: RawFrame, readouts: list[Readout], user: tuple[int, ...]) -> RawFrame:
        if not user:
            return whole
        series = whole.info.series._replace(user=self._user_numbers.setdefault(user, len(self._user_numbers)))
        meta = {"UserCounters": " ".join(map(str, user))}
        return replace(whole, imaging=readouts, info=replace(whole.info, series=series, meta=meta))

    def _lacks_beats(self, key: FrameKey, frame: OpenFrame) -> bool:
        cine = (*key.series, key.repetition)
        phases = self._closed_phases.get(cine, {}) | {key: frame.seen}
        _remember(self._closed_phases, cine, phases)
        phases = phases | {
            o: held.seen for o, held in self._open.items() if (*o.series, o.repetition) == cine
        }
        if not is_part_filled(
            frame.seen, [seen for other, seen in phases.items() if other.phase < key.phase]
        ):
            return False
        reason = "short heartbeats left it part-filled; cardiac_phases=N bins by the physiology time stamps"
        self.scan.conclude("Cine", f"cardiac phase {key.phase} gives no image", reason, self.scan.warn)
        return True

    def finish(self) -> Iterator[RawFrame]:
        if self._scout_count:
            self.scan.note(f"readouts set aside: {self._scout_count} scout or feedback")
        for key in list(self._open):
            is_whole = key in self._full or not self.scan.is_cut
            if (failed := self.scan.failed_repetition) is not None:
                if not (is_whole := is_whole or key.repetition < failed):
                    continue
            elif key not in self._full:
                self.scan.conclude("Frames", "a frame ends with the scan", "nothing ended it before")
            for frame in self._close(key):
                if not is_whole:
                    frame.info.meta["Incomplete"] = "1"
                    self.scan.warn(
                        f"the stream was cut in repetition {key.repetition}, whose image may lack readouts"
                    )
                yield frame


def _remember(memory: dict, key: object, value: object) -> None:
    memory[key] = value
    if len(memory) > _MOST_REMEMBERED_FRAMES:
        del memory[next(iter(memory))]


def _parse_matrix(text: str) -> tuple[int, int] | None:
    if not text:
        return None
    sizes = re.fullmatch(r"([1-9]\d{0,5})(?:\s*[xX×,]\s*([1-9]\d{0,5}))?", text)
    if not sizes:
        raise KsteerError(f"setting recon_matrix must look like 256x192 (x, then y), not {text[:30]!r}")
    return int(sizes[2] or sizes[1]), int(sizes[1])
