"""The L-curve: misfit against variation over a range of weights, whose corner is a good weight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries
from ksteer_gadgets.algorithms.priors.variation import TotalVariation
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.order_estimates import fit_training
from ksteer_gadgets.algorithms.stcr.solver import Solver

STRENGTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)


@dataclass(frozen=True)
class LCurve:
    """One entry for each strength; the norms are in units of the images' bright level."""

    strengths: np.ndarray
    misfits: np.ndarray
    variations: np.ndarray

    @property
    def corner(self) -> int:
        """The index of the point nearest the origin once both axes span 0 to 1."""
        scaled = [(axis - axis.min()) / (np.ptp(axis) or 1) for axis in (self.misfits, self.variations)]
        return int(np.hypot(*scaled).argmin())


def trace_l_curve(
    prepared: PreparedSeries, options: StcrOptions, strengths: Sequence[float] = STRENGTHS
) -> LCurve:
    """The curve for one set of orders; "auto" stands for the estimate that it would try."""
    training = None if options.training is None else fit_training(options.training, prepared)
    orders, start = Solver(prepared, options).find_orders(options.candidate, training)
    points = []
    for strength in strengths:
        images = Solver(prepared, replace(options, strength=strength)).minimise(orders, start)
        points.append(
            (np.linalg.norm(prepared.series.misfits(images)), sum(TotalVariation(orders).norms(images)))
        )
    return LCurve(np.array(strengths), *np.array(points).T / (prepared.level or 1))


def plot_l_curves(curves: Mapping[str, LCurve], target: str | Path | BinaryIO) -> None:
    """Write a PNG of curves by name, with each corner's strength."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(curve.misfits, curve.variations, ".-", label=name)
        corner = curve.misfits[curve.corner], curve.variations[curve.corner]
        axes.plot(*corner, "ko", fillstyle="none", markersize=10)
        axes.annotate(
            f"strength {curve.strengths[curve.corner]:g}", corner, (8, 6), textcoords="offset points"
        )
    axes.set(xlabel="misfit to the data", ylabel="total variation", title="L-curve")
    axes.legend()
    figure.savefig(target, format="png", dpi=110)
