"""Fills the Cartesian grid, and splits a volume into planes that can be reconstructed one by one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.counters import encoding_of
from ksteer_gadgets.layout.orientation import offset_mm
from ksteer_gadgets.prepare.parts import Axes, LineFrame, Lines, RawFrame, plane_info

_SAME_FOV = 0.02
_LINES_AT_ONCE = 256


class _Grid(NamedTuple):
    """The acquired lines of k-space. A volume is never filled whole, which would take R times the memory."""

    shape: tuple[int, int]
    """(z, y)."""
    targets: np.ndarray
    """(line,): distinct flat indexes into that shape."""
    data: np.ndarray
    """(line, coil, x)."""
    acquired: np.ndarray
    """bool (line, x)."""

    @property
    def mask(self) -> np.ndarray:
        """(z, y, x)."""
        return self.filled(self.acquired[:, None])[0]

    def filled(self, values: np.ndarray) -> np.ndarray:
        """(coil, z, y, ...) from (line, coil, ...)."""
        grid = np.zeros((values.shape[1], self.shape[0] * self.shape[1], *values.shape[2:]), values.dtype)
        grid[:, self.targets] = values.swapaxes(0, 1)
        return grid.reshape(len(grid), *self.shape, *values.shape[2:])

    def joined(self, other: "_Grid") -> "_Grid":
        """With those of the other's lines that this one lacks."""
        new = ~np.isin(other.targets, self.targets)
        return _Grid(
            self.shape,
            *(np.concatenate([own, theirs[new]]) for own, theirs in zip(self[1:], other[1:], strict=True)),
        )

    def planes(self, axis: int) -> Callable[[int], np.ndarray]:
        """Transforms along z (0) or, in place, x (2). The result gives each plane (coil, ...) by index."""
        if self.shape[0] == 1:
            return lambda _: self.filled(self.data)[:, 0]
        if axis == 2:
            for start in range(0, len(self.data), _LINES_AT_ONCE):
                self.data[start : start + _LINES_AT_ONCE] = to_image(
                    self.data[start : start + _LINES_AT_ONCE], (-1,)
                )
            return lambda plane: self.filled(self.data[..., plane])
        partitions, rows = np.divmod(self.targets, self.shape[1])
        kept, which = np.unique(rows, return_inverse=True)
        stack = np.zeros((len(kept), self.shape[0], *self.data.shape[1:]), np.complex64)
        stack[which, partitions] = self.data
        for row in stack:
            row[:] = to_image(row, (0,))
        flat = self._replace(shape=(1, self.shape[1]), targets=kept)
        return lambda plane: flat.filled(stack[:, plane])[:, 0]


