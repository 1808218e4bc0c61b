"""Brings Cartesian readouts onto one kx grid."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.counters import encoding_of
from ksteer_gadgets.layout.orientation import offset_mm
from ksteer_gadgets.layout.samples import ReadoutCentres, ReadoutGrid, ramp_positions, readout_grid, reversals
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import LineFrame, Lines, RawFrame, stack_samples
from ksteer_gadgets.prepare.regrid import RampGroup, Regridder
from ksteer_gadgets.settings import setting

_SAMPLE_BYTES = 8
_MASKED_SHARE = 0.1
"""Above this share of zero samples, a readout was masked; quantised noise gives fewer zeros."""


class _Group(NamedTuple):
    """Readouts of one length, centre, direction and trajectory."""

    backward: bool
    rows: list[int]
    first: Readout
    data: np.ndarray


class AlignReadouts(Gadget):
    """Handles discarded samples, reversed readouts, asymmetric echoes, EPI ramps and readout oversampling."""

    reversed_centre: str | None = setting(
        None,
        "Whether center_sample of a reversed readout counts in the stored order, as MRD says, or after "
        "flipping, as Siemens does. auto goes by where the echo is.",
        choices=("stored", "flipped"),
    )
    centre_sample: int | None = setting(
        None, "Sample of kx = 0 in a Cartesian readout, in place of center_sample.", minimum=0, maximum=65535
    )

    def start(self) -> None:
        self._centres = ReadoutCentres(self.scan, self.centre_sample, self.reversed_centre)
        self._regridder = Regridder(self.scan)

    def accepts(self, message: Any) -> bool:
        return isinstance(message, RawFrame) and message.is_cartesian

    def process(self, frame: RawFrame) -> Iterator[LineFrame]:
        self._shift_mm = offset_mm(frame.info.head, frame.info.flip)[2] if frame.shift_to_position else 0.0
        self._grid: ReadoutGrid | None = None
        imaging = self._lines(frame.imaging, frame.encoding)
        is_train = bool(imaging.was_reversed.any())
        navigators, calibration_navigators = (
            [self._lines(shot, frame.encoding) for shot in shots if is_train or _are_like(shot, served)]
            for shots, served in (
                (frame.navigators, frame.imaging),
                (frame.calibration_navigators, frame.calibration),
            )
        )
        if len(navigators) < len(frame.navigators):
            self.scan.note("phase-correction readouts are set aside, since they are unlike the imaging ones")
        alike = [r for r in frame.motion_navigators if r.data.shape == frame.imaging[0].data.shape]
        alike = [r for r in alike if np.isfinite(r.data).all() and r.data.any() and not is_train]
        yield LineFrame(
            motion_navigators=self._lines(alike, frame.encoding) if alike else None,
            raw=frame,
            imaging=imaging,
            calibration=self._calibration(frame, imaging) if frame.calibration else None,
            navigators=navigators,
            calibration_navigators=calibration_navigators,
        )

    def lines_alone(self, readouts: list[Readout], encoding: Encoding) -> Lines:
        """For readouts that belong to no frame yet."""
        self._shift_mm, self._grid = 0.0, None
        return self._lines(readouts, encoding)

    def _calibration(self, frame: RawFrame, imaging: Lines) -> Lines:
        """A shorter reference readout has a lower resolution, or else no oversampling."""
        readouts, encoding, grid = frame.calibration, frame.encoding, self._grid
        if readouts[0].head.encoding_space_ref != frame.info.series.space:
            encoding, self._grid = encoding_of(self.scan.header, readouts[0]), None
        # A gradient-echo reference for an EPI scan stays on the flat top.
        has_ramps = any(reversals(readouts, encoding)) or not imaging.was_reversed.any()
        lines = self._lines(readouts, encoding, has_ramps)
        if grid and self._grid is grid and readouts[0].data.shape[1] <= grid.kept_width < grid.width:
            self._grid = grid._replace(width=grid.kept_width)
            other = self._lines(readouts, encoding, has_ramps)
            lines, outcome = max(
                (lines, "of lower resolution"),
                (other, "free of oversampling"),
                key=lambda option: _likeness(option[0], imaging),
            )
            reason = "their profile then matches the image's"
            self.scan.conclude("Reference", f"the shorter reference readouts are {outcome}", reason)
        return lines

    def _lines(self, readouts: list[Readout], encoding: Encoding, has_ramps: bool = True) -> Lines:
        groups = _groups(readouts, encoding)
        ramps = [
            ramp_positions(group.first, group.backward, encoding, self.scan) for group in groups if has_ramps
        ]
        if ramps and all(kx is not None for kx in ramps):
            ramped = [RampGroup(g.first, g.data, np.asarray(kx)) for g, kx in zip(groups, ramps, strict=True)]
            aligned, fov_x_mm = self._regridder.regrid(ramped, encoding, self._shift_mm)
        else:
            is_imaging = self._grid is None
            echoes = [
                self._centres.forwards(g.backward, g.first, g.data, encoding, is_imaging) for g in groups
            ]
            span = max(2 * max(centre, data.shape[-1] - centre) - 1 for data, centre in echoes)
            # Padding that was dropped still shows how wide the grid is.
            span = max(span, min(group.data.shape[-1] for group in groups) - 1)
            grid = self._grid = self._grid or readout_grid(encoding, span, self.scan)
            size = len(readouts) * len(readouts[0].data) * grid.width * _SAMPLE_BYTES
            self.scan.limits.check("max_frame_mb", size, "a frame's k-space")
            aligned, fov_x_mm = [self._on_grid(data, centre, grid) for data, centre in echoes], grid.fov_mm
        counts = [len(group.rows) for group in groups]
        arrival = np.argsort(np.concatenate([group.rows for group in groups]))
        data = aligned[0][0] if len(aligned) == 1 else np.concatenate([data for data, _ in aligned])[arrival]
        acquired = np.repeat([acquired for _, acquired in aligned], counts, axis=0)[arrival]
        if np.count_nonzero(acquired & (data[:, 0] == 0)) > _MASKED_SHARE * acquired.sum():
            acquired = acquired & data.any(axis=1) if data.any() else acquired
        return Lines(
            data=data,
            acquired=acquired,
            heads=[readout.head for readout in readouts],
            was_reversed=np.repeat([group.backward for group in groups], counts)[arrival],
            fov_x_mm=fov_x_mm,
        )

    def _on_grid(self, data: np.ndarray, centre: int, grid: ReadoutGrid) -> tuple[np.ndarray, np.ndarray]:
        if self._shift_mm and grid.fov_mm:
            cycles = self._shift_mm / grid.fov_mm * grid.kept_width / grid.width
            data = data * np.exp(2j * np.pi * cycles * (np.arange(data.shape[-1]) - centre)).astype(
                np.complex64
            )
        return _crop_fov(*_place(data, centre, grid.width), grid.kept_width)


def _are_like(navigators: list[Readout], served: list[Readout]) -> bool:
    return bool(served) and all(
        one.data.shape == served[0].data.shape and np.isfinite(one.data).all() for one in navigators
    )


def _groups(readouts: list[Readout], encoding: Encoding) -> list[_Group]:
    """Forward readouts come first, to show where the reversed ones' echo belongs."""
    alike = defaultdict(list)
    for index, (readout, backward) in enumerate(zip(readouts, reversals(readouts, encoding), strict=True)):
        head = readout.head
        layout = (head.number_of_samples, head.center_sample, head.discard_pre, head.discard_post)
        # Rounded, so that the last bit of a computed trajectory makes no new group.
        kx = (
            readout.trajectory[:, 0].astype(np.float32).view(np.int32) >> 8
            if readout.trajectory.size
            else None
        )
        alike[backward, len(readout.data), *layout, b"" if kx is None else kx.tobytes()].append(index)
    if len({key[1] for key in alike}) > 1:
        stack_samples(readouts)
    return [
        _Group(key[0], rows, readouts[rows[0]], stack_samples([readouts[row] for row in rows]))
        for key, rows in sorted(alike.items())
    ]


