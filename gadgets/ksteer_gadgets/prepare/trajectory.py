"""Turns non-Cartesian readouts into frames with a trajectory in cycles per pixel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.algorithms.trajectories.spokes import path_numbers
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import NonCartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout.orientation import awaits_shift, offset_mm, shift_phase
from ksteer_gadgets.layout.samples import kept_samples
from ksteer_gadgets.layout.shots import shot_labels
from ksteer_gadgets.layout.spokes import SpokeAngles
from ksteer_gadgets.layout.steps import counters_of
from ksteer_gadgets.layout.units import UNITS, choose_units, image_grid, volume_grid
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.parts import RawFrame, stack_samples
from ksteer_gadgets.prepare.shots import spoke_shots
from ksteer_gadgets.settings import setting

_WORKING_BYTES_PER_PIXEL = 32
_WORKING_BYTES_PER_VOXEL = 8
"""A volume is gridded a coil at a time, so only the coil images count."""


class StackTrajectories(Gadget):
    """Converts trajectory units, averages, and splits a stack of stars or spirals into planes."""

    trajectory_units: str | None = setting(
        None, "Unit of the attached trajectory. auto takes the one that fills k-space.", choices=UNITS
    )
    spoke_step_deg: float | None = setting(
        None,
        "Angle from spoke to spoke if no trajectory is attached. auto goes by header and data.",
    )

    def start(self) -> None:
        # In the header, since earlier gadgets also read the trajectories of echo trains.
        encodings = [
            replace(each, trajectory_units=self.trajectory_units) for each in self.scan.header.encodings
        ]
        self.scan.header = replace(self.scan.header, encodings=encodings)
        self._factors: dict[int, np.ndarray] = {}
        self._shifts: bool | None = None
        self._spokes: dict[int, SpokeAngles] = {}

    def accepts(self, message: Any) -> bool:
        return isinstance(message, RawFrame) and not message.is_cartesian

    def process(self, frame: RawFrame) -> Iterator[NonCartesianFrame]:
        info, readouts, encoding = frame.info, frame.imaging, frame.encoding
        shape, fov_mm = image_grid(encoding)
        if frame.has_kz:
            planes, depth_mm = volume_grid(encoding)
            info.fov_mm = (depth_mm, *fov_mm)
            data, trajectory = _attached(readouts)
            trajectory = self._in_cycles_per_pixel(trajectory[..., :3], encoding, info.series.space)
            yield self._volume(frame, data, trajectory, (planes, *shape))
            return
        self._check_size(readouts, shape)
        info.fov_mm = (encoding.encoded.fov_mm[0], *fov_mm)
        partitions, planes = frame.axes[0].indexes(counters_of(readouts, 2)), frame.axes[0].size
        info.head = readouts[int(np.abs(partitions - planes // 2).argmin())].head
        if readouts[0].trajectory.shape[1] >= 2:
            data, trajectory = _attached(readouts)
            if trajectory.shape[-1] > 2 and planes == 1 and np.ptp(trajectory[..., 2]):
                outcome = "the trajectory's third column is taken as density weights"
                self.scan.conclude(
                    "Trajectory", outcome, "it is never negative; ksteer computes its own", self.scan.note
                )
            trajectory = self._in_cycles_per_pixel(trajectory[..., :2], encoding, info.series.space)
        else:
            data, trajectory = self._radial(
                readouts, encoding, counters_of(readouts, 1), partitions == planes // 2
            )
        lengths = [len(readout.trajectory[kept_samples(readout)]) for readout in readouts]
        is_joined = len(data) < len(readouts)
        if (
            merged := None
            if is_joined and planes > 1
            else self._merge(data, trajectory, partitions[: len(data)], planes)
        ) is None:
            reason = "its partitions are undersampled, or differ in their trajectories"
            self.scan.conclude(
                "Partitions", "the stack is reconstructed as one volume", reason, self.scan.note
            )
            kz = (np.repeat(partitions, lengths)[None] if is_joined else partitions[:, None]) - planes // 2
            kz = np.broadcast_to(kz / planes, trajectory.shape[:2]).astype(np.float32)
            yield self._volume(frame, data, np.dstack([trajectory, kz]), (planes, *shape))
            return
        is_slice = planes == 1 and not is_joined
        labels = shot_labels([readout.head for readout in readouts], info, self.scan) if is_slice else None
        # Repeats stay apart until their shots have been checked.
        stack, trajectory, info.averages = merged if labels is None else (data[None], trajectory, 1)
        shift_px = offset_mm(info.head, info.flip)[1:] * shape / fov_mm
        if frame.shift_to_position is None and self._shifts is None and shift_px.any():
            self._shifts = awaits_shift(
                stack[planes // 2].swapaxes(0, 1), trajectory, shape, shift_px, self.scan
            )
        if frame.shift_to_position or self._shifts:
            stack = stack * shift_phase(trajectory, shift_px)[:, None]
        for plane, readout_first in enumerate(stack):
            samples = np.ascontiguousarray(readout_first.swapaxes(0, 1))
            yield NonCartesianFrame(
                info=info.of_plane(plane, planes, 0),
                samples=samples,
                trajectory=trajectory,
                shape=shape,
                shots=None if labels is None else spoke_shots(labels, samples, trajectory, shape, info),
            )

    def _volume(
        self, frame: RawFrame, data: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]
    ) -> NonCartesianFrame:
        info = frame.info
        self._check_size(frame.imaging, shape)
        if frame.shift_to_position:
            # A stack's slab is excited where it lies, so only a 3D trajectory is moved along z.
            shift_mm = offset_mm(info.head, info.flip) * (frame.has_kz, 1, 1)
            data = data * shift_phase(trajectory, shift_mm * shape / np.maximum(info.fov_mm, 1e-6))[:, None]
        samples, heads = (
            np.ascontiguousarray(data.swapaxes(0, 1)),
            [readout.head for readout in frame.imaging],
        )
        labels = shot_labels(heads, info, self.scan) if frame.has_kz and len(data) == len(heads) else None
        shots = None if labels is None else spoke_shots(labels, samples, trajectory, shape, info)
        return NonCartesianFrame(info=info, samples=samples, trajectory=trajectory, shape=shape, shots=shots)

    def _check_size(self, readouts: list[Readout], shape: tuple[int, ...]) -> None:
        self.scan.limits.check("max_matrix", max(shape), "the image matrix")
        per_pixel = _WORKING_BYTES_PER_PIXEL if len(shape) == 2 else _WORKING_BYTES_PER_VOXEL
        self.scan.limits.check(
            "max_frame_mb", len(readouts[0].data) * math.prod(shape) * per_pixel, "a frame's gridded k-space"
        )

    def _in_cycles_per_pixel(self, trajectory: np.ndarray, encoding: Encoding, space: int) -> np.ndarray:
        if space not in self._factors:
            name, self._factors[space], reach = choose_units(trajectory, encoding)
            if self.trajectory_units is None:
                tell = self.scan.note if reach > 0.9 else self.scan.warn
                reason = f"it then reaches {reach:.0%} of k-space's width"
                self.scan.conclude("Trajectory", f"detected trajectory_units={name}", reason, tell)
        converted = (trajectory * self._factors[space]).astype(np.float32)
        if not np.abs(converted).max() < 1:
            raise KsteerError("a later frame's trajectory holds NaN or is in other units than the first")
        return converted

    def _radial(
        self, readouts: list[Readout], encoding: Encoding, counters: np.ndarray, is_central: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        head, kept = readouts[0].head, kept_samples(readouts[0])
        if len({readout.data.shape[1] for readout in readouts}) > 1 or kept.stop - kept.start < 3:
            raise KsteerError(
                "radial readouts without a trajectory must be of one length, and 3 samples or more"
            )
        data = stack_samples(readouts)[..., kept]
        count, centre = data.shape[-1], head.center_sample - kept.start
        if head.center_sample == 0 and np.abs(data[:, 0]).sum(axis=0).argmax() > count // 8:
            self.scan.warn("center_sample is not set; taking the middle of each readout")
            centre = count // 2
        if any(readout.head.flags & flags.REVERSE for readout in readouts):
            raise KsteerError("reversed radial readouts need an attached trajectory")
        space = head.encoding_space_ref
        if space not in self._spokes:
            self._spokes[space] = SpokeAngles(self.scan, encoding, self.spoke_step_deg)
        central = np.flatnonzero(is_central) if is_central.any() else np.arange(len(data))
        angles_rad = self._spokes[space].angles_rad(
            data[central], centre, counters[central], head.idx.slice, head.idx.repetition
        )
        if len(central) < len(data):
            by_counter = dict(zip(counters[central].tolist(), angles_rad, strict=True))
            if len(by_counter) < 2 or by_counter.keys() != set(counters.tolist()):
                raise KsteerError("a stack without a trajectory needs the same spokes in every partition")
            angles_rad = np.array([by_counter[counter] for counter in counters.tolist()])
        radius = (np.arange(count) - centre) / (2 * max(centre, count - 1 - centre) + count % 2)
        directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=1)
        return data, (radius[:, None] * directions[:, None]).astype(np.float32)

    def _merge(
        self, data: np.ndarray, trajectory: np.ndarray, partitions: np.ndarray, partition_count: int
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        """(plane, readout, coil, sample): equal trajectories averaged, and a stack transformed along z.

        None for a stack that does not come apart into planes.
        """
        path_of = path_numbers(trajectory)
        path_count = int(path_of.max()) + 1
        if partition_count == 1 and path_count == len(data):
            return data[None], trajectory, 1
        counts = np.zeros((partition_count, path_count), np.float32)
        np.add.at(counts, (partitions, path_of), 1)
        acquired = np.flatnonzero(counts.any(axis=1))
        if not counts[acquired[0] : acquired[-1] + 1].all() or 2 * len(acquired) <= partition_count:
            return None
        if len(acquired) < partition_count:
            self.scan.warn(
                f"{partition_count - len(acquired)} outer partitions are missing and are zero-filled"
            )
        stack = np.zeros((*counts.shape, *data.shape[1:]), np.complex64)
        for partition, path, samples in zip(partitions, path_of, data, strict=True):
            stack[partition, path] += samples / counts[partition, path]
        firsts = np.unique(path_of, return_index=True)[1]
        return to_image(stack, (0,)), trajectory[firsts], int(np.median(counts[acquired]))


def _attached(readouts: list[Readout]) -> tuple[np.ndarray, np.ndarray]:
    """Kept samples (readout, coil, sample) and their trajectory; unequal readouts are joined into one."""
    if len({readout.trajectory.shape[1] for readout in readouts}) > 1:
        raise KsteerError("the readouts of one frame differ in their number of trajectory columns")
    cuts = [kept_samples(readout) for readout in readouts]
    trimmed = [
        Readout(r.head, r.data[:, cut], r.trajectory[cut]) for r, cut in zip(readouts, cuts, strict=True)
    ]
    if (
        len({readout.data.shape[1] for readout in trimmed}) > 1
        and len({len(readout.data) for readout in trimmed}) == 1
    ):
        joined = np.hstack([readout.data for readout in trimmed])
        trimmed = [Readout(trimmed[0].head, joined, np.vstack([readout.trajectory for readout in trimmed]))]
    return stack_samples(trimmed), np.stack([readout.trajectory for readout in trimmed])
