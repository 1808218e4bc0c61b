"""The default line plan beside fixed patterns, on every real slice and echo."""

import warnings
from itertools import product

import numpy as np

from benchmarks import planning_cases as cases
from benchmarks.loop_cases import real_slices
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest
from ksteer_gadgets.algorithms.planners.line_selection import central_lines
from ksteer_gadgets.algorithms.pocs import pocs
from ksteer_gadgets.planning.reference import Reference

_SMALL_BLOCKS = (8, 12)


def evenly_spaced(rows: int, count: int, calibration: int) -> list[int]:
    """A central block, and equal gaps from edge to edge."""
    centre = central_lines(rows, calibration)
    others = np.setdiff1d(np.arange(rows), centre)
    return [*centre, *others[np.linspace(0, len(others) - 1, count - len(centre)).round().astype(int)]]


def regular(rows: int, count: int, acceleration: int, calibration: int) -> list[int]:
    """A central block and every R-th line, as far out as the count reaches. Spare lines widen the block."""
    offsets = np.arange(rows) - rows // 2
    ranks = np.abs(offsets + 0.25) + rows * (offsets % acceleration > 0)
    ranks[central_lines(rows, calibration)] = 0
    return np.argsort(ranks)[:count].tolist()


def even_patterns(rows: int, count: int) -> list[list[int]]:
    blocks = [block for block in _SMALL_BLOCKS if block < count]
    patterns = [
        evenly_spaced(rows, count, c)
        for c in (*blocks, LineRequest.within(rows, count, method="random").calibration)
    ]
    patterns += [regular(rows, count, acceleration, c) for acceleration in (2, 3, 4) for c in blocks]
    return [list(lines) for lines in dict.fromkeys(tuple(sorted(lines)) for lines in patterns)]


def ratios(kspace: np.ndarray, share: int) -> list[float]:
    """The best fixed pattern's error, and then each plan's over it."""
    images, rows = to_image(kspace), kspace.shape[1]
    images /= np.percentile(root_sum_of_squares(images), 99.9)
    case, count = cases.Case(images, Reference(images[None])), rows // share

    def error(lines: object) -> float:
        mask = np.broadcast_to(np.isin(np.arange(rows), lines)[:, None], kspace.shape[1:])
        return relative_error(np.abs(pocs(kspace * mask, mask)), case.truth)

    fixed = [cases.planned_lines(case, count, method) for method in ("central", "random")]
    best = min(map(error, [*fixed, *even_patterns(rows, count)]))
    scouts = cases.SCOUT_COLUMNS
    plans = [
        cases.planned_lines(case, count),
        cases.scouted_lines(case, count + scouts),
        cases.scouted_lines(case, count),
        cases.blind_lines(case, count),
    ]
    return [best, *(error(lines) / best for lines in plans)]


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)  # One coil cannot unfold evenly spaced lines.
    rows = [
        [half, name, len(kspace), f"1/{share}", *ratios(kspace, share)]
        for half, name, kspace in real_slices()
        for share in (3, 4)
    ]
    plans = ["From a reference", "From a scout", "Scout charged", "No data"]
    title = "Error over that of the best of central, evenly spaced and random lines"
    print_table(title, ["Half", "Slice", "Coils", "Lines", "Best fixed: error", *plans], rows)
    summary = []
    for half, coils in product(("tuning", "held out"), ("one", "several")):
        own = np.array(
            [row[5:] for row in rows if row[0] == half and (row[2] == 1) == (coils == "one")], float
        )
        cells = [f"{np.median(each):.2f} ({each.max():.2f}; {np.sum(each > 1.05)})" for each in own.T]
        summary.append([half, coils, len(own), *cells])
    print_table("The same: median (worst; how many exceed 1.05)", ["Half", "Coils", "Plans", *plans], summary)


if __name__ == "__main__":
    if DATA_DIR.exists():
        main()
    else:
        print("Comparing line plans needs the public data folder; set KSTEER_DATA.")
