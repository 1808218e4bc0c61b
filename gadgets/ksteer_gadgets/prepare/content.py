"""Refuses, by name, scans that would give a meaningless image."""

from collections.abc import Iterable, Iterator

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.content import lies_off_centre, require_image
from ksteer_gadgets.layout.echo import is_blank
from ksteer_gadgets.prepare.parts import RawFrame, held_bytes


class CheckContent(Gadget):
    """Judges the first frame with a signal. Frames of zeros wait for it, since all may be zero."""

    consumes = (RawFrame,)

    def start(self) -> None:
        self._has_signal = False
        self._blank: list[RawFrame] = []
        self._held_bytes = 0

    def process(self, frame: RawFrame) -> Iterator[RawFrame]:
        if (bands := frame.encoding.multiband_factor) > 1:
            raise KsteerError(
                f"this is a multiband scan: it excites {bands} slices at once, which ksteer does not separate"
            )
        if frame.info.is_unfinished:
            yield frame
        elif not all(map(is_blank, frame.imaging)):
            if frame.is_cartesian and not self._has_signal and "Incomplete" not in frame.info.meta:
                require_image(frame.imaging, frame.encoding)
            self._has_signal, blank, self._blank = True, self._blank, []
            for earlier in blank:
                yield from self.process(earlier)
            yield frame
        elif self._has_signal and frame.is_cartesian and lies_off_centre(frame.imaging, frame.encoding):
            reason = "they only pad the edge of k-space"
            self.scan.conclude("Frames", "zeros after a frame's end give no image", reason, self.scan.note)
        elif self._has_signal:
            self.scan.warn(f"a frame of slice {frame.info.series.slice} holds only zeros")
            yield frame
        else:
            self._blank.append(frame)
            self._held_bytes += sum(map(held_bytes, frame.imaging))
            self.scan.limits.check("max_frame_mb", self._held_bytes, "the raw data that holds only zeros")

    def finish(self) -> Iterable[RawFrame]:
        if self._blank:
            raise KsteerError("the data is all zeros: no imaging readout holds a signal, or even noise")
        return ()
