"""Fahmy, Tawfik and Kadah: local-field extrapolation, Figs. 6 to 8.

A real head slice of 64 x 64 is the reference. Three sharp bars, drawn four times finer, change within the
central 30% of the rows, and the central 14 lines are acquired without noise. The region is given. As in the
paper, errors are taken within the region only. The paper does not describe its image closely enough to copy.
"""

from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.dynamic_cases import CENTRAL_LINES, CHANGING_ROWS, changed_pair, sharp_changes
from benchmarks.papers.verdicts import verdict
from ksteer_gadgets.algorithms.local_field import Region, keyhole, lfgp
from ksteer_gadgets.algorithms.local_field.published import STARTS, published_steps
from ksteer_sequences.phantoms import head_slice, scanned_shepp_logan

REGION = Region(CHANGING_ROWS.start, CHANGING_ROWS.stop, 18, 46)
PASSES, PAPER_PASSES = 1000, 10
_MASK = np.broadcast_to(np.isin(np.arange(64), CENTRAL_LINES)[:, None], (64, 64))
_CHANGE = sharp_changes()["bars"]


def _error(image: np.ndarray, truth: np.ndarray, columns: slice = REGION.columns) -> float:
    inside = REGION.rows, columns
    return float(np.linalg.norm((np.abs(image) - np.abs(truth))[inside]) / np.linalg.norm(truth[inside]))


def _passes(before: np.ndarray, start: str) -> list[np.ndarray]:
    reference, kspace = changed_pair(before, _CHANGE)
    steps = published_steps(kspace * _MASK, _MASK, reference, REGION, start)
    return [images[0] for images in islice(steps, PASSES + 1)]


def _curves(before: np.ndarray) -> dict[str, np.ndarray]:
    truth = before + _CHANGE
    return {start: np.array([_error(image, truth) for image in _passes(before, start)]) for start in STARTS}


def _passes_to_catch_up(curves: dict[str, np.ndarray]) -> int:
    caught_up = np.flatnonzero(curves["zero-padded"] <= curves["keyhole"][PAPER_PASSES])
    return int(caught_up[0]) if len(caught_up) else PASSES


def reproduce(folder: Path) -> list[tuple[str, str, str, str]]:
    before = head_slice((64, 64))
    truth, curves = before + _CHANGE, _curves(before)
    reference, kspace = changed_pair(before, _CHANGE)
    images = {
        "keyhole": keyhole(kspace, _MASK, reference),
        "LFGP, 10 passes": _passes(before, "keyhole")[PAPER_PASSES],
        "ksteer's default": lfgp(kspace, _MASK, reference, REGION),
    }
    default_error = _error(images["ksteer's default"], truth)
    _plot(truth, images, curves, default_error).savefig(folder / "fahmy.png", dpi=90)

    blurred, published, default = (_error(image, truth, slice(32, 33)) for image in images.values())
    from_keyhole = curves["keyhole"]
    falls = bool((np.diff(from_keyhole) <= 1e-6).all())
    gained = (from_keyhole[0] - from_keyhole[PAPER_PASSES]) / (from_keyhole[0] - from_keyhole[-1])
    needed = [_passes_to_catch_up(each) for each in (curves, _curves(scanned_shepp_logan((64, 64))))]
    return [
        (
            "Fig. 6",
            "After 10 passes the central column follows the sharp changes that keyhole blurs",
            f"column error: keyhole {blurred:.2f}, 10 passes {published:.2f}, default {default:.2f}",
            verdict(published < 0.5 * blurred, published < 0.95 * blurred),
        ),
        (
            "Fig. 7",
            "The error falls with every pass, below keyhole's",
            f"{from_keyhole[0]:.3f} for keyhole, {from_keyhole[PAPER_PASSES]:.3f} after 10 passes, "
            f"{from_keyhole[-1]:.3f} after {PASSES}",
            verdict(falls, from_keyhole[-1] < from_keyhole[0]),
        ),
        (
            "Fig. 7",
            "Fewer than 10 passes are enough",
            f"10 passes give {gained:.0%} of what {PASSES} gain; the default reaches {default_error:.3f}",
            verdict(gained > 0.8, gained > 0.5),
        ),
        (
            "Fig. 8",
            "A zero-padded start needs many more passes than a keyhole start",
            f"passes to match 10 from keyhole: {needed[0]}; on Shepp-Logan, flat in the region, {needed[1]}",
            verdict(*(count >= 2 * PAPER_PASSES for count in needed)),
        ),
    ]


def _plot(
    truth: np.ndarray, images: dict[str, np.ndarray], curves: dict[str, np.ndarray], default_error: float
) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    column, errors = figure.subplots(1, 2)
    rows = np.arange(REGION.y0 - 4, REGION.y1 + 4)
    column.fill_between(rows, np.abs(truth[rows, 32]), step="mid", color="0.85", label="truth")
    for name, image in images.items():
        column.plot(rows, np.abs(image[rows, 32]), ".-", label=name)
    column.set(title="Fig. 6: the central column", xlabel="row")
    errors.axhline(curves["keyhole"][0], color="C0", label="keyhole")
    for (start, curve), colour in zip(curves.items(), ("C1", "C3"), strict=True):
        errors.semilogx(np.arange(1, len(curve)), curve[1:], color=colour, label=f"LFGP, {start} start")
    errors.axhline(default_error, color="C2", label="ksteer's default")
    errors.set(title="Figs. 7 and 8: error in the region", xlabel="passes", ylim=(0, None))
    column.legend(fontsize=8)
    errors.legend(fontsize=8)
    return figure
