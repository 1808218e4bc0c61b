"""Fills the Cartesian grid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.counters import encoding_of
from ksteer_gadgets.layout.orientation import offset_mm
from ksteer_gadgets.prepare.parts import Axes, LineFrame, Lines, RawFrame
from ksteer_gadgets.prepare.shots import line_shots, lines_by_shot

_SAME_FOV = 0.02


class FillKspace(Gadget):
    """Averages repeated lines. Reference lines join the image's k-space only if they are embedded in it."""

    consumes = (LineFrame,)

    def process(self, frame: LineFrame) -> Iterator[CartesianFrame | CartesianVolume]:
        raw, info, imaging = frame.raw, frame.raw.info, frame.imaging
        partitions, rows = imaging.indexes(raw.axes)
        grid = self._grid(imaging, raw.axes)
        distances = np.abs(partitions - grid.shape[0] // 2) + np.abs(rows - grid.shape[1] // 2)
        info.head = imaging.heads[int(distances.argmin())]
        info.averages = round(len(rows) / len(grid.targets))
        info.fov_mm = (*raw.encoding.encoded.fov_mm[:2], imaging.fov_x_mm)
        reference = embedded = None
        if frame.calibration is not None and frame.calibration.data.shape[1] != imaging.data.shape[1]:
            self.scan.warn("the reference lines have another channel count than the image, and are not used")
        elif frame.calibration is not None and raw.reference_axes:
            reference = self._separate(frame.calibration, raw.reference_axes, raw).resized(
                (*grid.shape, grid.data.shape[2])
            )
        elif frame.calibration is not None and raw.calibration_is_own:
            grid = grid.joined(self._grid(embedded := frame.calibration, raw.axes))
        elif frame.calibration is not None:
            # An earlier frame's embedded lines fill the gaps between this frame's.
            reference = self._grid(frame.calibration, raw.axes).joined(grid)
        shots, volume = (
            line_shots(frame, embedded, self.scan),
            CartesianVolume(info=info, lines=grid, calibration=reference),
        )
        volume.by_shot = lines_by_shot(frame, embedded, self.scan) if grid.shape[0] > 1 else ()
        if raw.shift_to_position and info.fov_mm[1]:
            cycles = offset_mm(info.head, info.flip)[1] / info.fov_mm[1]
            for shifted in volume.grids:
                ky = shifted.targets % grid.shape[1] - grid.shape[1] // 2
                shifted.data[:] *= np.exp(2j * np.pi * cycles * ky)[:, None, None]
            if shots:
                shots.samples[:] *= np.exp(2j * np.pi * cycles * shots.trajectory[..., 1] * grid.shape[1])
        if grid.shape[0] > 1:
            yield volume
            return
        order = list(dict.fromkeys(rows.tolist()))
        calibration = None if reference is None else reference.filled(reference.data)[:, 0]
        yield CartesianFrame(
            info=info,
            kspace=grid.filled(grid.data)[:, 0],
            mask=grid.mask[0],
            calibration=calibration,
            shots=replace(shots, calibration=calibration) if shots else None,
            line_order=np.array(order) if len(order) == len(grid.targets) else None,
        )

    def _grid(self, lines: Lines, axes: Axes) -> LineGrid:
        partitions, rows = lines.indexes(axes)
        (_, coil_count, nx), (nz, ny) = lines.data.shape, (axis.size for axis in axes)
        if not (0 <= rows.min() <= rows.max() < ny and 0 <= partitions.min() <= partitions.max() < nz):
            raise KsteerError(f"a reference line lies outside the encoded matrix of {ny} rows")
        size = coil_count * nz * ny * nx * lines.data.itemsize
        self.scan.limits.check("max_frame_mb", size, "a frame's k-space")
        targets = partitions * ny + rows
        distinct, which = np.unique(targets, return_inverse=True)
        if len(distinct) == len(targets):
            return LineGrid((nz, ny), targets, lines.data, lines.acquired)
        self._check_repeats(lines, targets)
        sums, counts = (
            np.zeros((len(distinct), coil_count, nx), np.complex64),
            np.zeros((len(distinct), nx), np.float32),
        )
        for index, data, acquired in zip(which, lines.data, lines.acquired, strict=True):
            sums[index] += data
            counts[index] += acquired
        return LineGrid((nz, ny), distinct, sums / counts.clip(1)[:, None], counts > 0)

    def _separate(self, lines: Lines, axes: Axes, raw: RawFrame) -> LineGrid:
        """A separate reference, with the image's field of view."""
        grid = self._grid(lines, axes)
        if raw.calibration[0].head.encoding_space_ref == raw.info.series.space:
            return grid
        own_mm = (*encoding_of(self.scan.header, raw.calibration[0]).encoded.fov_mm[:2], lines.fov_x_mm)
        kspace, mask = grid.filled(grid.data), grid.mask
        for axis, (own, wanted) in enumerate(zip(own_mm, raw.info.fov_mm, strict=True)):
            if mask.shape[axis] > 1 and own and wanted and abs(wanted / own - 1) > _SAME_FOV:
                acquired = int(np.moveaxis(mask, axis, 0).any(axis=(1, 2)).sum())
                size = max(round(acquired * wanted / own), 1)
                self.scan.limits.check("max_matrix", size, "the reference on the image's field of view")
                profile = to_image(resize_centred(np.moveaxis(kspace, axis + 1, -1), (acquired,)), (-1,))
                kspace = np.moveaxis(to_kspace(resize_centred(profile, (size,)), (-1,)), -1, axis + 1)
        return LineGrid.of(kspace)

    def _check_repeats(self, lines: Lines, targets: np.ndarray) -> None:
        if len(set(targets.tolist())) == 1 and len(targets) > 1 + max(
            head.idx.average for head in lines.heads
        ):
            raise KsteerError(
                "all readouts of a frame have the same line counter; replay with --seq to label them"
            )
        labelled = {
            (target, head.idx.average) for target, head in zip(targets.tolist(), lines.heads, strict=True)
        }
        if 2 * len(labelled) <= len(targets):
            self.scan.warn(
                "lines repeat without an average, slice or repetition counter to tell them apart; averaging"
            )
