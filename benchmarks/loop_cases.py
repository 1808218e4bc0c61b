"""Real slices, and steered scans of them without a socket."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.planning_cases import NOISE, noise
from benchmarks.support import DATA_DIR
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.spoke_forecast import full_spoke_count
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd.messages import Image, Readout
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.player import Player, ScanRecord
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion

_TUNING = ("brain_t2_4ch", "brain_sag_1ch", "heart_bssfp_1ch", "cspine_1ch")
_HELD_OUT = ("brain_7ch", "neonate_32ch_synth", "liver_dome_1ch", "chest_3t_1ch")


def real_slices() -> Iterator[tuple[str, str, np.ndarray]]:
    """The half, name and k-space (coil, y, x) of every fully sampled slice and echo."""
    for half, names in (("tuning", _TUNING), ("held out", _HELD_OUT)):
        for name in names:
            kspace = np.load(DATA_DIR / f"arrays/cart_{name}.npz")["kspace"]
            if kspace.ndim == 3:
                yield half, name, kspace
            else:
                yield from ((half, f"{name}, echo {echo + 1}", each) for echo, each in enumerate(kspace))


def noisy_kspace(coil_images: np.ndarray) -> np.ndarray:
    return (to_kspace(coil_images) + noise(coil_images.shape, NOISE, 0)).astype(np.complex64)


def abdomen() -> Recording:
    stored = np.load(DATA_DIR / "arrays/radial_abdomen_1ch_600spokes.npz")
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
            readouts.extend(played := player.play(plans.popleft()).readouts)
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
    """What a fully sampled scan gives. Spokes go through `focuss`, since gridding keeps all their noise."""
    if not spokes:
        return root_sum_of_squares(recording.coil_images)
    player = Player(recording, Protocol(), Loop(sequence="radial-gre"))
    count = full_count(recording, spokes)
    plan = Plan(angles=(np.arange(count) * np.pi / count).tolist())
    return replayed(player, player.play(plan).readouts, "focuss").data[0, 0]


def full_count(recording: Recording, spokes: bool) -> int:
    is_cartesian = recording.trajectory is None
    return full_spoke_count(max(recording.shape)) if spokes and is_cartesian else recording.samples.shape[1]
