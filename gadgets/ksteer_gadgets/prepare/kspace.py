"""Fills the Cartesian grid, and splits a volume into planes that can be reconstructed one by one."""

from collections.abc import Iterator

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, FrameInfo
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.counters import encoding_of
from ksteer_gadgets.layout.orientation import offset_mm
from ksteer_gadgets.prepare.parts import Axes, LineFrame, Lines, RawFrame, plane_info

_SAME_FOV = 0.02


class FillKspace(Gadget):
    """Averages repeated lines. Reference lines join the image's k-space only if they are embedded in it."""

    consumes = (LineFrame,)

    def process(self, frame: LineFrame) -> Iterator[CartesianFrame]:
        raw, info, imaging = frame.raw, frame.raw.info, frame.imaging
        partitions, rows = imaging.indexes(raw.axes)
        kspace, counts = self._fill(imaging, raw.axes)
        mask = counts > 0
        distances = np.abs(partitions - mask.shape[0] // 2) + np.abs(rows - mask.shape[1] // 2)
        info.head = imaging.heads[int(distances.argmin())]
        info.averages = round(counts.sum() / max(np.count_nonzero(mask), 1)) or 1
        info.fov_mm = (*raw.encoding.encoded.fov_mm[:2], imaging.fov_x_mm)
        calibration = None
        if frame.calibration is not None and frame.calibration.data.shape[1] != len(kspace):
            self.scan.warn("the reference lines have another channel count than the image, and are not used")
        elif frame.calibration is not None and raw.reference_axes:
            calibration = resize_centred(
                self._separate(frame.calibration, raw.reference_axes, raw), mask.shape
            )
        elif frame.calibration is not None:
            calibration, reference_counts = self._fill(frame.calibration, raw.axes)
            if raw.calibration_is_own:
                kspace += calibration
                mask, calibration = mask | (reference_counts > 0), None
            else:
                # An earlier frame's embedded lines fill the gaps between this frame's.
                calibration = np.where(reference_counts > 0, calibration, kspace)
        if raw.shift_to_position and info.fov_mm[1]:
            cycles = offset_mm(info.head, info.flip)[1] / info.fov_mm[1]
            ramp = np.exp(2j * np.pi * cycles * (np.arange(mask.shape[1]) - mask.shape[1] // 2))[:, None]
            kspace *= ramp
            calibration = None if calibration is None else calibration * ramp.astype(np.complex64)
        for plane in self._planes(info, kspace, mask, calibration):
            if (
                len(mask) == 1
                and len(order := list(dict.fromkeys(rows.tolist()))) == plane.mask.any(axis=1).sum()
            ):
                plane.line_order = np.array(order)
            yield plane

    def _separate(self, lines: Lines, axes: Axes, raw: RawFrame) -> np.ndarray:
        """A separate reference's k-space, with the image's field of view."""
        kspace, counts = self._fill(lines, axes)
        own = encoding_of(self.scan.header, raw.calibration[0])
        if raw.calibration[0].head.encoding_space_ref == raw.info.series.space:
            return kspace
        own_fov_mm = (*own.encoded.fov_mm[:2], lines.fov_x_mm)
        for axis, (own_mm, wanted_mm) in enumerate(zip(own_fov_mm, raw.info.fov_mm, strict=True), 1):
            if kspace.shape[axis] > 1 and own_mm and wanted_mm and abs(wanted_mm / own_mm - 1) > _SAME_FOV:
                acquired = int(np.moveaxis(counts, axis - 1, 0).any(axis=(1, 2)).sum())
                size = max(round(acquired * wanted_mm / own_mm), 1)
                self.scan.limits.check("max_matrix", size, "the reference on the image's field of view")
                profile = to_image(resize_centred(np.moveaxis(kspace, axis, -1), (acquired,)), (-1,))
                kspace = np.moveaxis(to_kspace(resize_centred(profile, (size,)), (-1,)), -1, axis)
        return kspace

    def _fill(self, lines: Lines, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        """k-space (coil, z, y, x), and how often each sample was acquired."""
        partitions, rows = lines.indexes(axes)
        (_, coil_count, nx), (nz, ny) = lines.data.shape, (axis.size for axis in axes)
        if not (0 <= rows.min() <= rows.max() < ny and 0 <= partitions.min() <= partitions.max() < nz):
            raise KsteerError(f"a reference line lies outside the encoded matrix of {ny} rows")
        self.scan.limits.check(
            "max_frame_mb", coil_count * nz * ny * nx * lines.data.itemsize, "a frame's k-space"
        )
        kspace = np.zeros((coil_count, nz * ny, nx), np.complex64)
        counts = np.zeros((nz * ny, nx), np.float32)
        targets = partitions * ny + rows
        if len(set(targets.tolist())) == len(targets):
            kspace[:, targets] = lines.data.swapaxes(0, 1)
            counts[targets] = lines.acquired
        else:
            self._check_repeats(lines, targets)
            for target, data, acquired in zip(targets, lines.data, lines.acquired, strict=True):
                kspace[:, target] += data
                counts[target] += acquired
            kspace /= np.maximum(counts, 1)
        return kspace.reshape(coil_count, nz, ny, nx), counts.reshape(nz, ny, nx)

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

    def _planes(
        self, info: FrameInfo, kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None
    ) -> Iterator[CartesianFrame]:
        """Transform along an axis that is fully sampled wherever anything is: z if possible, else x."""
        axis = (
            0
            if _separates_along_z(mask)
            and (calibration is None or _separates_along_z(np.abs(calibration).max(axis=0) > 0))
            else 2
        )
        count = mask.shape[axis]
        if mask.shape[0] > 1:
            kspace = to_image(kspace, (axis + 1,))
            calibration = None if calibration is None else to_image(calibration, (axis + 1,))
        for plane in range(count):
            yield CartesianFrame(
                info=plane_info(info, plane, count, axis),
                kspace=np.ascontiguousarray(kspace[_index(axis, plane)]),
                mask=mask.max(axis=axis),
                calibration=None
                if calibration is None
                else np.ascontiguousarray(calibration[_index(axis, plane)]),
            )


def _index(axis: int, plane: int) -> tuple[slice | int, ...]:
    return (*[slice(None)] * (axis + 1), plane)


def _separates_along_z(mask: np.ndarray) -> bool:
    """Whether all acquired partitions share one pattern, and lie unbroken and evenly around the centre."""
    acquired = np.flatnonzero(mask.any(axis=(1, 2)))
    if len(mask) == 1 or not len(acquired):
        return True
    first, last = acquired[0], acquired[-1]
    return bool(abs(first + last + 1 - len(mask)) <= 2 and (mask[first : last + 1] == mask[first]).all())
