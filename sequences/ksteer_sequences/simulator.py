"""Plays a Pulseq sequence on a subject: the signal along the trajectory that pypulseq computes."""

import numpy as np
import pypulseq as pp

from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.motion import AT_REST, displaced
from ksteer_sequences.phantoms import coil_sensitivities, field_map
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.seq_contrast import contrast_of
from ksteer_sequences.seq_layout import Layout, Sampling, layout_of, sampled_kspace
from ksteer_sequences.sources import Played, PoseOf, noise_readouts, upright, white_noise
from ksteer_sequences.steady_state import Excitation
from ksteer_sequences.subject import Subject


class Simulator:
    """No Bloch simulation: in the steady state, contrast is the subject's whatever the flip angle and TR."""

    def __init__(self, subject: Subject, protocol: Protocol) -> None:
        self._subject, self._protocol, self._physics = subject, protocol, subject.physics
        self._sensitivities = coil_sensitivities(self._physics.coils, protocol.shape)
        self._rng = np.random.default_rng(self._physics.seed)

    def noise_scan(self, dwell_us: float) -> list[Readout]:
        return noise_readouts(self._rng, self._physics.coils, self._physics.noise, dwell_us)

    def play(
        self, sequence: pp.Sequence, pose_of: PoseOf = lambda _: AT_REST, earlier_excitations: int = 0
    ) -> Played:
        """The readouts of a sequence for one frame and slice, labelled as a scanner would.

        `earlier_excitations` like the sequence's own have come since equilibrium.
        """
        layout, physics = layout_of(sequence), self._physics
        first = layout.readouts[0].fields
        trajectory = np.concatenate([sampling.trajectory for sampling in layout.readouts])
        if physics.gradient_delay_us:
            delayed = np.concatenate(sampled_kspace(sequence, physics.gradient_delay_us * 1e-6))
            trajectory = delayed[:, :2] / self._protocol.pixels_per_m
        image = self._subject.image(first["repetition"], first["slice"])
        sizes = [len(sampling.trajectory) for sampling in layout.readouts]
        states = [(pose_of(one.fields["segment"]), self._peak_cycles(one)) for one in layout.readouts]
        signal = np.empty((physics.coils, len(trajectory)), np.complex64)
        across_per_m, down_per_m = self._protocol.pixels_per_m
        for pose, cycles in set(states):
            taken = np.repeat([state == (pose, cycles) for state in states], sizes)
            dephased = image * np.exp(-2j * np.pi * cycles * field_map(image.shape)) if cycles else image
            coil_images = self._sensitivities * displaced(dephased, pose, across_per_m / down_per_m)
            signal[:, taken] = Nufft(trajectory[taken], self._protocol.shape).forward(coil_images)
        if physics.t1_ms:
            signal *= np.repeat(self._saturation(sequence, layout, earlier_excitations), sizes)
        if physics.t2star_ms:
            dephasing_s = np.concatenate([sampling.dephasing_s for sampling in layout.readouts])
            signal *= np.exp(-dephasing_s / (physics.t2star_ms * 1e-3))
        signal += white_noise(self._rng, signal.shape, physics.noise)
        geometry = upright(self._protocol.slice_position_mm(first["slice"]))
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

    def _peak_cycles(self, sampling: Sampling) -> float:
        """The phase at the field's peak, in the middle of the readout."""
        return round(self._physics.off_resonance_hz * sampling.dephasing_s[len(sampling.dephasing_s) // 2], 5)

    def _saturation(self, sequence: pp.Sequence, layout: Layout, earlier_excitations: int) -> np.ndarray:
        tr_ms, _, flip_deg = contrast_of(sequence, layout)
        earlier = earlier_excitations + np.array([sampling.shot for sampling in layout.readouts])
        if not (tr_ms and flip_deg):
            return np.ones(len(earlier))
        return Excitation(flip_deg, tr_ms).signal(earlier, self._physics.t1_ms)
