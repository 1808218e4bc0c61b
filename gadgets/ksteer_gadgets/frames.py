"""What travels between preparation, reconstruction and output: whole frames."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.data.shots import Shots
from ksteer_gadgets.loop.messages import Steering, Supervision
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.messages import ReadoutHead

if TYPE_CHECKING:
    from ksteer_gadgets.algorithms.motion.volume_check import VolumeCheck


class SeriesKey(NamedTuple):
    """Frames with equal keys show the same place and contrast at different times."""

    space: int = 0
    slice: int = 0
    contrast: int = 0
    set: int = 0
    plane: int = 0
    user: int = 0
    """Numbers the images that only user counters tell apart, such as diffusion directions."""
    average: int = 0
    """Numbers the averages that are reconstructed one by one."""


@dataclass(kw_only=True)
class FrameInfo:
    """Everything about a frame except its samples."""

    head: ReadoutHead
    """Of the readout nearest the k-space centre: geometry, time stamps and counters (`head.idx`)."""
    series: SeriesKey
    fov_mm: tuple[float, float, float]
    """Extent (z, y, x) of the grid that is reconstructed, before any crop."""
    completed_s: float
    """`time.monotonic()` when its last readout arrived."""
    recon: Space | None = None
    """The grid that the image is wanted on, if it is not the one reconstructed."""
    plane_count: int = 1
    """A volume is reconstructed as this many planes."""
    plane_axis: int = 0
    """The axis of (z, y, x) along which those planes stack."""
    averages: int = 1
    """How many acquisitions of a typical sample were averaged."""
    average_count: int = 1
    """The image is the mean magnitude of this many frames."""
    reference_kspace: np.ndarray | None = None
    """The planner's scout or reference k-space, as it stood when the frame ended."""
    steering: Steering | None = None
    supervision: Supervision | None = None
    is_unfinished: bool = False
    """A copy of a steered frame so far, which is reviewed and gives no image."""
    flip: str = "none"
    """The axes along which the image is to be mirrored, such as "xy"."""
    noise_std: float | None = None
    """Standard deviation of one complex sample (root of E|n|²), if a noise scan gave it."""
    mixing: np.ndarray | None = None
    """(virtual coil, coil), if the coils were compressed."""
    method: str | None = None
    """The reconstruction that the `default` chain picked."""
    is_interleaved: bool = False
    """It is one of a real-time series, whose average over time calibrates it."""
    deadline_s: float | None = None
    """`time.monotonic()` by which an iterative method should stop, noting so in `meta`."""
    meta: dict[str, str] = field(default_factory=dict)
    """Attributes for the image."""

    @property
    def is_last_plane(self) -> bool:
        return self.series.plane == self.plane_count - 1

    def of_plane(self, plane: int, count: int, axis: int) -> "FrameInfo":
        series = self.series._replace(plane=plane)
        return replace(self, series=series, plane_count=count, plane_axis=axis, meta=dict(self.meta))


@dataclass(kw_only=True)
class CartesianFrame:
    """Zero-filled, centred k-space without readout oversampling."""

    info: FrameInfo
    kspace: np.ndarray
    """complex64 (coil, y, x)."""
    mask: np.ndarray
    """bool (y, x): what was acquired."""
    calibration: np.ndarray | None = None
    """Separately acquired reference lines, zero-filled like `kspace`; for sensitivities only."""
    line_order: np.ndarray | None = None
    """Rows in the order of their first arrival; None for a plane of a volume."""
    shots: Shots | None = None
    """The same lines one by one, for as long as their shots are yet to be checked."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    @property
    def place(self) -> tuple[int, ...]:
        """Frames of one place share their coil sensitivities, whatever their contrast."""
        series = self.info.series
        return (series.space, series.slice, series.plane, *self.kspace.shape)


class ShotLines(NamedTuple):
    """Some of a volume's lines as they arrived, with any repeats."""

    grid: LineGrid
    labels: np.ndarray
    """(line,): of its shot."""
    are_guides: bool = False


@dataclass(kw_only=True)
class CartesianVolume:
    """Stays whole until it meets a gadget that takes only `CartesianFrame`s, which gets its planes."""

    info: FrameInfo
    lines: LineGrid
    calibration: LineGrid | None = None
    by_shot: tuple[ShotLines, ...] = ()
    """For as long as the shots are yet to be checked. The imaging lines come first."""

    @property
    def grids(self) -> list[LineGrid]:
        """All its samples, each once: without repeats, `lines` and `by_shot` share theirs."""
        grids = filter(None, (self.lines, self.calibration, *(part.grid for part in self.by_shot)))
        return list({id(grid.data): grid for grid in grids}.values())

    def planes(self) -> Iterator[CartesianFrame]:
        """Transforms along an axis that is fully sampled wherever anything is: z if possible, else x."""
        reference = self.calibration
        axis = 0 if all(grid.separates_along_z for grid in filter(None, (self.lines, reference))) else 2
        count, mask = (whole := self.lines.mask).shape[axis], whole.max(axis=axis)
        kspace_of, calibration_of = self.lines.planes(axis), reference and reference.planes(axis)
        for plane in range(count):
            yield CartesianFrame(
                info=self.info.of_plane(plane, count, axis),
                kspace=kspace_of(plane),
                mask=mask,
                calibration=calibration_of(plane) if calibration_of else None,
            )


@dataclass(kw_only=True)
class MovedVolume:
    """A Cartesian volume whose poses couple its planes, so that it must be solved whole."""

    info: FrameInfo
    shots: Shots
    """Its imaging lines."""
    check: "VolumeCheck"
    noise_std: float


@dataclass(kw_only=True)
class NonCartesianFrame:
    """Samples along any 2D or 3D trajectory."""

    info: FrameInfo
    samples: np.ndarray
    """complex64 (coil, readout, sample)."""
    trajectory: np.ndarray
    """float32 (readout, sample, 2 or 3): (kx, ky[, kz]) in cycles per pixel."""
    shape: tuple[int, ...]
    """The image matrix ([z,] y, x)."""
    shots: Shots | None = None
    """The same readouts with their shots, for as long as those are yet to be checked."""


Frame = CartesianFrame | NonCartesianFrame


@dataclass(kw_only=True)
class FrameImage:
    """A reconstruction's result, on the scale of an orthonormal inverse FFT combined over coils."""

    info: FrameInfo
    pixels: np.ndarray
    """([z,] y, x), complex64 where the method has a phase."""
    method: str
    signed: bool = False
    """Real values whose sign matters, such as a difference: never reduced to a magnitude."""
    kind: str = ""
    """Names a by-product, such as "correlation", which gets an image series of its own."""
