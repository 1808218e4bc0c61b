"""Gathers readouts into frames, and lets each go as soon as it is complete."""

import re
import time
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import FrameInfo, SeriesKey
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.completion import Expectation, encoding_of, is_cartesian, position
from ksteer_gadgets.prepare.parts import RawFrame
from ksteer_gadgets.settings import setting

_ENDS_ALL_SLICES = flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT
_ENDS_FRAME = flags.LAST_IN_SLICE | _ENDS_ALL_SLICES
_READOUT_OVERHEAD_BYTES = 1024
_MOST_REMEMBERED_FRAMES = 1024


class _Key(NamedTuple):
    space: int
    slice: int
    contrast: int
    set: int
    phase: int
    repetition: int


@dataclass
class _OpenFrame:
    expected: Expectation
    readouts: list[Readout] = field(default_factory=list)
    seen: set[tuple[int, int, int]] = field(default_factory=set)
    partitions: set[int] = field(default_factory=set)
    has_last_average: bool = False
    is_as_declared: bool = True
    flags_partitions: bool = False


class _SideReadouts:
    """Calibration or phase-correction readouts, for their own frame and the slice's later ones."""

    def __init__(self) -> None:
        self.waiting: dict[_Key, list[Readout]] = {}
        self._latest: dict[int, list[Readout]] = {}

    def claim(self, key: _Key, open_keys: Container[_Key]) -> list[Readout]:
        """Take this frame's own readouts, or else those of its slice that no open frame can claim."""
        strays = [other for other in self.waiting if other.slice == key.slice and other not in open_keys]
        owner = key if key in self.waiting else next(reversed(strays), None)
        if owner is None:
            return []
        self._latest[key.slice] = self.waiting.pop(owner)
        return self._latest[key.slice]

    def latest(self, key: _Key) -> list[Readout]:
        return self._latest.get(key.slice, [])


