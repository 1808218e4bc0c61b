"""Settles each frame's grid and orientation by the rules in `layout/`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout import placeholder
from ksteer_gadgets.layout.counters import carries_kz, encoding_of, position
from ksteer_gadgets.layout.echo import is_blank
from ksteer_gadgets.layout.orientation import AXIS_CHOICES, alternating_axes, mirrored_axes
from ksteer_gadgets.layout.steps import NOUNS, Axis, counters_of, reference_axis, step_axis
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import Axes, RawFrame
from ksteer_gadgets.settings import setting

_LARGEST_COUNTER = 65535


@dataclass
class _Layout:
    encoding: Encoding
    axes: Axes
    flip: str
    alternating: str
    has_kz: bool


class LayOutFrames(Gadget):
    """The first frame of an encoding space decides for all later ones, so that a series is consistent."""

    consumes = (RawFrame,)

    flip: str | None = setting(
        None,
        "Mirror the pixels and not the geometry. auto mirrors Siemens data that its counters place, as the "
        "console does, and nothing else.",
        choices=AXIS_CHOICES,
    )
    centre_line: int | None = setting(
        None,
        "Line counter of ky = 0. auto goes by header, idx.user[5] and echo.",
        minimum=0,
        maximum=_LARGEST_COUNTER,
    )
    centre_partition: int | None = setting(
        None,
        "Partition counter of kz = 0. auto goes by header, idx.user[6] and echo.",
        minimum=0,
        maximum=_LARGEST_COUNTER,
    )
    alternate_signs: str | None = setting(
        None,
        "Negate every other sample (x), line (y) or partition (z), which moves the image by half the "
        "field of view. auto does so along z if the slab is split in two.",
        choices=AXIS_CHOICES,
    )
    shift_to_position: bool | None = setting(
        None,
        "Move the image's centre from the isocentre to the readouts' position, within the plane. auto "
        "does so for a non-Cartesian scan whose object fits only then.",
    )

    def start(self) -> None:
        self._layouts: dict[tuple[int, bool], _Layout] = {}
        self._reference: tuple[list[Readout], Axes] | None = None

    def process(self, frame: RawFrame) -> Iterator[RawFrame]:
        info = frame.info
        acquired = [readout for readout in frame.imaging if not is_blank(readout)]
        if 0 < len(acquired) < len(frame.imaging) and not (
            info.steering and info.steering.ledger.follows_plan
        ):
            self.scan.conclude(
                "Lines", "readouts of zeros count as missing", "noise is never zero", self.scan.note
            )
            frame.imaging = acquired
            frame.calibration = [readout for readout in frame.calibration if not is_blank(readout)]
        key = (info.series.space, frame.is_cartesian)
        if info.steering or key not in self._layouts or not self._fits(frame, self._layouts[key]):
            self._layouts[key] = self._lay_out(frame)
        layout = self._layouts[key]
        frame.encoding, frame.axes, info.flip = layout.encoding, layout.axes, layout.flip
        frame.has_kz = layout.has_kz
        frame.shift_to_position, recon = self.shift_to_position, layout.encoding.recon
        info.recon = (
            recon._replace(matrix=(recon.matrix[0], *frame.recon_matrix)) if frame.recon_matrix else recon
        )
        if frame.is_cartesian and frame.calibration and self._is_separate(frame):
            frame.reference_axes = self._reference_axes(frame)
        if layout.alternating != "none":
            frame.imaging = _negated(frame.imaging, frame.axes, layout.alternating)
            frame.calibration = _negated(
                frame.calibration, frame.reference_axes or frame.axes, layout.alternating
            )
        yield frame

    @staticmethod
    def _fits(frame: RawFrame, layout: _Layout) -> bool:
        partitions, lines = layout.axes
        return (layout.has_kz or partitions.holds(counters_of(frame.imaging, 2))) and (
            not frame.is_cartesian or lines.holds(counters_of(frame.imaging, 1))
        )

    def _lay_out(self, frame: RawFrame) -> _Layout:
        scan, declared, readouts = self.scan, frame.encoding, frame.imaging
        encoding, lines, alternating = declared, Axis(1, 0), self.alternate_signs
        if frame.is_cartesian:
            scan.conclude(
                "Placement", "by the counters", f"the readouts are lines, labelled {declared.trajectory}"
            )
            if placeholder.is_placeholder(declared) or placeholder.outgrows_header(readouts, declared):
                encoding = placeholder.sized_by_readouts(readouts, declared, scan)
            if placeholder.is_placeholder(declared) and placeholder.is_counted(readouts):
                placeholder.require_linear_order(readouts, encoding)
            elif scan.header.is_siemens or placeholder.is_placeholder(declared):
                placeholder.require_lines(readouts)
            if frame.calibration_is_own and not self._is_separate(frame):
                readouts = readouts + frame.calibration
            lines = self._planned_axis(frame) or self._axis(readouts, encoding, 1, self.centre_line)
        else:
            source = (
                "the attached trajectory" if readouts[0].trajectory.shape[1] >= 2 else "the spoke counter"
            )
            scan.conclude(
                "Placement",
                f"by {source}",
                f"the readouts are not lines, and are labelled {declared.trajectory}",
            )
        if not frame.is_cartesian and carries_kz(readouts, declared):
            scan.conclude("Partitions", "one 3D trajectory", "its third column is kz")
            partitions = None
        else:
            partitions = self._axis(readouts, encoding, 2, self.centre_partition)
        if alternating is None:
            alternating = alternating_axes(readouts, frame.is_cartesian, scan) if partitions else "none"
        axes = (partitions or Axis(1, 0), lines)
        if self.flip:
            scan.conclude("Orientation", f"flip={self.flip}", "it is set")
        flip = self.flip or mirrored_axes(frame.imaging, declared, frame.is_cartesian, axes[0].size > 1, scan)
        return _Layout(encoding, axes, flip, alternating, has_kz=partitions is None)

    def _planned_axis(self, frame: RawFrame) -> Axis | None:
        """A sequence that follows plans has its k = 0 where they put it."""
        axis = frame.info.steering.ledger.axis if frame.info.steering else None
        if axis and self.centre_line not in (None, axis.centre):
            self.scan.warn(
                f"centre_line={self.centre_line} is ignored: the sequence follows the plans, "
                f"whose centre is line {axis.centre}"
            )
        return axis if axis and axis.holds(counters_of(frame.imaging, 1)) else None

    def _axis(self, readouts: list[Readout], encoding: Encoding, step: int, given: int | None) -> Axis:
        counters = counters_of(readouts, step)
        if given is not None and given > 2 * max(counters.max(), encoding.encoded.matrix[2 - step]):
            raise KsteerError(
                f"centre_{NOUNS[step]}={given} is far from the counters, which end at {counters.max()}"
            )
        return step_axis(readouts, encoding, step, given, self.scan)

    @staticmethod
    def _is_separate(frame: RawFrame) -> bool:
        """Embedded reference lines never repeat an imaging line, and are as long as those."""
        first = frame.calibration[0]
        return (
            frame.encoding.has_separate_reference
            or first.head.encoding_space_ref != frame.info.series.space
            or first.data.shape != frame.imaging[0].data.shape
            or not {*map(position, frame.calibration)}.isdisjoint(map(position, frame.imaging))
        )

    def _reference_axes(self, frame: RawFrame) -> Axes:
        if self._reference is None or self._reference[0] is not frame.calibration:
            own = encoding_of(self.scan.header, frame.calibration[0])
            is_same_space = frame.calibration[0].head.encoding_space_ref == frame.info.series.space
            partitions, lines = (
                reference_axis(
                    frame.calibration,
                    axis if is_same_space else Axis(size := max(own.encoded.matrix[2 - step], 1), size // 2),
                    step,
                    self.scan,
                )
                for axis, step in zip(frame.axes, (2, 1), strict=True)
            )
            self._reference = frame.calibration, (partitions, lines)
        return self._reference[1]


def _negated(readouts: list[Readout], axes: Axes, along: str) -> list[Readout]:
    """Undo alternating signs. The centre of k-space keeps its sign."""
    turned = []
    for readout in readouts:
        line, partition = position(readout)
        steps = ("z" in along) * (partition - axes[0].centre) + ("y" in along) * (line - axes[1].centre)
        samples = ("x" in along) * (np.arange(readout.data.shape[1]) - readout.head.center_sample)
        signs = (1 - 2 * ((steps + samples) % 2)).astype(np.float32)
        turned.append(Readout(readout.head, readout.data * signs, readout.trajectory))
    return turned
