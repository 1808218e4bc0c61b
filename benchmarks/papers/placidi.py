"""Placidi, Franchi and Sotgiu: projections chosen from two rings in k-space.

The object is a real 256² sagittal head slice, real valued, with one coil and no noise.
As in the paper, the rings lie at 0.2 and 0.9 of the largest k, images
are reconstructed from the projections alone (by gridding, each spoke weighted for its angular gap), and
error is measured against the image from 500 projections. The paper does not define its MSE, so both
the relative error and its square are given. Its blind method is only outlined there; ours halves the
gaps across which the projections' entropy changes most.
"""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.papers.verdicts import verdict
from benchmarks.planning_cases import scan_angles
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.planning.offline import plan_from_reference
from ksteer_gadgets.planning.reference import Reference
from ksteer_sequences.phantoms import head_slice

PAPER_COUNT, PAPER_BLIND_COUNT, PAPER_MSE, NEEDED_COUNT = 89, 106, 0.070, 201
COUNTS = range(24, 217, 16)
LABELS = {"uniform": "Uniform", "entropy": "Blind (entropy)", "density": "ksteer's default"}


def reproduce(folder: Path) -> list[tuple[str, str, str, str]]:
    image = head_slice()[None]

    def plan(method: str, count: int | None = None) -> Sequence[float]:
        settings = {"angle_method": method, "spoke_count": count}
        return plan_from_reference("angles", Reference(image[None]), settings).angles or ()

    complete = scan_angles(image, plan("uniform", 500), "direct", 0)

    def error(angles_rad: Sequence[float]) -> float:
        return relative_error(scan_angles(image, angles_rad, "direct", 0), complete)

    rings, derivative = plan("placidi"), plan("derivative")
    count, ring_error = len(rings), error(rings)
    curves = {method: [error(plan(method, n)) for n in COUNTS] for method in LABELS}
    blind_count = round(count * PAPER_BLIND_COUNT / PAPER_COUNT)
    blind_error = error(plan("entropy", blind_count))
    uniform_error, default_error = error(plan("uniform", count)), error(plan("density", count))

    figure = Figure((10, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 1.5])
    for axes, picture, title in (
        (left, complete, "500 projections"),
        (middle, scan_angles(image, rings, "direct", 0), f"{count} from the two rings"),
    ):
        axes.imshow(picture, "gray", vmin=0, vmax=complete.max())
        axes.set_title(title)
        axes.set_axis_off()
    for method, errors in curves.items():
        right.semilogy(COUNTS, errors, "--" if method == "density" else "-", label=LABELS[method])
    right.plot(count, ring_error, "k*", markersize=11, label="Two rings")
    right.plot(len(derivative), error(derivative), "kx", label="Derivative variant")
    right.set(xlabel="Projections", ylabel="Relative error")
    right.legend(fontsize=8)
    figure.savefig(folder / "placidi.png", dpi=90)

    return [
        (
            "Fig. 2B, count",
            f"The rings pick {PAPER_COUNT} projections, under half of the {NEEDED_COUNT} needed",
            f"{count} ({count / NEEDED_COUNT:.0%})",
            verdict(count < NEEDED_COUNT / 2, count < NEEDED_COUNT),
        ),
        (
            "Fig. 2B, error",
            f"MSE {PAPER_MSE:.3f}",
            f"MSE {ring_error**2:.3f} (relative error {ring_error:.3f})",
            verdict(ring_error <= PAPER_MSE, ring_error**2 <= PAPER_MSE),
        ),
        (
            "Fig. 2C",
            f"The blind method is no better with a fifth more projections ({PAPER_BLIND_COUNT}, MSE 0.08)",
            f"Blind, {blind_count} projections: error {blind_error:.3f} against {ring_error:.3f}",
            verdict(ring_error <= blind_error, ring_error <= 1.1 * blind_error),
        ),
        (
            "Discussion",
            "The chosen projections maximise the image's information",
            f"As many uniform angles: error {uniform_error:.3f} against {ring_error:.3f}; "
            f"ksteer's default {default_error:.3f}",
            verdict(ring_error < uniform_error),
        ),
    ]
