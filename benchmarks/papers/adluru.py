"""Adluru and DiBella (2008), reordering for constrained reconstruction.

Figs. 1, 3 and 4 use a smooth and a rough signal of 70 points, with half their Fourier samples at random.
Fig. 6 uses a real head slice at 128 x 128, a smooth phase and a third of the lines. As in the paper, all
four take their orders from the truth, which no scanner has. The dynamic case, at R = 3, uses the public cine
and diffusion magnitude images with simulated phase, coils and noise (or, without them, a breathing head
slice), and keeps estimated and true orders apart.
Errors are relative L2 distances of magnitudes. Perturbing an order exchanges that many random pairs in it.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.papers.verdicts import verdict
from benchmarks.stcr_quality import cases, undersample
from ksteer_gadgets.algorithms.calibration.series import PreparedSeries, series_on_grid
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.priors.orders import COLUMNS, ROWS, Orders
from ksteer_gadgets.algorithms.stcr import StcrOptions, stcr, stcr_image, stcr_l_curve
from ksteer_gadgets.algorithms.stcr.solver import Solver
from ksteer_sequences.phantoms import head_slice

Row = tuple[str, str, str, str]

LENGTH = 70
STRENGTHS = np.geomspace(1, 1000, 19).tolist()
# The signals are noiseless, and a rough one would otherwise be taken for noise.
NOISELESS = 1e-6


def _signals() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smooth signal, the rough one, and the mask of their Fourier samples."""
    rng = np.random.default_rng(0)
    smooth = 0.2 + np.exp(-np.square((np.arange(LENGTH) - 28) / 12))
    mask = rng.permutation(LENGTH) < LENGTH // 2
    mask[LENGTH // 2] = True
    return smooth.astype(np.complex64), (smooth * rng.uniform(0.2, 1, LENGTH)).astype(np.complex64), mask


def _recover(signal: np.ndarray, mask: np.ndarray, training: np.ndarray | None = None) -> np.ndarray:
    orders = "none" if training is None else "training"
    spectrum = to_kspace(signal, (0,))
    return stcr_image(spectrum, mask, orders=orders, training=training, noise_std=NOISELESS, iterations=200)


def _exchange(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    values = values.copy()
    for first in rng.permutation(len(values))[:count]:
        second = rng.integers(len(values))
        values[[first, second]] = values[[second, first]]
    return values


def _figure_1(axes: Axes) -> Iterator[Row]:
    smooth, rough, mask = _signals()
    plain, reordered = _recover(rough, mask), _recover(rough, mask, rough)
    axes.plot(rough.real, "k", label="truth")
    axes.plot(plain.real, "C1", linewidth=1, label="plain TV")
    axes.plot(reordered.real, "C0.", label="true order")
    axes.set(title="Fig. 1: a rough signal at R = 2", xlabel="point")
    errors = (
        relative_error(_recover(smooth, mask), smooth),
        *(relative_error(x, rough) for x in (plain, reordered)),
    )
    yield (
        "1",
        "Plain TV recovers a smooth signal but not a rough one, which its true order recovers closely",
        f"Smooth {errors[0]:.3f}; rough {errors[1]:.3f}, and {errors[2]:.3f} in its true order",
        verdict(errors[0] < 0.5 * errors[1], errors[2] < 0.25 * errors[1]),
    )


def _figure_3(axes: Axes) -> Iterator[Row]:
    _, rough, mask = _signals()
    arguments = to_kspace(rough, (0,))[None, :, None], mask[:, None]
    trace = partial(stcr_l_curve, *arguments, strengths=STRENGTHS, noise_std=NOISELESS, iterations=200)
    curves = {
        "plain TV": trace(orders="none"),
        "true order": trace(orders="training", training=rough[:, None]),
    }
    for name, curve in curves.items():
        axes.plot(curve.misfits, curve.variations, ".-", label=name)
        axes.plot(curve.misfits[curve.corner], curve.variations[curve.corner], "ko", fillstyle="none")
    axes.set(title="Fig. 3: L-curves", xlabel="misfit", ylabel="total variation")
    plain, reordered = curves.values()
    weights = [curve.strengths[curve.corner] for curve in (plain, reordered)]
    yield (
        "3",
        "With the true order the L-curve lies lower, and its corner is at a smaller weight",
        f"Variation at the least weight {reordered.variations[0]:.2f} against {plain.variations[0]:.2f}; "
        f"corner at strength {weights[1]:.0f} against {weights[0]:.0f}",
        verdict(reordered.variations[0] < plain.variations[0], weights[1] < weights[0]),
    )


def _perturbation_row(
    axes: Axes, figure: str, amounts: np.ndarray, errors: np.ndarray, plain: float, unit: str
) -> Row:
    axes.semilogy(amounts, errors, ".-", label="true order, perturbed")
    axes.axhline(plain, color="C1", label="plain TV")
    axes.set(title=f"Fig. {figure}: inexact orders", xlabel=unit, ylabel="error")
    worse = amounts[errors > 1.1 * plain]
    crossing = f"10% worse than plain from {worse[0]} {unit}" if worse.size else "never 10% worse than plain"
    return (
        figure,
        "The error grows gradually as the true order is perturbed, and passes plain TV's only near the end",
        f"{errors[0]:.3f} to {errors[-1]:.3f} (plain {plain:.3f}); {crossing}",
        verdict(np.corrcoef(amounts, errors)[0, 1] > 0.7, not worse.size or worse[0] > 0.6 * amounts[-1]),
    )


def _figure_4(axes: Axes) -> Iterator[Row]:
    _, rough, mask = _signals()
    rng, counts = np.random.default_rng(1), np.arange(0, LENGTH + 1, 5)
    trials = [
        [relative_error(_recover(rough, mask, _exchange(rough, int(count), rng)), rough) for _ in range(5)]
        for count in counts
    ]
    plain = relative_error(_recover(rough, mask), rough)
    yield _perturbation_row(axes, "4", counts, np.mean(trials, axis=1), plain, "exchanges")


def _figure_6(axes: Axes) -> Iterator[Row]:
    case, rng = undersample("head", head_slice((128, 128))[None]), np.random.default_rng(2)
    solver = Solver(PreparedSeries.of(series_on_grid(case.kspace, case.mask)), StcrOptions())
    percents, errors = np.arange(0, 101, 10), []
    for percent in percents:
        estimates = {axis: case.truth.copy() for axis in (ROWS, COLUMNS)}
        for lines in (estimates[ROWS][0].T, estimates[COLUMNS][0]):
            for index in rng.permutation(len(lines))[: round(percent / 100 * len(lines))]:
                lines[index] = _exchange(lines[index], lines.shape[1], rng)
        errors.append(
            relative_error(solver.minimise(Orders.sorting((1, *case.truth.shape), estimates)), case.truth)
        )
    plain = relative_error(stcr(case.kspace, case.mask, orders="none"), case.truth)
    yield _perturbation_row(axes, "6", percents, np.array(errors), plain, "% of rows and columns")


def _dynamic(axes: Axes) -> Iterator[Row]:
    breathing = np.array([np.roll(head_slice((96, 96)), round(3 * np.sin(frame)), 0) for frame in range(16)])
    series = list(cases()) or [undersample("breathing head", breathing)]
    labels = {
        "none": "plain\nTV",
        "centre": "centre\nlines",
        "auto": "ksteer's\ndefault",
        "training": "true\norders",
    }
    for index, case in enumerate(series):
        errors = {
            source: relative_error(
                stcr(
                    case.kspace,
                    case.mask,
                    orders=source,
                    training=case.truth if source == "training" else None,
                ),
                case.truth,
            )
            for source in labels
        }
        axes.bar(np.arange(len(labels)) + 0.4 * index, list(errors.values()), 0.4, label=case.name)
        yield (
            "7 to 9",
            f"Orders estimated from the centre lines improve on plain TV ({case.name})",
            f"{errors['centre']:.3f} against {errors['none']:.3f}; ksteer's low-rank estimate gives "
            f"{errors['auto']:.3f}, and true orders would give {errors['training']:.3f}",
            verdict(errors["centre"] < errors["none"]),
        )
    axes.set_xticks(np.arange(len(labels)) + 0.2 * (len(series) - 1), labels.values())
    axes.set(title="Series at R = 3", ylabel="error")


def reproduce(folder: Path) -> list[Row]:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplot_mosaic("113;46d")
    rows: list[Row] = []
    for draw, axes in zip(
        (_figure_1, _figure_3, _figure_4, _figure_6, _dynamic), panels.values(), strict=True
    ):
        rows += draw(axes)
        axes.legend()
    figure.savefig(folder / "adluru.png", dpi=90)
    return rows
