"""The STCR gadget."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameImage, NonCartesianFrame
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.recon.windows import SERIES_COUNTERS, SlidingWindows, Window
from ksteer_gadgets.settings import setting

if TYPE_CHECKING:
    from ksteer_gadgets.algorithms.stcr import StcrOptions


class Stcr(Reconstruction):
    """Reconstructs a series with spatial and temporal total variation, in sliding windows."""

    consumes = (CartesianFrame, NonCartesianFrame)
    method = "stcr"

    orders: str = setting(
        "auto",
        "Where the orders come from: none (plain TV), a low-rank estimate, the centre lines as published, an "
        "earlier pass, or training images. Auto decides from held-out samples whether to reorder.",
        choices=("auto", "none", "low-rank", "centre", "earlier-pass", "training"),
    )
    training: str = setting(
        "", "A .npy file of training images ([frame,] y, x), repeated along the series.", operator_only=True
    )
    strength: float = setting(
        1.0, "Multiplies the weights chosen from the noise; higher is smoother.", minimum=0, maximum=1e6
    )
    temporal_strength: float = setting(1.0, "Multiplies the temporal weight alone.", minimum=0, maximum=1e6)
    l_curve: bool = setting(False, "Take the strength from the corner of the first window's L-curve.")
    l_curve_plot: str = setting(
        "", "Draw the first window's L-curve into this new PNG file.", operator_only=True
    )
    iterations: int | None = setting(
        None, "Steps of each pass; auto stops on convergence.", minimum=1, maximum=10_000
    )
    window: int | None = setting(
        None,
        "Frames reconstructed together; auto is 32, or fewer for large matrices. Fewer give images sooner.",
        minimum=1,
        maximum=512,
    )
    series_over: str = setting(
        "auto",
        "The counter that the series runs over; time is repetition and phase. "
        "Auto is time, or else set and contrast.",
        choices=SERIES_COUNTERS,
    )

    def start(self) -> None:
        self._windows = SlidingWindows(self.window, self.series_over)
        self._training = _load_training(self.training) if self.training else None
        self._strength = self.strength
        self._l_curve_due = self.l_curve or bool(self.l_curve_plot)
        if self.orders == "training" and self._training is None:
            raise KsteerError("orders=training needs the setting training")
        if self.l_curve_plot and Path(self.l_curve_plot).exists():
            raise KsteerError(f"{self.l_curve_plot} exists already: give l_curve_plot a new name")

    def process(self, frame: Frame) -> Iterator[FrameImage]:
        for window in self._windows.add(frame):
            yield from self._reconstruct(window)

    def finish(self) -> Iterator[FrameImage]:
        for window in self._windows.finish():
            yield from self._reconstruct(window)

    def _reconstruct(self, window: Window) -> Iterator[FrameImage]:
        from ksteer_gadgets.algorithms.stcr.reconstruct import reconstruct

        newest = window.frames[-1].info
        series = PreparedSeries.of([measurement_of(frame) for frame in window.frames])
        if self._l_curve_due:
            self._trace_l_curve(series, self._options(window))
        result = reconstruct(series, self._options(window), newest.deadline_s)
        if result.held_out_ratio is not None:
            verdict = "plain TV" if result.orders == "none" else f"reordering by the {result.orders} estimate"
            self.scan.note(f"stcr: held-out samples favour {verdict}")
        for index in window.due:
            frame = window.frames[index]
            frame.info.meta["Orders"] = result.orders
            yield self.solved_image(frame, result.outcome.image[index], result.outcome)

    def _options(self, window: Window) -> "StcrOptions":
        from ksteer_gadgets.algorithms.stcr import StcrOptions

        training = self._training
        if training is not None and training.ndim == 3 and len(training) > 1:
            training = training.take(window.offset + np.arange(len(window.frames)), axis=0, mode="wrap")
        return StcrOptions(
            orders=self.orders,
            training=training,
            strength=self._strength,
            temporal_strength=self.temporal_strength,
            iterations=self.iterations,
        )

    def _trace_l_curve(self, series: PreparedSeries, options: "StcrOptions") -> None:
        from ksteer_gadgets.algorithms.stcr.l_curve import plot_l_curves, trace_l_curve

        self._l_curve_due = False
        curves = {
            f"orders: {source}": trace_l_curve(series, replace(options, orders=source))
            for source in dict.fromkeys((options.candidate, "none"))
        }
        if self.l_curve_plot:
            with open(self.l_curve_plot, "xb") as file:
                plot_l_curves(curves, file)
        if self.l_curve:
            curve = next(iter(curves.values()))
            self._strength = float(curve.strengths[curve.corner])
            self.scan.note(f"stcr: the L-curve's corner is at strength={self._strength:g}")


def _load_training(path: str) -> np.ndarray:
    try:
        images = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise KsteerError(f"cannot read the training images {path}: {error}") from None
    if not isinstance(images, np.ndarray) or images.ndim not in (2, 3) or images.dtype.kind not in "iufc":
        raise KsteerError(f"{path} must hold one numeric array ([frame,] y, x)")
    return images
