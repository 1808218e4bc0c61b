"""The motion that was found: as a table, and as a plot beside the image."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ksteer_gadgets.algorithms.data.shots import MOVE, PHASE, SHIFT, TURN, TURN_RADIUS_MM
from ksteer_gadgets.loop.trace import ATTRIBUTE, COLUMNS, Trace
from ksteer_gadgets.mrd.messages import Image
from ksteer_server.export.series import main_series, values, voxel_to_patient

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_NO_TRACE = "WARNING: no motion was measured, which needs shots: see the manual's page on motion"
_UPRIGHT = np.array([[1, 0.5, 0], [0, 0.5, -1]])
"""The patient's directions that are to run rightwards and downwards: left or back, and feet or back."""


def traced_images(store: Path) -> list[tuple[Image, Trace]]:
    images = main_series(store, lambda _: None)
    return [(image, Trace.from_text(image.meta[ATTRIBUTE][0])) for image in images if ATTRIBUTE in image.meta]


def write_table(store: Path, path: Path, report: Callable[[str], None]) -> None:
    """One row for each shot. Later echoes share their shots with the first."""
    rows: list[list[object]] = [
        [*COLUMNS, "framewise_displacement", "phase", "shot", "spoiled", "slice", "repetition"]
    ]
    traced = traced_images(store)
    for image, trace in traced:
        if image.head.contrast == traced[0][0].head.contrast:
            steps_mm = np.abs(np.diff(trace.poses[:, MOVE], axis=0)) @ np.repeat([1, TURN_RADIUS_MM], 3)
            for label, pose, is_spoiled, step in zip(*trace, ["n/a", *steps_mm.round(4)], strict=True):
                rows.append(
                    [
                        *pose[MOVE],
                        step,
                        pose[PHASE],
                        label,
                        int(is_spoiled),
                        image.head.slice,
                        image.head.repetition,
                    ]
                )
    if not traced:
        report(_NO_TRACE)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="ascii")


def write_plot(
    store: Path, path: Path, report: Callable[[str], None], uncorrected: Path | None = None
) -> None:
    """Of the image that moved most. `uncorrected` holds the same images without the correction."""
    from matplotlib.figure import Figure

    from ksteer_server.export.pictures import write_png

    if not (traced := traced_images(store)):
        report(_NO_TRACE)
        write_png(store, path, report)
        return
    image, trace = max(traced, key=lambda pair: float(pair[0].meta["MotionMm"][0]))
    shown = {"Result": image}
    if uncorrected:
        others = main_series(uncorrected, lambda _: None)
        shown = {
            "Uncorrected": next(one for one in others if one.head.image_index == image.head.image_index)
        } | shown
    figure = Figure((5 + 3.6 * len(shown), 6.5), dpi=110, layout="constrained")
    curves, *columns = figure.subfigures(
        1, 1 + len(shown), squeeze=False, width_ratios=[5, *[3.6] * len(shown)]
    ).flat
    draw_trace(curves, trace)
    for column, (title, each) in zip(columns, shown.items(), strict=True):
        column.suptitle(title)
        planes = cuts(each)
        for axes, (plane, aspect) in zip(
            column.subplots(len(planes), squeeze=False).flat, planes, strict=True
        ):
            axes.imshow(plane, "gray", vmin=0, vmax=np.percentile(planes[0][0], 99.8), aspect=aspect)
            axes.set_axis_off()
    figure.savefig(path, format="png")


def draw_trace(figure: "SubFigure", trace: Trace) -> None:
    numbers, (shifts, turns) = np.arange(len(trace.labels)), figure.subplots(2, sharex=True)
    for axes, moves, unit in (
        (shifts, trace.poses[:, SHIFT], "Shift, mm"),
        (turns, np.rad2deg(trace.poses[:, TURN]), "Turn, °"),
    ):
        axes.step(numbers, moves, where="mid", label=list("xyz"))
        axes.set_ylabel(unit)
        for number in numbers[trace.is_spoiled]:
            axes.axvspan(number - 0.5, number + 0.5, color="grey", alpha=0.4, linewidth=0)
    turns.set_xlabel("Shot" + " (grey: spoiled)" * bool(trace.is_spoiled.any()))
    shifts.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, handlelength=1)


def cuts(image: Image) -> list[tuple[np.ndarray, float]]:
    """A slice, or two planes of a volume, each upright and with its pixels' height over their width."""
    volume, steps_mm, planes = np.abs(values(image)), voxel_to_patient(image)[:3, 2::-1].T, []
    for axis in (0, 2) if len(volume) > 1 else (0,):
        # A little off the middle, where a head has a fissure and little else.
        plane, steps = volume.take(volume.shape[axis] * 3 // 5, axis), np.delete(steps_mm, axis, 0)
        across, down = _UPRIGHT @ (steps / np.linalg.norm(steps, axis=1, keepdims=True)).T
        order = [1, 0] if abs(across[0] * down[1]) > abs(across[1] * down[0]) else [0, 1]
        plane = plane.transpose(order)[
            :: 1 if down[order[0]] > 0 else -1, :: 1 if across[order[1]] > 0 else -1
        ]
        planes.append((plane, float(np.divide(*np.linalg.norm(steps[order], axis=1)))))
    return planes
