"""Real slices, and steered scans of them without a socket."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from benchmarks.planning_cases import NOISE, noise
from benchmarks.support import DATA_DIR
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.spoke_forecast import full_spoke_count
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.messages import Image, Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import band_limited, field_map, smooth_phase
from ksteer_sequences.player import Player, ScanRecord
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording, load_recording
from ksteer_sequences.scan_settings import Loop, Motion

_RECORDED = {
    "tuning": ("brain_t2_4ch", "brain_sag_1ch", "heart_bssfp_1ch", "cspine_1ch"),
    "held out": ("brain_7ch", "neonate_32ch_synth", "liver_dome_1ch", "chest_3t_1ch"),
}
_PHANTOMS = {"tuning": "xa_gre_16ch", "held out": "pulseq_se_32ch"}
_LOW_FIELD = {"tuning": ("flair_2avg_open", "head_t1_coronal"), "held out": ("patient_t2_a",)}


class _Array(NamedTuple):
    """Real anatomy under simulated loops."""

    anatomy: str
    size: int
    coils: int
    snr: float
    filled: float = 1.0
    """The share of the rows that the anatomy's own field of view takes."""


_ARRAYS = {
    "tuning": (
        _Array("b0_head axial", 64, 32, 40),
        _Array("ixi034 axial", 96, 16, 100),
        _Array("studyforrest sagittal", 160, 32, 60),
        _Array("ixi034 coronal", 96, 8, 50),
        _Array("ixi034 sagittal", 112, 2, 80),
        _Array("ixi034 axial", 128, 1, 100, 0.5),
        _Array("b0_head coronal", 96, 16, 60, 0.5),
    ),
    "held out": (
        _Array("b0_head sagittal", 48, 16, 70),
        _Array("ixi441 axial", 112, 32, 80),
        _Array("studyforrest axial", 128, 16, 30),
        _Array("ixi441 coronal", 80, 12, 120),
        _Array("ixi441 sagittal", 96, 3, 60),
        _Array("liver axial", 192, 1, 200, 0.5),
        _Array("ixi441 axial", 144, 8, 60, 0.5),
    ),
}


