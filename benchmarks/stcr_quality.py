"""`stcr` at R = 3, beside our own plain TV and BART's spatial and temporal TV.

The series are real magnitude images, with simulated phase, coils and noise.
"""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.planning_cases import noise
from benchmarks.support import (
    DATA_DIR,
    OUTPUT_DIR,
    Cost,
    bart,
    best_weights,
    print_table,
    read_cfl,
    write_cfl,
)
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.stcr import stcr
from ksteer_sequences.phantoms import coil_sensitivities, smooth_phase

SERIES = {"cine": "dyn_cine_rat.npz", "diffusion": "dti_brain_prisma_20dir.npz"}
ESTIMATED_ORDERS = ("none", "low-rank", "centre", "earlier-pass")
COILS, NOISE_STD = 4, 0.01
"""The noise is per complex sample, as a share of the brightest pixel."""
BART_WEIGHTS: dict[str, tuple[float, float]] = {"cine": (0.0015, 0.004), "diffusion": (0.006, 0.03)}
"""Spatial and temporal weights with the least error, as `--search` finds them."""


@dataclass
class Case:
    """Arrays are (frame, y, x); with several coils, k-space is (frame, coil, y, x)."""

    name: str
    truth: np.ndarray
    mask: np.ndarray
    kspace: np.ndarray


def random_lines(shape: tuple[int, ...], acceleration: float, seed: int = 0) -> np.ndarray:
    """A mask (frame, y, x) as in Adluru's paper: the central lines always, others at random in each frame."""
    frame_count, height, _ = shape
    rng = np.random.default_rng(seed)
    distances = np.abs(np.arange(height) - height // 2 + 0.25)
    count = round(height / acceleration)
    central, outer = np.split(np.argsort(distances), [min(18, round(height / 8), count - 1)])
    odds = 1 / distances[outer]
    mask = np.zeros(shape, bool)
    for frame in range(frame_count):
        mask[frame, central] = True
        mask[frame, rng.choice(outer, count - len(central), replace=False, p=odds / odds.sum())] = True
    return mask


def undersample(name: str, magnitudes: np.ndarray, acceleration: float = 3) -> Case:
    """With one coil and no noise."""
    truth = (magnitudes / magnitudes.max() * smooth_phase(magnitudes.shape[1:])).astype(np.complex64)
    mask = random_lines(truth.shape, acceleration)
    return Case(name, truth, mask, (to_kspace(truth) * mask).astype(np.complex64))


def with_coils_and_noise(case: Case) -> Case:
    kspace = to_kspace(case.truth[:, None] * coil_sensitivities(COILS, case.truth.shape[1:]))
    return replace(case, kspace=(kspace + noise(kspace.shape, NOISE_STD, 0)) * case.mask[:, None])


def cases() -> Iterator[Case]:
    """The public series that are present."""
    for name, file in SERIES.items():
        if (path := DATA_DIR / "arrays" / file).exists():
            yield with_coils_and_noise(undersample(name, np.load(path)["images"]))


def run_bart(folder: Path, case: Case, weights: tuple[float, ...] | None = None) -> tuple[np.ndarray, Cost]:
    """`bart pics` with spatial and temporal TV, by default at its best weights for this case.

    `ecalib` calibrates on the series' average over time.
    """
    spatial, temporal = weights or BART_WEIGHTS[case.name]
    frame_count, coil_count, height, width = case.kspace.shape
    write_cfl(folder / "kspace", case.kspace.T.reshape(width, height, 1, coil_count, *[1] * 6, frame_count))
    write_cfl(folder / "mean", (case.kspace.sum(axis=0) / case.mask.sum(axis=0).clip(1)).T[:, :, None])
    pics = f"pics -S -i 100 -R T:3:0:{spatial} -R T:1024:0:{temporal} kspace maps images"
    cost = bart(folder, "ecalib -m1 -c0 mean maps", pics)
    return read_cfl(folder / "images").T, cost


def search_bart_weights(folder: Path, case: Case) -> tuple[float, ...]:
    def error(*weights: float) -> float:
        return relative_error(run_bart(folder, case, weights)[0], case.truth)

    return best_weights(error, *BART_WEIGHTS[case.name])


def save_picture(case: Case, series: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(2.6 * len(series), 2.9), layout="constrained")
    frame = len(case.truth) // 2
    for axes, (name, images) in zip(figure.subplots(1, len(series)), series.items(), strict=True):
        axes.imshow(
            np.abs(images[frame]), cmap="gray", vmin=0, vmax=np.quantile(np.abs(case.truth[frame]), 0.995)
        )
        axes.set_title(f"{name}: {relative_error(images, case.truth):.3f}")
        axes.set_axis_off()
    OUTPUT_DIR.mkdir(exist_ok=True)
    figure.savefig(OUTPUT_DIR / f"stcr_{case.name}.png")


def main(search: bool = False) -> None:
    present = list(cases())
    if not present:
        print("\nSkipped stcr quality: the public series are absent (set KSTEER_DATA).")
        return
    rows = []
    for case in present:
        default = stcr(case.kspace, case.mask)
        by_orders = {source: stcr(case.kspace, case.mask, orders=source) for source in ESTIMATED_ORDERS}
        by_orders["truth"] = stcr(case.kspace, case.mask, orders="training", training=case.truth)
        error, plain = (relative_error(images, case.truth) for images in (default, by_orders["none"]))
        errors = [relative_error(images, case.truth) for images in by_orders.values()]
        rows.append([case.name, error, error / plain, *errors])
        zero_filled = root_sum_of_squares(to_image(case.kspace).swapaxes(0, 1))
        shown = {"truth": case.truth, "zero-filled": zero_filled, "plain TV": by_orders["none"]}
        if shutil.which("bart"):
            with tempfile.TemporaryDirectory() as folder:
                weights = search_bart_weights(Path(folder), case) if search else BART_WEIGHTS[case.name]
                shown["BART"] = run_bart(Path(folder), case, weights)[0]
            print(
                f"\nBART on {case.name}, weights {weights}: {relative_error(shown['BART'], case.truth):.4f}"
            )
        save_picture(case, shown | {"stcr": default})
    columns = ["Series", "Default", "Default / plain", "Plain TV", "Low-rank", "Centre lines", "Earlier pass"]
    print_table("stcr at R = 3: error by source of the orders", [*columns, "Truth (no scanner has it)"], rows)


if __name__ == "__main__":
    main(search="--search" in sys.argv)
