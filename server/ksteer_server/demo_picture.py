"""The demo's picture: for each loop the sampling, the truth, three images and their errors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_server.demo_scans import Outcome

_BACKGROUND, _TEXT, _FAINT, _ACCENT = "#101216", "#e8eaed", "#9aa0a6", "#4dd0e1"
_DETAIL = np.s_[88:120, 112:144]
_LARGEST_ERROR = 0.25
"""Of white; the top of the error maps' scale."""


def draw(outcomes: Sequence[Outcome], path: Path, software: str) -> None:
    figure = Figure(
        (12, 6.9 * len(outcomes)), dpi=130, facecolor=_BACKGROUND, layout=ConstrainedLayoutEngine(h_pad=0.07)
    )
    for block, outcome in zip(figure.subfigures(len(outcomes), squeeze=False).flat, outcomes, strict=True):
        _draw_loop(block, outcome)
    figure.savefig(path, format="png", metadata={"Software": software})


def _draw_loop(block: SubFigure, outcome: Outcome) -> None:
    block.set_facecolor(_BACKGROUND)
    block.suptitle(outcome.experiment.title, color=_TEXT, size=16, weight="bold")
    above, below = block.subplots(2, 4)
    truth, method = outcome.truth, outcome.experiment.method.upper()
    white = float(np.percentile(truth, 99.8))
    unit = outcome.unit
    _show(above[0], truth, "Truth", "gray", white)
    _magnify(above[0], truth, white)
    _draw_plan(below[0], outcome, f"Plan: {len(outcome.plan)} {unit}, after {outcome.scout_readouts} scouts")
    columns = (
        (outcome.zero_filled, f"Planned {unit}, zero-filled", _TEXT),
        (outcome.fixed, f"{len(outcome.fixed_plan)} fixed {unit}, {method}", _TEXT),
        (outcome.planned, f"{len(outcome.plan)} planned {unit}, {method}", _ACCENT),
    )
    for upper, lower, (image, title, colour) in zip(above[1:], below[1:], columns, strict=True):
        pixels = image.astype(float)
        fitted = pixels * np.vdot(pixels, truth) / np.vdot(pixels, pixels)
        _show(upper, fitted, title, "gray", white, colour)
        _magnify(upper, fitted, white)
        error = f"Error {relative_error(image, truth):.1%}"
        _show(lower, np.abs(fitted - truth), error, "inferno", _LARGEST_ERROR * white, colour)
    note = f"error maps: 0 to {_LARGEST_ERROR:.0%} of white"
    below[-1].text(0.98, 0.02, note, color=_FAINT, size=8, ha="right", transform=below[-1].transAxes)


def _show(axes: Axes, image: np.ndarray, title: str, colours: str, top: float, ink: str = _TEXT) -> None:
    axes.imshow(image, colours, vmin=0, vmax=top)
    axes.set_title(title, color=ink, size=12, weight="bold" if ink == _ACCENT else "normal")
    axes.set_axis_off()


def _magnify(axes: Axes, image: np.ndarray, white: float) -> None:
    inset = axes.inset_axes((0.66, 0.01, 0.33, 0.33), xticks=[], yticks=[])
    inset.imshow(image[_DETAIL], "gray", vmin=0, vmax=white, interpolation="lanczos")
    inset.spines[:].set_color(_FAINT)


def _draw_plan(axes: Axes, outcome: Outcome, title: str) -> None:
    """Over the object's spectrum, which shows what the planner went after."""
    spectrum = np.log(np.abs(to_kspace(outcome.truth)) + 1e-9)
    floor, ceiling = np.percentile(spectrum, [40, 99.8])
    _show(axes, spectrum - floor, title, "gray", ceiling - floor)
    axes.autoscale(False)
    rows, columns = spectrum.shape
    if outcome.plan.lines:
        axes.hlines(outcome.plan.lines, 0, columns, _ACCENT, linewidth=0.7, alpha=0.7)
    else:
        ends = np.outer([-0.5, 0.5], np.exp(1j * np.array(outcome.plan.angles)))
        axes.plot(
            columns // 2 + columns * ends.real, rows // 2 + rows * ends.imag, _ACCENT, lw=0.6, alpha=0.7
        )
