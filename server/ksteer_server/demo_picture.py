"""The demo's picture: a corrected head, a scan that stops itself, and two plans for fine structure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.loop.trace import ATTRIBUTE, Trace
from ksteer_gadgets.planning.plan import Plan
from ksteer_server.demo_head import MovedHead
from ksteer_server.demo_scans import Outcome
from ksteer_server.demo_steering import TARGET_ERROR, Stopped
from ksteer_server.export.motion import cuts, draw_trace

_BACKGROUND, _TEXT, _FAINT, _ACCENT = "#101216", "#e8eaed", "#9aa0a6", "#4dd0e1"
_DETAIL = np.s_[88:120, 112:144]
_LARGEST_ERROR = 0.25
"""Of white; the top of the error maps' scale."""


def draw(head: MovedHead, stopped: Stopped, outcomes: Sequence[Outcome], path: Path, software: str) -> None:
    heights = [6.6, 3.7, *[6.9] * len(outcomes)]
    figure = Figure(
        (12, sum(heights)), dpi=130, facecolor=_BACKGROUND, layout=ConstrainedLayoutEngine(h_pad=0.07)
    )
    first, second, *others = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    _draw_head(first, head)
    _draw_stopped(second, stopped)
    for block, outcome in zip(others, outcomes, strict=True):
        _draw_loop(block, outcome)
    figure.savefig(path, format="png", metadata={"Software": software})


def _head(block: SubFigure, title: str) -> None:
    block.set_facecolor(_BACKGROUND)
    block.suptitle(title, color=_TEXT, size=16, weight="bold")


def _draw_stopped(block: SubFigure, scan: Stopped) -> None:
    _head(block, f"Stop when the image is good enough: target_error={TARGET_ERROR}")
    full, sampling, curve, result = block.subplots(1, 4)
    plans, white = scan.record.plans, float(np.percentile(scan.full, 99.8))
    _show(full, scan.full, f"All {len(scan.full)} lines", "gray", white)
    lines = [line for plan in plans for line in plan.lines or ()]
    _draw_plan(sampling, scan.full, Plan(lines=lines), f"{len(lines)} lines, in {len(plans)} parts")
    counts = np.cumsum([len(plan) for plan in plans])
    # A part is planned from the review of the part before the last.
    known = [
        (counts[n - 2], 100 * plan.estimated_error) for n, plan in enumerate(plans) if plan.estimated_error
    ]
    curve.plot(*zip(*known, (counts[-1], 100 * scan.estimated_error), strict=True), "o-", color=_ACCENT)
    curve.axhline(100 * TARGET_ERROR, color=_FAINT, linestyle="--")
    curve.set(facecolor=_BACKGROUND, ylim=(0, None))
    curve.set_title("Estimated error, %, by lines", color=_TEXT, size=12)
    curve.tick_params(colors=_FAINT)
    curve.spines[:].set_color(_FAINT)
    title = f"{len(lines)} lines: error {relative_error(scan.image, scan.full):.1%}"
    _show(result, scan.image, title, "gray", float(np.percentile(scan.image, 99.8)), _ACCENT)


def _draw_head(block: SubFigure, scan: MovedHead) -> None:
    _head(block, "Correct a head that moves: a simulated MPRAGE, with no setting")
    left, right = block.subfigures(1, 2, width_ratios=(1, 3), squeeze=False).flat
    with style.context("dark_background"):
        draw_trace(left, Trace.from_text(scan.corrected.meta[ATTRIBUTE][0]))
    for axes in left.axes:
        axes.set_facecolor(_BACKGROUND)
        axes.tick_params(colors=_FAINT)
    columns = (
        (scan.still, "A still scan", _TEXT),
        (scan.uncorrected, f"Moving: {scan.error(scan.uncorrected):.1%} from it", _TEXT),
        (scan.corrected, f"Corrected: {scan.error(scan.corrected):.1%}", _ACCENT),
    )
    for panels, (image, title, colour) in zip(right.subplots(2, 3).T, columns, strict=True):
        for axes, (plane, _), heading in zip(panels, cuts(image), (title, ""), strict=True):
            _show(axes, plane, heading, "gray", float(np.percentile(plane, 98)), colour)


def _fitted(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    pixels = image.astype(float)
    return pixels * np.vdot(pixels, truth) / np.vdot(pixels, pixels)


def _draw_loop(block: SubFigure, outcome: Outcome) -> None:
    _head(block, outcome.experiment.title)
    above, below = block.subplots(2, 4)
    truth, method = outcome.truth, outcome.experiment.method.upper()
    white = float(np.percentile(truth, 99.8))
    unit = outcome.unit
    _show(above[0], truth, "Truth", "gray", white)
    _magnify(above[0], truth, white)
    title = f"Plan: {len(outcome.plan)} {unit}, after {outcome.scout_readouts} scouts"
    _draw_plan(below[0], truth, outcome.plan, title)
    columns = (
        (outcome.zero_filled, f"Planned {unit}, zero-filled", _TEXT),
        (outcome.fixed, f"{len(outcome.fixed_plan)} fixed {unit}, {method}", _TEXT),
        (outcome.planned, f"{len(outcome.plan)} planned {unit}, {method}", _ACCENT),
    )
    for upper, lower, (image, title, colour) in zip(above[1:], below[1:], columns, strict=True):
        fitted = _fitted(image, truth)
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


def _draw_plan(axes: Axes, truth: np.ndarray, plan: Plan, title: str) -> None:
    """Over the object's spectrum, which shows what the planner went after."""
    spectrum = np.log(np.abs(to_kspace(truth)) + 1e-9)
    floor, ceiling = np.percentile(spectrum, [40, 99.8])
    _show(axes, spectrum - floor, title, "gray", ceiling - floor)
    axes.autoscale(False)
    rows, columns = spectrum.shape
    if plan.lines:
        axes.hlines(plan.lines, 0, columns, _ACCENT, linewidth=0.7, alpha=0.7)
    else:
        ends = np.outer([-0.5, 0.5], np.exp(1j * np.array(plan.angles)))
        axes.plot(
            columns // 2 + columns * ends.real, rows // 2 + rows * ends.imag, _ACCENT, lw=0.6, alpha=0.7
        )