class FillKspace(Gadget):
    """Averages repeated lines. Reference lines join the image's k-space only if they are embedded in it."""

    consumes = (LineFrame,)

    def process(self, frame: LineFrame) -> Iterator[CartesianFrame]:
        raw, info, imaging = frame.raw, frame.raw.info, frame.imaging
        partitions, rows = imaging.indexes(raw.axes)
        grid = self._grid(imaging, raw.axes)
        distances = np.abs(partitions - grid.shape[0] // 2) + np.abs(rows - grid.shape[1] // 2)
        info.head = imaging.heads[int(distances.argmin())]
        info.averages = round(len(rows) / len(grid.targets))
        info.fov_mm = (*raw.encoding.encoded.fov_mm[:2], imaging.fov_x_mm)
        reference = None
        if frame.calibration is not None and frame.calibration.data.shape[1] != imaging.data.shape[1]:
            self.scan.warn("the reference lines have another channel count than the image, and are not used")
        elif frame.calibration is not None and raw.reference_axes:
            reference = _centred_on(self._separate(frame.calibration, raw.reference_axes, raw), grid)
        elif frame.calibration is not None and raw.calibration_is_own:
            grid = grid.joined(self._grid(frame.calibration, raw.axes))
        elif frame.calibration is not None:
            # An earlier frame's embedded lines fill the gaps between this frame's.
            reference = self._grid(frame.calibration, raw.axes).joined(grid)
        if raw.shift_to_position and info.fov_mm[1]:
            cycles = offset_mm(info.head, info.flip)[1] / info.fov_mm[1]
            for shifted in filter(None, (grid, reference)):
                ky = shifted.targets % grid.shape[1] - grid.shape[1] // 2
                shifted.data[:] *= np.exp(2j * np.pi * cycles * ky)[:, None, None]
        # Transform along an axis that is fully sampled wherever anything is: z if possible, else x.
        mask = grid.mask
        axis = (
            0 if _separates_along_z(mask) and (reference is None or _separates_along_z(reference.mask)) else 2
        )
        count, mask = mask.shape[axis], mask.max(axis=axis)
        order = list(dict.fromkeys(rows.tolist())) if grid.shape[0] == 1 else []
        kspace_of, calibration_of = grid.planes(axis), reference and reference.planes(axis)
        for plane in range(count):
            yield CartesianFrame(
                info=plane_info(info, plane, count, axis),
                kspace=kspace_of(plane),
                mask=mask,
                calibration=calibration_of(plane) if calibration_of else None,
                line_order=np.array(order) if len(order) == len(grid.targets) else None,
            )

    def _grid(self, lines: Lines, axes: Axes) -> _Grid:
        partitions, rows = lines.indexes(axes)
        (_, coil_count, nx), (nz, ny) = lines.data.shape, (axis.size for axis in axes)
        if not (0 <= rows.min() <= rows.max() < ny and 0 <= partitions.min() <= partitions.max() < nz):
            raise KsteerError(f"a reference line lies outside the encoded matrix of {ny} rows")
        size = coil_count * nz * ny * nx * lines.data.itemsize
        self.scan.limits.check("max_frame_mb", size, "a frame's k-space")
        targets = partitions * ny + rows
        distinct, which = np.unique(targets, return_inverse=True)
        if len(distinct) == len(targets):
            return _Grid((nz, ny), targets, lines.data, lines.acquired)
        self._check_repeats(lines, targets)
        sums, counts = (
            np.zeros((len(distinct), coil_count, nx), np.complex64),
            np.zeros((len(distinct), nx), np.float32),
        )
        for index, data, acquired in zip(which, lines.data, lines.acquired, strict=True):
            sums[index] += data
            counts[index] += acquired
        return _Grid((nz, ny), distinct, sums / counts.clip(1)[:, None], counts > 0)

    def _separate(self, lines: Lines, axes: Axes, raw: RawFrame) -> _Grid:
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
        data = kspace.reshape(len(kspace), -1, kspace.shape[3]).swapaxes(0, 1)
        targets = np.flatnonzero(data.any(axis=(1, 2)))
        return _Grid(
            (kspace.shape[1], kspace.shape[2]), targets, data[targets], np.asarray(data[targets].any(axis=1))
        )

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


def _centred_on(reference: _Grid, image: _Grid) -> _Grid:
    """The reference's lines on the image's grid, centre on centre."""
    z, y = (
        index + new // 2 - old // 2
        for index, new, old in zip(
            np.divmod(reference.targets, reference.shape[1]), image.shape, reference.shape, strict=True
        )
    )
    inside = (z >= 0) & (z < image.shape[0]) & (y >= 0) & (y < image.shape[1])
    data, acquired = (resize_centred(values[inside], image.data.shape[2:]) for values in reference[2:])
    return _Grid(image.shape, (z * image.shape[1] + y)[inside], data, acquired)


def _separates_along_z(mask: np.ndarray) -> bool:
    """Whether all acquired partitions share one pattern, and lie unbroken and evenly around the centre."""
    acquired = np.flatnonzero(mask.any(axis=(1, 2)))
    if len(mask) == 1 or not len(acquired):
        return True
    first, last = acquired[0], acquired[-1]
    return bool(abs(first + last + 1 - len(mask)) <= 2 and (mask[first : last + 1] == mask[first]).all())
