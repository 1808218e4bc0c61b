"""Planned against fixed sampling, with default settings.

The reference differs from the scanned object in contrast, noise and pattern phase. A scout sees the
object itself, and its readouts are taken out of the budget.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from benchmarks import planning_cases as cases
from benchmarks.support import DATA_DIR, OUTPUT_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error

RANDOM_SEEDS = range(3)
Pictures = dict[str, np.ndarray]


def line_images(case: cases.Case, count: int) -> dict[str, list[np.ndarray]]:
    plans = {
        "Default": [cases.planned_lines(case, count)],
        "Default, scout": [cases.scouted_lines(case, count)],
        "Default, no data": [cases.blind_lines(case, count)],
        "Eq. 12": [cases.planned_lines(case, count, "eq12")],
        "Annealed": [cases.planned_lines(case, count, "anneal")],
        "Central": [cases.planned_lines(case, count, "central")],
        "Random": [cases.planned_lines(case, count, "random", seed) for seed in RANDOM_SEEDS],
    }
    return {
        name: [cases.scan_lines(case.coil_images, lines) for lines in each] for name, each in plans.items()
    }


def stripes(brains: Pictures) -> None:
    rows, pictures = [], []
    for name, coil_images in brains.items():
        case = cases.striped_case(coil_images)
        assert case.pattern is not None
        images = line_images(case, round(0.15 * len(case.truth)))
        scores = {
            method: float(np.median([cases.stripe_correlation(image, case.pattern) for image in each]))
            for method, each in images.items()
        }
        tilted = cases.striped_case(coil_images, 10)
        image = cases.scan_lines(
            tilted.coil_images, cases.scouted_lines(tilted, round(0.15 * len(case.truth)))
        )
        scores["Scout, tilted 10°"] = cases.stripe_correlation(image, tilted.pattern)
        rows.append([name, *(f"{score:.2f}" for score in scores.values())])
        pictures.append({"Truth": case.truth} | {method: each[0] for method, each in images.items()})
    title = "Stripes at 0.3 cycles per pixel, 15% of the lines: correlation of the high-passed `pocs` image"
    print_table(title, ["Slice", *scores], rows)
    save(pictures, "planning-stripes.png")


def plain_lines(brains: Pictures) -> None:
    rows = []
    for name, coil_images in brains.items():
        case = cases.make_case(coil_images)
        errors = {
            method: float(np.median([relative_error(image, case.truth) for image in each]))
            for method, each in line_images(case, len(case.truth) // 4).items()
        }
        ratio = errors["Default"] / min(errors["Central"], errors["Random"])
        rows.append([name, *errors.values(), f"{ratio:.2f}"])
    print_table(
        "Plain slices, 25% of the lines: error of `pocs`",
        ["Slice", *errors, "Default / best fixed"],
        rows,
    )


def angles(brains: Pictures) -> None:
    head = next(iter(brains.values()))
    objects = [("grating alone, 1 coil", cases.bare_grating_case())]
    objects += [("grating on the head, 4 coils", cases.grating_case(head))]
    objects += [(name, cases.make_case(coil_images)) for name, coil_images in brains.items()]
    rows, pictures = [], []
    for name, case in objects:
        plans = {
            "Uniform": cases.planned_angles(case, 48, "uniform"),
            "Default": cases.planned_angles(case, 48),
            "Default, scout": cases.scouted_angles(case, 48),
            "Placidi": cases.planned_angles(case, 48, "placidi"),
            "Derivative": cases.planned_angles(case, 48, "derivative"),
            "Entropy": cases.planned_angles(case, 48, "entropy"),
        }
        images = {method: cases.scan_angles(case.coil_images, plan) for method, plan in plans.items()}
        errors = {method: relative_error(image, case.truth) for method, image in images.items()}
        uniform = errors.pop("Uniform")
        cells = [
            f"{error / uniform:.2f}" + (f" ({len(plans[method])} spokes)" if len(plans[method]) != 48 else "")
            for method, error in errors.items()
        ]
        rows.append([name, uniform, *cells])
        pictures.append({"Truth": case.truth} | images)
    title = "48 spokes: error of `focuss`, as a share of uniform angles' error"
    print_table(
        title,
        ["Object", "Uniform, which is the default given no data: error", *errors],
        rows,
    )
    save(pictures[:3], "planning-angles.png")


def save(rows: Sequence[Pictures], name: str) -> None:
    figure = Figure((2.6 * len(rows[0]), 2.7 * len(rows)), layout="constrained")
    for line, pictures in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, (title, image) in zip(line, pictures.items(), strict=True):
            axes.imshow(image, "gray", vmin=0, vmax=np.percentile(image, 99.8))
            axes.set_title(title)
            axes.set_axis_off()
    OUTPUT_DIR.mkdir(exist_ok=True)
    figure.savefig(OUTPUT_DIR / name, dpi=110)


def main() -> None:
    if not DATA_DIR.exists():
        print("The public data folder is absent (set KSTEER_DATA), so only one head slice is used.")
    brains = cases.brains()
    stripes(brains)
    plain_lines(brains)
    print(f"\nRandom is the median of {len(RANDOM_SEEDS)} variable-density draws, with the same centre.")
    angles(brains)


if __name__ == "__main__":
    main()
