"""Plays a Pulseq sequence on a subject: the signal along the trajectory that pypulseq computes."""

from typing import Any, NamedTuple

import numpy as np
import pypulseq as pp

from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import coil_sensitivities
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.seq_layout import layout_of, sampled_kspace
from ksteer_sequences.subject import Subject

_NOISE_READOUTS, _NOISE_SAMPLES = 8, 512


class Played(NamedTuple):
    readouts: list[Readout]
    ends_s: list[float]
    """When each readout is complete, from the start of the sequence."""
    duration_s: float


class Simulator:
    """No Bloch simulation: contrast is the subject's, whatever the flip angle and TR."""

    def __init__(self, subject: Subject, protocol: Protocol) -> None:
        self._subject, self._protocol, self._physics = subject, protocol, subject.physics
        self._sensitivities = coil_sensitivities(self._physics.coils, protocol.shape)
        self._rng = np.random.default_rng(self._physics.seed)

    def noise_scan(self, dwell_us: float) -> list[Readout]:
        """Readouts without an excitation; none if there is no noise to measure."""
        count = _NOISE_READOUTS if self._physics.noise else 0
        noises = (self._noise((self._physics.coils, _NOISE_SAMPLES)) for _ in range(count))
        return [Readout.from_array(noise, flags=flags.NOISE, sample_time_us=dwell_us) for noise in noises]

    def play(self, sequence: pp.Sequence) -> Played:
        """The readouts of a sequence for one frame and slice, labelled as a scanner would."""
        layout, physics = layout_of(sequence), self._physics
        first = layout.readouts[0].fields
        trajectory = np.concatenate([sampling.trajectory for sampling in layout.readouts])
        if physics.gradient_delay_us:
            delayed = np.concatenate(sampled_kspace(sequence, physics.gradient_delay_us * 1e-6))
            trajectory = delayed[:, :2] / self._protocol.pixels_per_m
        coil_images = self._sensitivities * self._subject.image(first["repetition"], first["slice"])
        signal = Nufft(trajectory, self._protocol.shape).forward(coil_images)
        if physics.t2star_ms:
            dephasing_s = np.concatenate([sampling.dephasing_s for sampling in layout.readouts])
            signal *= np.exp(-dephasing_s / (physics.t2star_ms * 1e-3))
        signal += self._noise(signal.shape)
        sizes = [len(sampling.trajectory) for sampling in layout.readouts]
        geometry = self._geometry(first["slice"])
        readouts = [
            Readout.from_array(
                samples,
                sampling.trajectory if layout.needs_trajectory else None,
                **sampling.fields,
                **geometry,
            )
            for sampling, samples in zip(
                layout.readouts, np.split(signal, np.cumsum(sizes)[:-1], 1), strict=True
            )
        ]
        return Played(readouts, [sampling.end_s for sampling in layout.readouts], layout.duration_s)

    def _noise(self, shape: tuple[int, ...]) -> np.ndarray:
        parts = self._rng.standard_normal((*shape, 2), np.float32) * np.float32(
            self._physics.noise / np.sqrt(2)
        )
        return parts.view(np.complex64)[..., 0]

    def _geometry(self, slice_index: int) -> dict[str, Any]:
        return {
            "position": (0, 0, self._protocol.slice_position_mm(slice_index)),
            "read_dir": (1, 0, 0),
            "phase_dir": (0, 1, 0),
            "slice_dir": (0, 0, 1),
        }