def _likeness(first: Lines, second: Lines) -> float:
    """The cosine between their profiles along x."""
    one, other = (
        np.abs(to_image(lines.data, (-1,))).sum(axis=(0, 1), dtype=float) for lines in (first, second)
    )
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) or 1))


def _place(data: np.ndarray, centre: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Zero-fill so that sample `centre` lands on the grid's centre."""
    count, start = data.shape[-1], width // 2 - centre
    if count == width and start == 0:
        return data, np.ones(width, bool)
    # A reversed readout overshoots by one sample, which belongs at the opposite edge.
    samples = np.arange(count)
    wraps = count <= width and -1 <= start <= width - count + 1
    samples = samples if wraps else samples[(samples + start >= 0) & (samples + start < width)]
    placed, acquired = np.zeros((*data.shape[:-1], width), np.complex64), np.zeros(width, bool)
    placed[..., (samples + start) % width] = data[..., samples]
    acquired[(samples + start) % width] = True
    return placed, acquired


def _crop_fov(data: np.ndarray, acquired: np.ndarray, kept_width: int) -> tuple[np.ndarray, np.ndarray]:
    width = len(acquired)
    if kept_width == width:
        return data, acquired
    cropped = to_kspace(resize_centred(to_image(data, (-1,)), (kept_width,)), (-1,))
    nearest = np.rint((np.arange(kept_width) - kept_width // 2) * width / kept_width).astype(int) + width // 2
    acquired = acquired[nearest.clip(0, width - 1)]
    cropped[..., ~acquired] = 0
    return cropped, acquired
