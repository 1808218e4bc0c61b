"""What the virtual scanner needs of a source of signal, be it simulated, recorded or a console."""

import typing
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.motion import Pose

NOISE_READOUTS, NOISE_SAMPLES = 8, 512

PoseOf = Callable[[int], Pose]
"""The object's pose during the shot with this segment counter."""


class Played(NamedTuple):
    readouts: list[Readout]
    ends_s: list[float]
    """When each readout is complete, from the start of the sequence."""
    duration_s: float


class Source(typing.Protocol):
    encoding: Encoding
    coil_count: int
    tr_ms: float
    peak: float
    """The brightest pixel."""

    def noise_scan(self) -> list[Readout]: ...

    def scout(self, slice_index: int) -> Played: ...

    def play(self, plan: Plan, first_segment: int, pose_of: PoseOf) -> Played:
        """The plan as a whole frame: its first and last imaging readouts are flagged so."""


def white_noise(rng: np.random.Generator, shape: tuple[int, ...], std: float) -> np.ndarray:
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(std / np.sqrt(2))
    return parts.view(np.complex64)[..., 0]


def noise_readouts(rng: np.random.Generator, coil_count: int, std: float, dwell_us: float) -> list[Readout]:
    """Readouts without an excitation; none if there is no noise to measure."""
    noises = (white_noise(rng, (coil_count, NOISE_SAMPLES), std) for _ in range(NOISE_READOUTS * bool(std)))
    return [Readout.from_array(noise, flags=flags.NOISE, sample_time_us=dwell_us) for noise in noises]


def upright(position_mm: float) -> dict[str, tuple[float, float, float]]:
    """The geometry of a transverse slice."""
    return {
        "position": (0, 0, position_mm),
        "read_dir": (1, 0, 0),
        "phase_dir": (0, 1, 0),
        "slice_dir": (0, 0, 1),
    }
