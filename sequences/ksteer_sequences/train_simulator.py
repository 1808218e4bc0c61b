"""Plays `mprage` or `tse` on a head that moves under fixed coils."""

from collections.abc import Callable, Iterator
from itertools import accumulate

import numpy as np
import pypulseq as pp

from ksteer_gadgets.algorithms.compute.arrays import positions
from ksteer_gadgets.algorithms.data.shots import SHIFT, TURN, distances_mm
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.operators.rigid import rotations
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import TICK_S
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.head import GEOMETRY, TISSUES, dipole_coil, neck_share
from ksteer_sequences.protocol import TrainProtocol
from ksteer_sequences.pulseq.definitions import recorded_protocol
from ksteer_sequences.pulseq.trains import MPRAGE_FLIP_DEG
from ksteer_sequences.scan_settings import Physics
from ksteer_sequences.seq_contrast import header_of
from ksteer_sequences.seq_layout import layout_of
from ksteer_sequences.sources import noise_readouts, white_noise

_SAME_PLACE_MM = 1.5
"""Readouts whose poses are this close see the coils from one place."""
_TOLERANCE = 1e-3
_DENSITIES, _T1_S, _T2_S = np.array(TISSUES).T

Course = Callable[[np.ndarray], np.ndarray]
"""From times, counted in shots, to poses (time, 6): shifts in mm and a rotation vector in radians."""


