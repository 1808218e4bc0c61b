"""The loop under motion and drift, at a target of 5%: its arguments are lines, spokes or still.

Each slice meets a third of the scenes, in turn. Every navigator, guide line and repeat is charged.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from benchmarks import loop_cases as cases
from benchmarks.loop_scenes import MOVING, SCENES, UNMOVING, Scene
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop

TARGET, STILL_SCANS, SCENE_STRIDE = 0.05, 100, 3
_MOTION_WORDS = ("motion", "moved", "poses")


@dataclass(frozen=True, eq=False)
class UnderLoops(Recording):
    """Its coils are known, so their shading stays behind too, as in a scanner."""

    @cached_property
    def _separated(self) -> tuple[np.ndarray, np.ndarray]:
        maps = cases.loop_sensitivities(len(self.samples), self.shape)
        return maps, (maps.conj() * self.coil_images).sum(axis=0) / np.square(np.abs(maps)).sum(axis=0)


class Result(NamedTuple):
    half: str
    name: str
    scene: str
    is_navigated: bool
    error: float
    stated: float
    """NaN if it was withheld."""
    readouts: float
    """Over a still scan's."""
    speaks_of_motion: bool
    still_error: float
    others: tuple[float, float, float] | None
    """With several coils and navigators: the error with no loop; the error and readouts of repeats alone."""


def recordings() -> Iterator[tuple[str, str, Recording]]:
    for half, name, kspace in cases.real_slices():
        if not name.endswith(("echo 2", "echo 3", "echo 4")):
            yield half, name, (UnderLoops if " rows, " in name else Recording)(kspace)


def measure(seed: int, half: str, name: str, recording: Recording, spokes: bool) -> Iterator[Result]:
    truth, scenes = cases.full_image(recording, spokes), list(SCENES)[1:]
    for is_navigated in (False, True):

        def scan(scene: str, count: int, navigated: bool = is_navigated, **more: object) -> cases.Steered:
            settings = {"target_error": TARGET, "repeat_spoiled": navigated} | more
            changes = Scene(scene, recording, count, seed)
            return cases.steered_scan(
                recording, spokes, Protocol(navigators=navigated), scene=changes, **settings
            )

        still = scan("still", 1)
        count = still.record.charged_readouts
        for scene in ["still", *scenes[(seed + is_navigated) % SCENE_STRIDE :: SCENE_STRIDE]]:
            done, others = still if scene == "still" else scan(scene, count), None
            if is_navigated and len(recording.samples) > 1 and scene in MOVING:
                unsteered = list(map(Scene(scene, recording, count, seed), still.readouts))
                chain = "focuss" if spokes else "pocs"
                image = cases.replayed(still.player, unsteered, chain, correct_motion=False)
                alone = scan(scene, count, correct_motion=False)
                others = (
                    relative_error(image.data[0, 0], truth),
                    alone.error(truth),
                    alone.record.charged_readouts / count,
                )
            yield Result(
                half,
                name,
                scene,
                is_navigated,
                done.error(truth),
                float(done.image.meta.get("EstimatedError", ["nan"])[0]),
                done.record.charged_readouts / count,
                any(word in note for note in done.notes for word in _MOTION_WORDS),
                still.error(truth),
                others,
            )


def spread(values: list[float], digits: int = 2) -> str:
    return f"{np.median(values):.{digits}f} ({max(values):.{digits}f})" if values else ""


def honesty(results: list[Result]) -> list[object]:
    ratios = [r.error / r.stated for r in results if r.stated > 0]
    return [f"{len(ratios)} of {len(results)}", spread(ratios), sum(ratio > 1.5 for ratio in ratios)]


def report(kind: str) -> None:
    results = []
    for seed, each in enumerate(recordings()):
        for result in measure(seed, *each, kind == "spokes"):
            print(
                kind,
                *(f"{cell:.3g}" if isinstance(cell, float) else cell for cell in result),
                file=sys.stderr,
            )
            results.append(result)
    rows = []
    for scene in SCENES:
        own = [[r for r in results if (r.scene, r.is_navigated) == (scene, mode)] for mode in (False, True)]
        called = sum(r.speaks_of_motion for r in own[0] + own[1]) if scene in UNMOVING else ""
        rows.append([scene, *honesty(own[0]), *honesty(own[1]), called])
    columns = ["States a figure", "True / stated", "Over 1.5"]
    print_table(
        f"{kind.capitalize()}: the target alone, then with navigators and repeats; median (worst)",
        ["Scene", *columns, *columns, "Called motion"],
        rows,
    )
    rows = []
    for label in (*MOVING, "tuning", "held out"):
        own = [r for r in results if r.others and label in (r.scene, r.half)]
        others = np.reshape([r.others for r in own], (-1, 3)).T.tolist()
        met = sum(r.error <= 1.5 * TARGET and r.readouts <= 2 for r in own)
        loop = spread([r.error for r in own], 3), spread([r.readouts for r in own])
        rows.append([label, f"{met} of {len(own)}", *loop, *map(spread, others, (3, 3, 2))])
    columns = ["Scene", "Within 1.5 x target and 2 x readouts", "Error", "Readouts", "No loop"]
    print_table(
        f"{kind.capitalize()}, several coils, navigators and repeats: median (worst)",
        [*columns, "Repeating alone", "Its readouts"],
        rows,
    )


def harm_when_still(recording: Recording, seed: int) -> float:
    """The error with correct_motion=auto over that without, each scan in its own order, shots and noise."""
    rng, spokes, rows = np.random.default_rng(seed), seed % 4 == 3, recording.shape[0]
    noisy = Recording(recording.samples, added_noise=rng.uniform(0.001, 0.02), seed=seed)
    protocol = Protocol(shot_readouts=int(rng.choice([4, 8, 16])), navigators=seed % 3 == 0)
    offsets = np.abs(np.arange(rows) - rows // 2)
    lines = np.flatnonzero((offsets < 10) | (rng.random(rows) < rng.choice([0.4, 0.7, 1])))
    lines = (lines, rng.permutation(lines), lines[np.argsort(offsets[lines])])[seed % 4 % 3]
    plan = Plan(angles=np.arange(len(lines)) * 1.9416 % np.pi) if spokes else Plan(lines=lines)
    player = Player(noisy, protocol, Loop(sequence="radial-gre" if spokes else "gre"))
    readouts, truth = player.play(plan).readouts, cases.full_image(recording, spokes)
    auto, off = (
        relative_error(cases.replayed(player, readouts, "default", correct_motion=value).data[0, 0], truth)
        for value in ("auto", "false")
    )
    return auto / off


def still_scans() -> None:
    slices = [recording for *_, recording in recordings()]
    harms = np.array([harm_when_still(slices[seed % len(slices)], seed) for seed in range(STILL_SCANS)])
    print(
        f"\nOf {STILL_SCANS} still scans, correct_motion=auto changed {np.sum(harms != 1)}, and made "
        f"{np.sum(harms > 1.02)} more than 2% worse (at worst {harms.max():.3f} times the error)."
    )


if __name__ == "__main__":
    if not DATA_DIR.exists():
        print("The loop under motion needs the public data folder; set KSTEER_DATA.")
    for part in (sys.argv[1:] or ["lines", "spokes", "still"]) if DATA_DIR.exists() else ():
        still_scans() if part == "still" else report(part)