class AssembleFrames(Gadget):
    """A frame ends at a last-in flag, with full counters, at its next repetition, or with the stream."""

    consumes = (Readout,)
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
        self._open: dict[_Key, _OpenFrame] = {}
        self._closed_by_counters: dict[_Key, tuple[int, int]] = {}
        self._calibration, self._navigators = _SideReadouts(), _SideReadouts()
        self._held_bytes = 0
        self._most_held_bytes = self.scan.limits.max_frame_mb * MEGABYTE
        self._repetitions_interleave = False
        self._scout_count = 0

    def process(self, readout: Readout) -> Iterable[RawFrame]:
        head = readout.head
        idx, set_flags = head.idx, head.flags
        key = _Key(head.encoding_space_ref, idx.slice, idx.contrast, idx.set, idx.phase, idx.repetition)
        if set_flags & flags.RT_FEEDBACK:
            self._scout_count += 1
            return ()
        self._held_bytes += _size(readout)
        if self._held_bytes > self._most_held_bytes:
            self.scan.limits.check("max_frame_mb", self._held_bytes, "the raw data in unfinished frames")
        ready: list[RawFrame] = []
        if set_flags & flags.PHASE_CORRECTION:
            self._navigators.waiting.setdefault(key, []).append(readout)
            return ready
        if set_flags & flags.CALIBRATION and not set_flags & flags.CALIBRATION_AND_IMAGING:
            self._calibration.waiting.setdefault(key, []).append(readout)
        else:
            if key not in self._open:
                ready += self._begin(key, readout)
            ready += self._add(key, readout)
        if set_flags & _ENDS_FRAME and self.frame_end == "auto" and key in self._open:
            ready += self._close_flagged(key, set_flags, idx.average)
        return ready

    def _begin(self, key: _Key, readout: Readout) -> list[RawFrame]:
        """Open a frame, closing the earlier repetitions of its series."""
        expected, idx = self._expectation([readout]), readout.head.idx
        if idx.average > expected.averages[-1]:
            self.scan.warn("more averages arrive than the header declares; each gives its own image")
        elif self._closed_by_counters.pop(key, position(readout)) != position(readout):
            raise KsteerError(
                f"line {idx.kspace_encode_step_1} of slice {key.slice}, repetition {key.repetition} "
                "arrived after the counters had ended that frame; set frame_end=stream"
            )
        earlier = [
            other
            for other, frame in self._open.items()
            if other[:4] == key[:4] and other.repetition != key.repetition and frame.has_last_average
        ]
        self._open[key] = _OpenFrame(expected)
        if self.frame_end == "stream" or self._repetitions_interleave or all(map(self._is_one_line, earlier)):
            return []
        return [self._close(other, by_counters=True) for other in earlier]

    def _is_one_line(self, key: _Key) -> bool:
        """Then the repetition may be the inner loop. A single long readout is a whole shot."""
        readouts = self._open[key].readouts
        longest_line = 8 * max(encoding_of(self.scan.header, readouts[0]).encoded.matrix)
        return len(readouts) == 1 and len(readouts[0].trajectory) <= longest_line

    def _add(self, key: _Key, readout: Readout) -> list[RawFrame]:
        frame, idx = self._open[key], readout.head.idx
        counters = (idx.kspace_encode_step_1, idx.kspace_encode_step_2, idx.average)
        if len(frame.readouts) == 1 and any(
            o[:5] == key[:5] and o.repetition > key.repetition for o in self._open
        ):
            self._repetitions_interleave = True
        frame.readouts.append(readout)
        frame.seen.add(counters)
        frame.partitions.add(counters[1])
        frame.has_last_average |= counters[2] >= frame.expected.averages[-1]
        frame.is_as_declared &= frame.expected.covers(*counters)
        if len(frame.seen) != frame.expected.readout_count or not frame.is_as_declared:
            return []
        # A first spoke along kx looks Cartesian, so ask again now that there are more.
        frame.expected = self._expectation(frame.readouts)
        if frame.expected.lines is None or self.frame_end == "stream":
            return []
        return [self._close(key, by_counters=not readout.head.flags & _ENDS_FRAME)]

    def _expectation(self, readouts: list[Readout]) -> Expectation:
        encoding = encoding_of(self.scan.header, readouts[0])
        return Expectation.from_encoding(encoding, is_cartesian(encoding, readouts))

    def _close_flagged(self, key: _Key, set_flags: int, average: int) -> list[RawFrame]:
        frame = self._open[key]
        # Some senders flag the end of every average, or of every partition of a volume.
        frame.flags_partitions |= len(frame.partitions) == 1 < len(frame.expected.partitions)
        if frame.flags_partitions or average < frame.expected.averages[-1]:
            return []
        # Others flag only the last echo or slice, which ends those acquired just before it.
        ended = [
            other
            for other, sibling in self._open.items()
            if (other.space, other.repetition) == (key.space, key.repetition)
            and (other.slice == key.slice or set_flags & _ENDS_ALL_SLICES)
            and all(theirs <= ours for theirs, ours in zip(other, key, strict=True))
            and len(sibling.readouts) >= len(frame.readouts)
        ]
        return [self._close(other) for other in ended]

    def _close(self, key: _Key, *, by_counters: bool = False) -> RawFrame:
        readouts = self._open.pop(key).readouts
        if by_counters:
            self._closed_by_counters[key] = position(readouts[0])
            if len(self._closed_by_counters) > _MOST_REMEMBERED_FRAMES:
                del self._closed_by_counters[next(iter(self._closed_by_counters))]
        calibration_is_own = key in self._calibration.waiting
        claimed = self._calibration.claim(key, self._open) + self._navigators.claim(key, self._open)
        self._held_bytes -= sum(map(_size, readouts + claimed))
        encoding = encoding_of(self.scan.header, readouts[0])
        now_s = time.monotonic()
        recon = encoding.recon
        info = FrameInfo(
            head=readouts[0].head,
            series=SeriesKey(*key[:4]),
            fov_mm=encoding.encoded.fov_mm,
            recon=recon._replace(matrix=(recon.matrix[0], *self._matrix)) if self._matrix else recon,
            completed_s=now_s,
            deadline_s=now_s + self.deadline_ms / 1000 if self.deadline_ms else None,
        )
        return RawFrame(
            info=info,
            is_cartesian=is_cartesian(encoding, readouts),
            imaging=readouts,
            calibration=self._calibration.latest(key),
            calibration_is_own=calibration_is_own,
            navigators=self._navigators.latest(key),
        )

    def finish(self) -> Iterator[RawFrame]:
        if self._scout_count:
            self.scan.note(f"readouts set aside: {self._scout_count} scout or feedback")
        for key in list(self._open):
            frame = self._close(key)
            if self.scan.is_cut:
                frame.info.meta["Incomplete"] = "1"
                self.scan.warn(
                    f"the stream was cut in repetition {key.repetition}, whose image may lack readouts"
                )
            yield frame


def _size(readout: Readout) -> int:
    return readout.data.nbytes + readout.trajectory.nbytes + _READOUT_OVERHEAD_BYTES


def _parse_matrix(text: str) -> tuple[int, int] | None:
    if not text:
        return None
    sizes = re.fullmatch(r"([1-9]\d{0,5})(?:\s*[xX×,]\s*([1-9]\d{0,5}))?", text)
    if not sizes:
        raise KsteerError(f"setting recon_matrix must look like 256x192 (x, then y), not {text[:30]!r}")
    return int(sizes[2] or sizes[1]), int(sizes[1])