class TrainSimulator:
    """Each tissue's signal follows the pulses, which are taken as ideal. A slice moves only in its plane."""

    def __init__(self, sequence: pp.Sequence, head: np.ndarray, physics: Physics) -> None:
        """The sequence is one that `train_sequence` built, or that was read from its file."""
        protocol = TrainProtocol(**recorded_protocol(sequence))
        self._protocol, self._head, self._physics, self._layout = protocol, head, physics, layout_of(sequence)
        self.header, samplings = header_of(sequence, self._layout), self._layout.readouts
        self.header.coil_labels = [f"C{number}" for number in range(physics.coils)]
        self._rng = np.random.default_rng(physics.seed)
        self._fields = {
            name: np.array([one.fields.get(name, 0) for one in samplings])
            for name in ("flags", "segment", "slice", "kspace_encode_step_2")
        }
        self.shot_count = int(self._fields["segment"].max()) + 1
        if self.header.ti_ms:
            signals = _spoiled_signals(sequence, protocol.flip_deg or MPRAGE_FLIP_DEG)[
                [one.shot for one in samplings]
            ]
        else:
            echoes_s = np.array([[np.median(one.since_excitation_s)] for one in samplings])
            tr_s = 1e-3 * (self.header.tr_ms or 0)
            signals = (1 - np.exp(-tr_s / _T1_S)) * np.exp(-echoes_s / _T2_S)
        # The brightest tissue is 1 in the central partition, as `noise` assumes.
        is_central = self._fields["kspace_encode_step_2"] == protocol.partitions // 2
        is_central &= self._fields["flags"] & (flags.CALIBRATION | flags.NAVIGATOR) == 0
        signals = signals * _DENSITIES
        self._signals = (signals / np.abs(signals[is_central] if is_central.any() else signals).max()).astype(
            np.float32
        )

    def readouts(self, course: Course, neck_stays: bool = False) -> Iterator[Readout]:
        """The noise scan, and then the sequence's readouts. The scout sees the head at rest."""
        yield from self.noise_scan()
        yield from self.played(np.arange(len(self._layout.readouts)), course, neck_stays)

    def noise_scan(self) -> list[Readout]:
        dwell_us = self._layout.readouts[0].fields["sample_time_us"]
        return noise_readouts(self._rng, self._physics.coils, self._physics.noise, dwell_us)

    def trains(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The numbers of the scout's readouts, and those of each train of one slice."""
        is_scout = self._fields["flags"] & flags.CALIBRATION > 0
        others = np.flatnonzero(~is_scout)
        shots = (self._fields["segment"] * self._protocol.slices + self._fields["slice"])[others]
        return np.flatnonzero(is_scout), np.split(others, np.flatnonzero(np.diff(shots)) + 1)

    def played(self, numbers: np.ndarray, course: Course, neck_stays: bool = False) -> Iterator[Readout]:
        """Some of the sequence's readouts. Each train's last one carries flag 18."""
        samplings, physics, (scout, trains) = self._layout.readouts, self._physics, self.trains()
        times, lasts = self._fields["segment"].astype(float), {train[-1] for train in trains}
        for train in trains:
            times[train] += np.arange(len(train)) / len(train)
        poses = course(times[numbers]) * ~np.isin(numbers, scout)[:, None]
        poses = poses * (1 if self._protocol.partitions > 1 else np.array([1, 1, 0, 0, 0, 1]))
        data = np.zeros((len(numbers), physics.coils, len(samplings[0].trajectory)), np.complex64)
        for index in np.unique(slices := self._fields["slice"][numbers]):
            left = np.flatnonzero(slices == index)
            if neck_stays:
                data[left] += self._sampled(numbers[left], 0 * poses[left], neck_share)
            while len(left):
                is_near = distances_mm(poses[left] - poses[left[0]]) < _SAME_PLACE_MM
                near, left = left[is_near], left[~is_near]
                data[near] += self._sampled(
                    numbers[near], poses[near], lambda x_mm: 1 - neck_stays * neck_share(x_mm)
                )
        for number, samples in zip(numbers.tolist(), data, strict=True):
            fields = samplings[number].fields
            yield Readout.from_array(
                samples + white_noise(self._rng, samples.shape, physics.noise),
                position=(self._protocol.slice_position_mm(fields["slice"]), 0, 0),
                scan_counter=number + 1,
                acquisition_time_stamp=round(samplings[number].end_s / TICK_S),
                **GEOMETRY,
                **fields | {"flags": fields.get("flags", 0) | flags.LAST_IN_SEGMENT * (number in lasts)},
            )

    def _sampled(
        self, chosen: np.ndarray, poses: np.ndarray, share: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """(readout, coil, sample) of one slice, from this share of the head."""
        protocol, index = self._protocol, int(self._fields["slice"][chosen[0]])
        shape = protocol.partitions, protocol.rows, protocol.columns
        voxel_mm = np.array(
            [protocol.fov_mm[2] / shape[2], protocol.fov_mm[1] / shape[1], protocol.thickness_mm]
        )
        kz = (self._fields["kspace_encode_step_2"][chosen] - shape[0] // 2) / shape[0]
        in_plane = np.array([self._layout.readouts[n].trajectory for n in chosen])
        per_mm = np.dstack([in_plane, np.broadcast_to(kz[:, None], in_plane.shape[:2])]) / voxel_mm
        turned = per_mm @ rotations(poses[:, TURN]) * voxel_mm
        fourier = Nufft(turned.astype(np.float32), shape, _TOLERANCE)
        x, y, z = (at * np.float32(mm) for at, mm in zip(positions(shape)[::-1], voxel_mm, strict=True))
        tissues = self._head[:, index * shape[0] :][:, : shape[0]] * (
            share(x) * np.exp(1j * (y / 100 + np.square(z / 100) - x * y / 16000))
        )
        z = z + np.float32(protocol.slice_position_mm(index))
        turn, shift_mm = (
            rotations(poses[:, TURN].mean(axis=0)).tolist(),
            poses[:, SHIFT].mean(axis=0).tolist(),
        )
        moved_mm = [a * x + b * y + c * z + t for (a, b, c), t in zip(turn, shift_mm, strict=True)]
        coils = (
            dipole_coil(n, self._physics.coils, moved_mm, protocol.fov_x_mm)
            for n in range(self._physics.coils)
        )
        samples = [
            np.einsum("rt,trn->rn", self._signals[chosen], fourier.forward(tissues * coil)) for coil in coils
        ]
        # A turn brings in parts of k-space that the head's own grid lacks.
        factors = np.exp(-2j * np.pi * per_mm @ poses[:, SHIFT, None])[..., 0] * (
            np.abs(turned).max(axis=-1) < 0.5001
        )
        return np.stack(samples, axis=1) * factors[:, None].astype(np.complex64)


def _spoiled_signals(sequence: pp.Sequence, flip_deg: float) -> np.ndarray:
    """(excitation, tissue), for pulses that leave no transverse magnetisation behind."""
    along, last_s, signals, flip_rad = np.ones(len(TISSUES)), 0.0, [], np.deg2rad(flip_deg)
    ends_s = accumulate(sequence.block_durations.values())
    for end_s, events in zip(ends_s, sequence.block_events.values(), strict=True):
        if events[1]:
            along, last_s = 1 - (1 - along) * np.exp((last_s - end_s) / _T1_S), end_s
            if sequence.rf_library.type[events[1]] in "ir":
                along = -along
            else:
                signals.append(along * np.sin(flip_rad))
                along = along * np.cos(flip_rad)
    return np.array(signals)
