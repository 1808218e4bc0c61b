"""Single-frame scans with a truth, shared by the speed benchmarks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.support import DATA_DIR
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.mrd.arrays import line_readouts, trajectory_readouts
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import (
    band_limited,
    coil_sensitivities,
    finer,
    head_slice,
    shepp_logan,
    smooth_phase,
)

SHAPE = (256, 256)
NOISE_STD = 0.005


@dataclass
class Case:
    """Zero-filled k-space (coil, y, x), or samples (coil, readout, sample) with their trajectory."""

    name: str
    data: np.ndarray
    truth: np.ndarray | None
    trajectory: np.ndarray | None = None

    @property
    def chain(self) -> str:
        return "pocs" if self.trajectory is None else "focuss"

    @property
    def readouts(self) -> list[Readout]:
        if self.trajectory is None:
            return line_readouts(self.data, np.flatnonzero(self.data.any(axis=(0, 2))).tolist())
        return trajectory_readouts(self.data, self.trajectory)


def spokes(angles_rad: np.ndarray, sample_count: int) -> np.ndarray:
    path = (np.arange(sample_count) / sample_count - 0.5) * np.exp(1j * angles_rad)[:, None]
    return np.stack([path.real, path.imag], axis=-1).astype(np.float32)


def noisy(samples: np.ndarray, seed: int = 0) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal((*samples.shape, 2), np.float32).view(np.complex64)
    return samples + noise[..., 0] * np.float32(NOISE_STD / np.sqrt(2))


def coil_images(image: np.ndarray, coil_count: int) -> np.ndarray:
    shape = (image.shape[-2], image.shape[-1])
    return image[..., None, :, :] * smooth_phase(shape) * coil_sensitivities(coil_count, shape)


def random_rows(height: int, seed: int = 0) -> np.ndarray:
    """A quarter of the rows: the central 24 in 256, and others at random, more often near the centre."""
    distances = np.abs(np.arange(height) - height // 2 + 0.25)
    central, outer = np.split(np.argsort(distances), [max(height * 24 // 256, 12)])
    odds = (1 - distances[outer] / (height / 2 + 1)) ** 2
    drawn = np.random.default_rng(seed).choice(
        outer, height // 4 - len(central), replace=False, p=odds / odds.sum()
    )
    return np.isin(np.arange(height), [*central, *drawn])


def sample_finer(phantom: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Samples of a finely drawn phantom, on a trajectory in cycles per pixel of the coarser `shape`."""
    factor = len(phantom) / shape[0]
    return Nufft(trajectory / np.float32(factor), phantom.shape).forward(phantom) / np.float32(factor)


def shepp_logan_case(spoke_count: int) -> Case:
    phantom, trajectory = shepp_logan(finer(SHAPE)), spokes(np.pi * np.arange(spoke_count) / spoke_count, 256)
    samples, truth = sample_finer(phantom, trajectory, SHAPE)[None], np.abs(band_limited(phantom, SHAPE))
    return Case(f"Shepp-Logan, {spoke_count} spokes", samples, truth, trajectory)


def _public_readouts(name: str) -> list[Readout]:
    path = DATA_DIR / "mrd" / name
    if not path.exists():
        print(f"\nSkipped {name}: it is not in the public data folder (set KSTEER_DATA).")
        return []
    return [message for message in read_messages(path) if isinstance(message, Readout)]


def _stacked(readouts: list[Readout]) -> tuple[np.ndarray, np.ndarray]:
    return np.stack([r.data for r in readouts], axis=1), np.stack([r.trajectory for r in readouts])


def line_cases() -> Iterator[Case]:
    if readouts := _public_readouts("brain_4ch_r4.h5"):
        kspace = np.zeros((4, *SHAPE), np.complex64)
        kspace[:, [r.head.idx.kspace_encode_step_1 for r in readouts]] = _stacked(readouts)[0]
        full = np.load(DATA_DIR / "arrays" / "cart_brain_t2_4ch.npz")["kspace"]
        yield Case("Real brain, 4 coils, R = 4", kspace, root_sum_of_squares(to_image(full)))
    full = noisy(to_kspace(coil_images(head_slice(SHAPE), 8)))
    yield Case(
        "Head slice, 8 coils, R = 4", full * random_rows(256)[:, None], root_sum_of_squares(to_image(full))
    )


def phantom_cases() -> Iterator[Case]:
    if readouts := _public_readouts("phantom_radial_4ch_256spokes.h5"):
        truth = root_sum_of_squares(grid(*_stacked(readouts), SHAPE))
        samples, trajectory = _stacked(readouts[::8])
        yield Case("Real phantom, 4 coils, 32 spokes", samples, truth, trajectory)


def scored_cases() -> list[Case]:
    """Those with a truth, real scans first."""
    cases = [*line_cases(), *phantom_cases(), shepp_logan_case(45)]
    return sorted(cases, key=lambda case: not case.name.startswith("Real"))


def heart_cases() -> Iterator[Case]:
    if readouts := _public_readouts("heart_radial_12ch_25spokes.h5"):
        samples, trajectory = _stacked(readouts)
        yield Case("Real heart, 12 coils, 25 spokes", samples, None, trajectory)