def real_slices() -> Iterator[tuple[str, str, np.ndarray]]:
    """The half, name and k-space (coil, y, x) of every fully sampled slice and echo."""
    for half, names in _RECORDED.items():
        for name in names:
            kspace = _stored(f"cart_{name}")["kspace"]
            if kspace.ndim == 3:
                yield half, name, kspace
            else:
                yield from ((half, f"{name}, echo {echo + 1}", each) for echo, each in enumerate(kspace))
        yield half, _PHANTOMS[half], load_recording(DATA_DIR / f"scanner/{_PHANTOMS[half]}.dat").samples
        for seed, case in enumerate(_ARRAYS[half]):
            name = f"{case.anatomy}, {case.size} rows, {case.coils}ch" + ", half empty" * (case.filled < 1)
            yield half, name, under_loops(_anatomy(case), case.coils, case.snr, seed)
        for name in _LOW_FIELD[half]:
            slices = _stored(f"lowfield_{name}")["kspace"]
            slices = slices[0] if slices.ndim == 5 else slices
            yield half, f"lowfield_{name}", slices[len(slices) // 2]


def _stored(name: str) -> Any:
    return np.load(DATA_DIR / f"arrays/{name}.npz")


def _anatomy(case: _Array) -> np.ndarray:
    """A complex image (size, size). Magnitude volumes get a smooth phase and a hill of B0."""
    name, plane = case.anatomy.split()
    if name == "liver":
        image = to_image(_stored("cart_liver_dome_1ch")["kspace"][0, 0])
    else:
        is_complex = name == "b0_head"
        volume = _stored("b0_head_complex_2echo" if is_complex else f"vol_head_t1_{name}")["images"]
        volume, axis = volume[0] if is_complex else volume, ("axial", "coronal", "sagittal").index(plane)
        image = volume.take(round((0.62, 0.5, 0.44)[axis] * volume.shape[axis]), axis)
        if not is_complex:
            image = image * smooth_phase(image.shape, case.size) * np.exp(1.5j * field_map(image.shape))
    filled = band_limited(image, (round(case.filled * case.size), case.size))
    return resize_centred(filled, (case.size, case.size))


def loop_sensitivities(count: int, shape: tuple[int, int]) -> np.ndarray:
    """(coil, y, x) by Biot and Savart, for overlapping loops in staggered rings. Not normalised."""
    if count == 1:
        return np.ones((1, *shape), np.complex64)
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    points, rings = np.stack([x, y, 0 * x], axis=-1), 1 + (count > 8) + (count > 16) * 2
    radius, axial = min(0.6, 4.2 * rings / count), np.array([0, 0, 1.0])
    maps = np.zeros((count, *shape), np.complex64)
    for coil, angle_rad in enumerate(2 * np.pi * (np.arange(count) + 0.3) / count):
        outward = np.array([np.cos(angle_rad), np.sin(angle_rad), 0])
        centre = 1.25 * outward + (coil % rings - (rings - 1) / 2 + 0.2) * radius * axial
        along = np.cross(axial, outward)
        for turn_rad in np.arange(16) * np.pi / 8:
            cos, sin = np.cos(turn_rad), np.sin(turn_rad)
            apart = points - centre - radius * (cos * along + sin * axial)
            squares = np.square(apart).sum(axis=-1, keepdims=True) + 0.02
            field = np.cross(cos * axial - sin * along, apart) / squares**1.5
            maps[coil] += field[..., 0] + 1j * field[..., 1]
    return maps


def under_loops(image: np.ndarray, coils: int, snr: float, seed: int = 0) -> np.ndarray:
    """k-space with independent noise in each coil. `snr` is the tissue's mean over the real part's noise."""
    images = image * loop_sensitivities(coils, (image.shape[0], image.shape[1]))
    magnitude = root_sum_of_squares(images)
    images /= magnitude[magnitude > 0.15 * np.percentile(magnitude, 99)].mean()
    return (to_kspace(images) + noise(images.shape, 2**0.5 / snr, seed)).astype(np.complex64)


def noisy_kspace(coil_images: np.ndarray) -> np.ndarray:
    return (to_kspace(coil_images) + noise(coil_images.shape, NOISE, 0)).astype(np.complex64)


def abdomen() -> Recording:
    stored = _stored("radial_abdomen_1ch_600spokes")
    size = int(stored["matrix"])
    return Recording(stored["kspace"], (stored["traj"] / size).astype(np.float32), (size, size))


@dataclass
class Steered:
    image: Image
    record: ScanRecord
    readouts: list[Readout]
    player: Player
    notes: list[str]

    def error(self, truth: np.ndarray) -> float:
        return relative_error(self.image.data[0, 0], truth)


def steered_scan(
    recording: Recording,
    spokes: bool,
    protocol: Protocol | None = None,
    motion: Motion | None = None,
    count: int | None = None,
    scene: Callable[[Readout], Readout] = lambda readout: readout,
    **settings: object,
) -> Steered:
    """Each part is played as soon as it is planned."""
    loop = Loop(sequence="radial-gre" if spokes else "gre", count=count)
    player, plans = Player(recording, protocol or Protocol(), loop, motion), deque[Plan]()
    readouts: list[Readout] = []
    notes: list[str] = []

    def acquire() -> Iterator[Readout]:
        yield from player.noise_scan()
        while plans and not plans[0].frame:
            readouts.extend(played := list(map(scene, player.play(plans.popleft()).readouts)))
            yield from played

    settings |= {"spoke_count" if spokes else "line_count": count} if count else {}
    scan = Scan(player.header, notes.append, publish_plan=plans.append)
    (image,) = run_chain(
        "planned-focuss" if spokes else "planned-pocs", player.header, acquire(), settings, scan
    )
    return Steered(image, player.record, readouts, player, notes)


def replayed(player: Player, readouts: list[Readout], chain: str, **settings: Any) -> Image:
    (image,) = run_chain(chain, player.header, readouts, settings)
    return image


def full_image(recording: Recording, spokes: bool) -> np.ndarray:
    """What a fully sampled scan gives through the same chain, which compresses many coils."""
    player = Player(recording, Protocol(), Loop(sequence="radial-gre" if spokes else "gre"))
    steps = np.arange(full_count(recording, spokes))
    plan = Plan(angles=(steps * np.pi / len(steps)).tolist()) if spokes else Plan(lines=steps.tolist())
    return replayed(player, player.play(plan).readouts, "focuss" if spokes else "pocs").data[0, 0]


def full_count(recording: Recording, spokes: bool) -> int:
    is_cartesian = recording.trajectory is None
    return full_spoke_count(max(recording.shape)) if spokes and is_cartesian else recording.samples.shape[1]
