"""What a subject and the field do during a scan, readout by readout."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.planning_cases import noise
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.motion import AT_REST, Pose
from ksteer_sequences.recording import Recording
from ksteer_sequences.steady_state import GRADIENT_ECHO

_BREATH_READOUTS = 200
_T1_MS = (1000, 3000)


class Moment(NamedTuple):
    readout: int
    progress: float
    """In units of a still scan's time."""
    shot: int
    shot_progress: float
    """That of the shot's first readout."""
    is_navigator: bool


class State(NamedTuple):
    moves: tuple[float, float] = (0, 0)
    """Multiples of two poses, each 2.5 pixels and 1° in a direction of its own."""
    breath_px: float = 0.0
    phase_rad: float = 0.0
    gains: tuple[float, float] = (1, 1)
    """Of most tissue, and of the brightest."""


MOVING: dict[str, Callable[[Moment], State]] = {
    "twitch": lambda now: State((now.shot == 2, 0)),
    "moves and stays": lambda now: State((now.shot_progress > 0.3, 0)),
    "moves twice": lambda now: State((now.shot_progress > 0.2, now.shot_progress > 0.55)),
    "slow drift": lambda now: State((now.progress, 0)),
    "field drift": lambda now: State(phase_rad=now.progress),
    "moves after a navigator": lambda now: State((now.shot == 2 and not now.is_navigator, 0)),
    "breathing": lambda now: State(breath_px=4 * np.sin(np.pi * now.readout / _BREATH_READOUTS) ** 2),
    "nod within a shot": lambda now: State((now.shot == 3 and now.readout % 6 > 2, 0)),
}
UNMOVING: dict[str, Callable[[Moment], State]] = {
    "still": lambda now: State(),
    "approach to steady state": lambda now: State(
        gains=tuple(GRADIENT_ECHO.signal(now.readout, t1_ms) for t1_ms in _T1_MS)
    ),
    "contrast arrives": lambda now: State(gains=(1, 1 + np.clip(2 * now.progress - 0.6, 0, 1) / 2)),
}
SCENES = UNMOVING | MOVING


class Scene:
    """Changes a still recording's readouts. A line that comes again gets noise of its own."""

    def __init__(self, name: str, recording: Recording, still_readouts: int, seed: int = 0) -> None:
        self._state_at, self._recording, self._still_readouts = SCENES[name], recording, still_readouts
        rng = np.random.default_rng(seed)
        first_rad = rng.uniform(0, 2 * np.pi)
        angles_rad, senses = first_rad + np.array([0, rng.uniform(-1.5, 1.5)]), rng.choice([-1, 1], 2)
        self._poses = np.column_stack([2.5 * np.cos(angles_rad), 2.5 * np.sin(angles_rad), senses])
        self._noise_std = Measurement.on_grid(recording.samples, np.ones(recording.shape, bool)).noise_std
        magnitude = gaussian_filter(root_sum_of_squares(recording.coil_images), 1)
        self._bright = recording.coil_images * gaussian_filter(
            1.0 * (magnitude > np.quantile(magnitude, 0.95)), 1
        )
        self._count, self._shot, self._seen, self._seed = 0, (-1, 0.0), set[object](), seed
        self._changed: tuple[Pose, np.ndarray] | None = None
        self.poses: list[tuple[float, ...]] = []

    def __call__(self, readout: Readout) -> Readout:
        idx, progress = readout.head.idx, self._count / self._still_readouts
        self._shot = self._shot if idx.segment == self._shot[0] else (idx.segment, progress)
        is_navigator = bool(readout.head.flags & flags.NAVIGATOR)
        state = self._state_at(Moment(self._count, progress, *self._shot, is_navigator))
        pose = Pose(*(np.array(state.moves, float) @ self._poses + (0, state.breath_px, 0)).tolist())
        data = readout.data * state.gains[0]
        if state.gains[0] != state.gains[1]:
            data = data + (state.gains[1] - state.gains[0]) * self._sampled(self._bright, readout)
        if pose != AT_REST:
            if not self._changed or self._changed[0] != pose:
                self._changed = pose, self._recording.change(pose, wraps=not readout.trajectory.size)
            data = data + self._sampled(self._changed[1], readout)
        place = readout.trajectory.tobytes() or idx.kspace_encode_step_1
        if is_navigator or place in self._seen:
            data = data + noise(data.shape, self._noise_std, 1000 * self._seed + self._count)
        self._seen.add(None if is_navigator else place)
        self._count += 1
        self.poses.append((*pose, state.phase_rad))
        return readout.replace(data * np.exp(1j * state.phase_rad))

    def _sampled(self, coil_images: np.ndarray, readout: Readout) -> np.ndarray:
        rows = self._recording.shape[0]
        if readout.trajectory.size:
            return Nufft(readout.trajectory, coil_images.shape[1:], 1e-4).forward(coil_images)
        ky = (readout.head.idx.kspace_encode_step_1 - rows // 2) / rows
        wave = np.exp(-2j * np.pi * ky * (np.arange(rows) - rows // 2)) / rows**0.5
        return to_kspace(wave.astype(np.complex64) @ coil_images, (-1,))
