"""Repeats on real slices, of which 2 to 4 of 16 shots are displaced by 1.5 to 3 pixels and up to 2°."""

import sys

import numpy as np

from benchmarks import loop_cases as cases
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion

SHOTS, STILL_SCANS = 16, 100


def can_see_motion(kspace: np.ndarray, spokes: bool, navigators: bool) -> bool:
    return spokes or navigators or len(kspace) > 1


def disturbed(kspace: np.ndarray, spokes: bool, navigators: bool, seed: int) -> list[float]:
    """Errors over a still scan's when repeating, doing nothing and dropping; then the readouts again."""
    rng, recording = np.random.default_rng(seed), Recording(kspace)
    protocol = Protocol(
        shot_readouts=round(kspace.shape[1] / (2, 3)[seed % 2] / SHOTS), navigators=navigators
    )
    count, truth = SHOTS * protocol.shot_readouts, cases.full_image(recording, spokes)
    motion = Motion(
        twitches=int(rng.integers(2, 5)),
        twitch_px=rng.uniform(1.5, 3),
        twitch_deg=rng.uniform(0, 2),
        among_shots=SHOTS,
        motion_seed=seed,
    )
    scan = cases.steered_scan(recording, spokes, protocol, motion, count, repeat_spoiled=True)
    entries = list(dict.fromkeys(scan.player.acquired))

    def open_loop(motion: Motion | None, spoiled_shots: str) -> float:
        player = Player(recording, protocol, Loop(sequence="radial-gre" if spokes else "gre"), motion)
        readouts = player.play(Plan(angles=entries) if spokes else Plan(lines=entries)).readouts
        image = cases.replayed(player, readouts, "focuss" if spokes else "pocs", spoiled_shots=spoiled_shots)
        return relative_error(image.data[0, 0], truth)

    errors = [scan.error(truth), open_loop(motion, "ignore"), open_loop(motion, "drop")]
    again = scan.record.repeated_readouts / sum(scan.record.spoiled_shots.values())
    return [*(np.array(errors) / open_loop(None, "ignore")), again]


def repeats_when_still(kspace: np.ndarray, spokes: bool, navigators: bool, seed: int) -> bool:
    """Each scan has its own added noise, share of the lines and length of shots."""
    rng = np.random.default_rng(seed)
    recording = Recording(kspace, added_noise=rng.uniform(0.001, 0.02), seed=seed)
    protocol = Protocol(
        shot_readouts=round(kspace.shape[1] / rng.uniform(2, 4) / SHOTS), navigators=navigators
    )
    count = SHOTS * protocol.shot_readouts
    scan = cases.steered_scan(recording, spokes, protocol, None, count, repeat_spoiled=True, iterations=1)
    return scan.record.repeated_readouts > 0


def main(kinds: list[str]) -> None:
    slices = [each for each in cases.real_slices() if not each[1].endswith(("echo 2", "echo 3", "echo 4"))]
    rows = []
    for kind in kinds:
        spokes = kind == "spokes"
        for navigators in (True, False):
            usable = [each for each in slices if can_see_motion(each[2], spokes, navigators)]
            seeds = range(max(len(usable), 6))
            chosen = [usable[seed % len(usable)] for seed in seeds]
            results = np.array([disturbed(chosen[seed][2], spokes, navigators, seed) for seed in seeds])
            for half in ("tuning", "held out"):
                own = results[[each[0] == half for each in chosen]]
                cells = [f"{np.median(column):.2f} ({column.max():.2f})" for column in own.T]
                rows.append([kind, "yes" if navigators else "no", half, len(own), *cells])
    columns = ["Repeating", "Doing nothing", "Dropping", "Readouts again / spoiled"]
    title = "Error over a still scan's: median (worst)"
    print_table(title, ["Readouts", "Navigators", "Half", "Scans", *columns], rows)
    alarms = 0
    for seed in range(STILL_SCANS):
        kspace, spokes = slices[seed % len(slices)][2], kinds[seed // len(slices) % len(kinds)] == "spokes"
        navigators = seed % 3 == 0 or not can_see_motion(kspace, spokes, False)
        alarms += repeats_when_still(kspace, spokes, navigators, seed)
    print(f"\nOf {STILL_SCANS} still scans, {alarms} repeated a shot.")


if __name__ == "__main__":
    if DATA_DIR.exists():
        main(sys.argv[1:] or ["lines", "spokes"])
    else:
        print("Repeating spoiled shots needs the public data folder; set KSTEER_DATA.")
