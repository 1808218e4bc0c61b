"""A fully sampled scan, from which the virtual scanner can serve whatever a plan asks for."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import reconstruction_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget, Scan, Tell, ignore
from ksteer_gadgets.mrd.files import MessageFile
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import HeaderXml
from ksteer_sequences.motion import Pose, displaced

_MAP_SMOOTHING = 1 / 64
"""Of the field of view: finer than a sensitivity varies, yet enough to reach past the object's edge."""
_GEOMETRY = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")


@dataclass(frozen=True, eq=False)
class Recording:
    """One slice: `Recording(kspace)` for lines, or `Recording(spokes, trajectory, shape)`."""

    samples: np.ndarray
    """Centred k-space (coil, y, x), or (coil, spoke, sample)."""
    trajectory: np.ndarray | None = None
    """(spoke, sample, 2) as (kx, ky) in cycles per pixel."""
    shape: tuple[int, int] = (0, 0)
    """The image matrix (y, x), which only spokes need to be given."""
    noise_std: float | None = None
    """Of one complex sample, if it is known: the scan then begins with a noise scan."""
    added_noise: float = 0.0
    """Drawn anew for every readout, relative to the brightest pixel, so that repeats differ."""
    seed: int = 0
    fov_mm: tuple[float, float, float] | None = None
    """(z, y, x)."""
    recon: Space | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    """Position and directions, for each readout's header."""

    def __post_init__(self) -> None:
        samples = np.asarray(self.samples, np.complex64)
        if samples.ndim != 3 or min(samples.shape[1:]) < 4 or not len(samples):
            raise KsteerError(f"a recording is (coil, y, x) or (coil, spoke, sample), not {samples.shape}")
        if not (np.isfinite(samples).all() and samples.any()):
            raise KsteerError("the recording is zero throughout, or holds values that are not finite")
        # The dataclass is frozen, so the normalised values are written to its __dict__.
        vars(self)["samples"] = samples
        if self.trajectory is None:
            vars(self)["shape"] = samples.shape[1:]
        elif self.trajectory.shape != (*samples.shape[1:], 2) or min(self.shape) < 4:
            raise KsteerError("recorded spokes need a trajectory (spoke, sample, 2) and an image matrix")
        elif not np.abs(self.trajectory).max() < 1:
            raise KsteerError("the recording's trajectory must be in cycles per pixel, -0.5 to 0.5")
        elif (np.linalg.svd(self.trajectory, compute_uv=False) @ [0.1, -1]).min() <= 0:
            raise KsteerError("a recording must hold Cartesian lines or straight spokes")

    @cached_property
    def coil_images(self) -> np.ndarray:
        if self.trajectory is None:
            return to_image(self.samples).astype(np.complex64)
        return grid(self.samples, self.trajectory, self.shape)

    @cached_property
    def peak(self) -> float:
        """The brightest pixel."""
        return float(root_sum_of_squares(self.coil_images).max())

    def change(self, pose: Pose, wraps: bool = True) -> np.ndarray:
        """What the coil images gain when the object takes this pose, while the coils stay.

        Lines see what leaves the field of view come back on its other side. Spokes do not: for them the
        images are larger, and scaled so that their transform keeps its level.
        """
        sensitivities, image = self._separated
        if not wraps:
            margins = [(size // 8,) * 2 for size in self.shape]
            sensitivities, wider = np.pad(sensitivities, [(0, 0), *margins], "edge"), np.pad(image, margins)
            image = wider * (wider.size / image.size) ** 0.5
        height_mm, width_mm = np.divide(self.fov_mm[1:], self.shape) if self.fov_mm else (1, 1)
        aspect = height_mm / width_mm if height_mm and width_mm else 1.0
        return sensitivities * (displaced(image, pose, aspect) - image)

    @cached_property
    def _separated(self) -> tuple[np.ndarray, np.ndarray]:
        """Smooth sensitivities, and the object with its own phase. What they do not explain never moves."""
        images = self.coil_images / np.float32(self.peak)
        flat = images.reshape(len(images), -1)
        principal = np.tensordot(np.linalg.eigh(flat @ flat.conj().T)[1][:, -1].conj(), images, 1)
        maps = gaussian_filter(images * principal.conj(), (0, *np.multiply(self.shape, _MAP_SMOOTHING)))
        maps /= np.maximum(root_sum_of_squares(maps), np.float32(1e-20))
        return maps, (maps.conj() * self.coil_images).sum(axis=0)


def load_recording(
    path: str | PathLike[str], slice_index: int | None = None, report: Tell = ignore
) -> Recording:
    """The first frame of a slice of an MRD or twix file; by default of the middle one.

    It is prepared as for a reconstruction: whitened, and without readout oversampling.
    """
    with (file := MessageFile(path)).blaming_cut():
        return _load(file.messages(report), path, slice_index, report)


def _load(
    messages: Iterator[Any], path: str | PathLike[str], slice_index: int | None, report: Tell
) -> Recording:
    header = next(messages, None)
    if not isinstance(header, HeaderXml):
        raise KsteerError(f"{path} has no MRD header")
    scan = Scan(parse_header(header.xml), report, is_recording=True)
    results = Chain(reconstruction_chain("", _FirstFrames), scan, {}).run(messages)
    frames: dict[tuple[int, int], Frame] = dict(result for result in results if isinstance(result, tuple))
    if not frames:
        raise KsteerError(f"{path} holds no imaging readouts")
    index = len(frames) // 2 if slice_index is None else slice_index
    if not 0 <= index < len(frames):
        raise KsteerError(f"{path} has the slices 0 to {len(frames) - 1}, not {index}")
    return _recording_of(frames[sorted(frames)[index]])


class _FirstFrames(Gadget):
    """Ends a chain with each slice's place and first frame."""

    consumes = (CartesianFrame, NonCartesianFrame)

    def start(self) -> None:
        self._seen: set[tuple[int, int]] = set()

    def process(self, frame: Frame) -> Iterator[tuple[tuple[int, int], Frame]]:
        if frame.info.plane_axis:
            raise KsteerError("a recording must be fully sampled, and this volume's partitions are not")
        if (place := (frame.info.series.slice, frame.info.series.plane)) not in self._seen:
            self._seen.add(place)
            yield place, frame


def _recording_of(frame: Frame) -> Recording:
    info = frame.info
    mirrored = [axis for axis, name in ((-2, "y"), (-1, "x")) if name in info.flip]
    if isinstance(frame, CartesianFrame):
        images = to_image(_acquired_rows(frame))
        for axis in mirrored:
            images = np.roll(np.flip(images, axis), 1 - images.shape[axis] % 2, axis)
        recording = Recording(to_kspace(images))
    elif len(frame.shape) > 2:
        raise KsteerError("a recording must hold lines or spokes in a plane, not a 3D trajectory")
    else:
        signs = np.array([-1 if axis in mirrored else 1 for axis in (-1, -2)], np.float32)
        recording = Recording(frame.samples, frame.trajectory * signs, (frame.shape[0], frame.shape[1]))
    geometry: dict[str, Any] = {name: tuple(getattr(info.head, name)) for name in _GEOMETRY}
    thickness_mm = info.fov_mm[0] / info.plane_count
    offset_mm = (info.series.plane - info.plane_count // 2) * thickness_mm * (-1 if "z" in info.flip else 1)
    geometry["position"] = tuple(np.add(geometry["position"], offset_mm * np.array(geometry["slice_dir"])))
    recon = info.recon and Space((1, *info.recon.matrix[1:]), (thickness_mm, *info.recon.fov_mm[1:]))
    return replace(
        recording,
        noise_std=info.noise_std,
        fov_mm=(thickness_mm, *info.fov_mm[1:]),
        recon=recon,
        geometry=geometry,
    )


def _acquired_rows(frame: CartesianFrame) -> np.ndarray:
    """k-space without the empty edges that a reduced phase resolution leaves."""
    rows, total = np.flatnonzero(frame.mask.any(axis=1)), len(frame.mask)
    if np.ptp(rows) >= len(rows) or abs(rows[0] + len(rows) // 2 - total // 2) > 1:
        raise KsteerError(
            f"a recording must be fully sampled on both sides of the centre, and this one has {len(rows)} of "
            f"{total} lines, from {rows[0]} to {rows[-1]}"
        )
    count = len(rows) - 2 * abs(rows[0] + len(rows) // 2 - total // 2)
    return resize_centred(frame.kspace, (count, frame.kspace.shape[-1]))
