"""Serves a recording's lines or spokes as a sequence would acquire them, one readout per TR."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.planners.ring_power import nyquist_samples
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding, Limit, Space
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.fixed_patterns import SAME_ANGLE_RAD, angle_gaps_rad
from ksteer_sequences.motion import AT_REST, Pose
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.shots import shot_steps
from ksteer_sequences.sources import Played, PoseOf, noise_readouts, upright, white_noise

_USUAL_TR_MS = 10.0
_DWELL_US = 5.0


class RecordedSource:
    """Of the protocol, only TR and the shots count. Spokes of a Cartesian recording are interpolated."""

    def __init__(self, recording: Recording, protocol: Protocol, loop: Loop) -> None:
        if recording.trajectory is not None and not loop.plans_angles:
            raise KsteerError("a radial recording cannot serve lines; use a radial sequence and chain")
        if loop.sequence == "epi":
            raise KsteerError("a recording is played one line per TR, and cannot stand for EPI")
        if protocol.slices > 1:
            raise KsteerError("a recording is played one slice at a time")
        self._recording, self._protocol, self._loop = recording, protocol, loop
        self._rng = np.random.default_rng(recording.seed)
        self._change = lru_cache(maxsize=2)(lambda pose: recording.change(pose, wraps=False))
        self._changed_kspace = lru_cache(maxsize=2)(lambda pose: to_kspace(recording.change(pose)))
        self._served: list[tuple[float, int]] = []
        """This frame's angles so far, each with its recorded spoke."""
        self.coil_count, self.peak = len(recording.samples), recording.peak
        self.tr_ms = protocol.tr_ms or _USUAL_TR_MS
        space = Space((1, *recording.shape), recording.fov_mm or (protocol.thickness_mm, *recording.shape))
        rows = recording.shape[0]
        self.encoding = Encoding(
            encoded=space,
            recon=recording.recon or space,
            trajectory="radial" if loop.plans_angles else "cartesian",
            limits={"kspace_encoding_step_1": Limit(0, rows - 1, rows // 2)},
        )

    def noise_scan(self) -> list[Readout]:
        own_std = self._recording.noise_std
        std = 0.0 if own_std is None else np.hypot(own_std, self._recording.added_noise * self.peak)
        return noise_readouts(self._rng, self.coil_count, std, _DWELL_US)

    def scout(self, slice_index: int) -> Played:
        rows, columns = self._recording.shape
        if self._loop.plans_angles:
            counts = {radius: nyquist_samples(radius, max(rows, columns)) for radius in self._loop.ring_radii}
            paths = [r / 2 * np.exp(2j * np.pi * np.arange(count) / count) for r, count in counts.items()]
        else:
            count = min(self._loop.scout_columns, columns)
            paths = [(n - count // 2) / columns + 1j * _along(rows) for n in range(count)]
        trajectory = _as_pairs(np.concatenate(paths))
        signal = Nufft(trajectory, (rows, columns)).forward(self._recording.coil_images)
        pieces = np.split(signal, np.cumsum([len(path) for path in paths])[:-1], axis=1)
        return self._played(
            [
                self._readout(data, _as_pairs(path), flags=flags.RT_FEEDBACK, kspace_encode_step_1=n)
                for n, (data, path) in enumerate(zip(pieces, paths, strict=True))
            ]
        )

    def play(self, plan: Plan, first_segment: int, pose_of: PoseOf) -> Played:
        steps = shot_steps(len(plan), self._protocol, first_segment)
        poses = [pose_of(step.segment) for step in steps]
        if not plan.part:
            self._served = []
        if plan.lines:
            rows = self._recording.shape[0]
            if max(plan.lines) >= rows or plan.matrix not in (None, rows):
                raise KsteerError(f"the plan is not for the recording's {rows} rows")
            counters = [rows // 2 if step.entry is None else plan.lines[step.entry] for step in steps]
            samples, paths = self._lines(counters, poses), [None] * len(steps)
        else:
            counters = [step.entry or 0 for step in steps]
            angles = plan.angles or ()
            samples, paths = self._spokes(
                [None if s.entry is None else angles[s.entry] for s in steps], poses
            )
        return self._played(
            [
                self._readout(
                    samples[:, n],
                    paths[n],
                    flags=flags.NAVIGATOR * (step.entry is None),
                    kspace_encode_step_1=counters[n],
                    segment=step.segment,
                    repetition=plan.frame,
                )
                for n, step in enumerate(steps)
            ]
        )

    def _lines(self, lines: list[int], poses: list[Pose]) -> np.ndarray:
        samples = self._recording.samples[:, lines]
        for n, (line, pose) in enumerate(zip(lines, poses, strict=True)):
            if pose != AT_REST:
                samples[:, n] += self._changed_kspace(pose)[:, line]
        return samples

    def _spokes(self, angles_rad: Sequence[float | None], poses: list[Pose]) -> tuple[np.ndarray, Any]:
        """Samples and trajectory. None stands for a navigator."""
        recording = self._recording
        if recording.trajectory is None:
            directions = np.exp(1j * np.array([angle or 0.0 for angle in angles_rad]))
            paths = _as_pairs(np.outer(directions, _along(2 * max(recording.shape))))
            samples = Nufft(paths, recording.shape).forward(recording.coil_images)
        else:
            spans = (recording.trajectory[:, -1] - recording.trajectory[:, 0]).astype(float)
            recorded_rad = np.arctan2(spans[:, 1], spans[:, 0])
            spokes = [self._nearest_spoke(angle, recorded_rad) for angle in angles_rad]
            samples, paths = recording.samples[:, spokes], recording.trajectory[spokes]
        for pose in set(poses) - {AT_REST}:
            moved = [n for n, other in enumerate(poses) if other == pose]
            change = self._change(pose)
            samples[:, moved] += Nufft(paths[moved], change.shape[1:]).forward(change)
        return samples, paths

    def _nearest_spoke(self, angle_rad: float | None, recorded_rad: np.ndarray) -> int:
        """A repeat gets the same spoke again. A new angle gets new data, as long as there is any."""
        gaps_rad = angle_gaps_rad(recorded_rad, [angle_rad or 0.0])[:, 0]
        if angle_rad is None:
            return int(gaps_rad.argmin())
        used = [spoke for _, spoke in self._served]
        # A planner may name a repeat by the angle that it asked for, or by the one that it got.
        known_rad = np.concatenate([[asked for asked, _ in self._served], recorded_rad[used]])
        if len(same := np.flatnonzero(angle_gaps_rad(known_rad, [angle_rad]) < SAME_ANGLE_RAD)):
            return used[same[0] % len(used)]
        gaps_rad[used] += np.pi
        self._served.append((angle_rad, int(gaps_rad.argmin())))
        return self._served[-1][1]

    def _readout(self, data: np.ndarray, path: np.ndarray | None, **fields: Any) -> Readout:
        if self._recording.added_noise:
            data = data + white_noise(self._rng, data.shape, self._recording.added_noise * self.peak)
        if path is not None:
            fields["center_sample"] = int(np.hypot(*path.T).argmin())
        geometry = self._recording.geometry or upright(0)
        return Readout.from_array(data, path, sample_time_us=_DWELL_US, **geometry, **fields)

    def _played(self, readouts: list[Readout]) -> Played:
        imaging = [readout for readout in readouts if not readout.head.flags & flags.NAVIGATOR]
        imaging[0].head.flags |= flags.FIRST_IN_SLICE
        imaging[-1].head.flags |= flags.LAST_IN_SLICE
        ends_s = [(n + 1) * self.tr_ms * 1e-3 for n in range(len(readouts))]
        return Played(readouts, ends_s, ends_s[-1])


def _along(samples: int) -> np.ndarray:
    return (np.arange(samples) - samples // 2) / samples


def _as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1).astype(np.float32)
