"""The FOCUSS gadget."""

from collections.abc import Iterator

from ksteer_gadgets.algorithms.focuss import FocussOptions, FocussStream
from ksteer_gadgets.algorithms.focuss.temporal import reconstruct_together
from ksteer_gadgets.frames import CartesianFrame, Frame, FrameImage, NonCartesianFrame, SeriesKey
from ksteer_gadgets.recon.base import Reconstruction
from ksteer_gadgets.recon.iterative import measurement_of
from ksteer_gadgets.recon.windows import SlidingWindows, Window
from ksteer_gadgets.settings import setting

# Series beyond this many start every frame afresh, so that a large volume does not fill the memory.
_MOST_WARM_SERIES = 32


class Focuss(Reconstruction):
    """Reconstructs undersampled frames of any trajectory by iterative reweighting."""

    consumes = (NonCartesianFrame, CartesianFrame)
    method = "focuss"

    variant: str = setting(
        "wavelets",
        "What is reweighted: wavelets, gradients, the temporal spectrum of a series, or pixels as published; "
        "or a baseline, conjugate gradients alone or filtered back-projection.",
        choices=("wavelets", "gradients", "temporal", "published", "cg", "fbp"),
    )
    exponent: float | None = setting(
        None, "The exponent p of the weights: 0.5 as published, otherwise 0.75.", minimum=0.5, maximum=1
    )
    strength: float = setting(
        1.0,
        "Multiplies the regularisation chosen from the noise; higher is smoother.",
        minimum=0,
        maximum=1e6,
    )
    iterations: int | None = setting(
        None,
        "The most reweightings: 20 as published, 100 steps for cg, otherwise 45.",
        minimum=1,
        maximum=10_000,
    )
    inner_iterations: int = setting(
        5, "Conjugate gradient steps for each reweighting of the published variant.", minimum=1, maximum=1000
    )
    window: int | None = setting(
        None, "Frames that the temporal variant reconstructs together.", minimum=1, maximum=512
    )
    warm_start: bool = setting(True, "Start each frame from the image and sensitivities of the one before.")

    def start(self) -> None:
        self._streams: dict[SeriesKey, FocussStream] = {}
        self._windows = SlidingWindows(self.window)
        self.scan.methods[self.method] = FocussOptions() if self.variant == "temporal" else self._options()

    def process(self, frame: Frame) -> Iterator[FrameImage]:
        if self.variant == "temporal":
            for window in self._windows.add(frame):
                yield from self._reconstruct_together(window)
            return
        info = frame.info
        outcome = self._stream(info.series).reconstruct(measurement_of(frame), deadline_s=info.deadline_s)
        yield self.solved_image(frame, outcome.image, outcome)

    def finish(self) -> Iterator[FrameImage]:
        for window in self._windows.finish():
            yield from self._reconstruct_together(window)

    def _options(self) -> FocussOptions:
        return FocussOptions(
            variant=self.variant,
            exponent=self.exponent,
            strength=self.strength,
            iterations=self.iterations,
            inner_iterations=self.inner_iterations,
        )

    def _stream(self, series: SeriesKey) -> FocussStream:
        stream = self._streams.get(series) or FocussStream(self._options())
        if self.warm_start and len(self._streams) < _MOST_WARM_SERIES:
            self._streams[series] = stream
        return stream

    def _reconstruct_together(self, window: Window) -> Iterator[FrameImage]:
        frames = [measurement_of(frame) for frame in window.frames]
        outcome = reconstruct_together(frames, self._options(), window.frames[-1].info.deadline_s)
        for index in window.due:
            yield self.solved_image(window.frames[index], outcome.image[index], outcome)
