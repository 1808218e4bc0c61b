"""Brings Cartesian readouts onto one kx grid."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.epi import Trapezoid, regridding_matrix
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.completion import encoding_of
from ksteer_gadgets.prepare.parts import LineFrame, Lines, RawFrame, kept_samples, stack_samples
from ksteer_gadgets.prepare.units import choose_units, image_grid
from ksteer_gadgets.settings import setting

_SAMPLE_BYTES = 8


class AlignReadouts(Gadget):
    """Handles discarded samples, reversed readouts, asymmetric echoes, EPI ramps and readout oversampling."""

    reversed_centre: str | None = setting(
        None,
        "Whether center_sample of a reversed readout counts in the stored order, as MRD says, or after "
        "flipping, as Siemens does. auto goes by where the echo is.",
        choices=("stored", "flipped"),
    )

    def start(self) -> None:
        self._reversed_centre = self.reversed_centre
        self._forward_echo_offset = 0
        self._regridding: dict[tuple[bytes, int], np.ndarray] = {}

    def accepts(self, message: Any) -> bool:
        return isinstance(message, RawFrame) and message.is_cartesian

    def process(self, frame: RawFrame) -> Iterator[LineFrame]:
        imaging = self._lines(frame.imaging)
        needs_navigators = frame.navigators and imaging.was_reversed.any()
        if frame.navigators and not needs_navigators:
            self.scan.note("phase-correction readouts are set aside, since no imaging readout is reversed")
        yield LineFrame(
            info=frame.info,
            imaging=imaging,
            calibration=self._lines(frame.calibration) if frame.calibration else None,
            calibration_is_own=frame.calibration_is_own,
            navigators=self._lines(frame.navigators) if needs_navigators else None,
        )

    def _lines(self, readouts: list[Readout]) -> Lines:
        encoding = encoding_of(self.scan.header, readouts[0])
        alike = defaultdict(list)
        for index, readout in enumerate(readouts):
            head = readout.head
            layout = (head.number_of_samples, head.center_sample, head.discard_pre, head.discard_post)
            alike[_is_reversed(readout, encoding), len(readout.data), *layout].append(index)
        if len({key[1] for key in alike}) > 1:
            stack_samples(readouts)
        # Forward readouts come first, to show where the reversed ones' echo belongs.
        groups = [(key[0], alike[key]) for key in sorted(alike)]
        stacks = [
            (backward, readouts[rows[0]], stack_samples([readouts[row] for row in rows]))
            for backward, rows in groups
        ]
        if all(_ramp_positions(first, backward, encoding) is not None for backward, first, _ in stacks):
            fov_x_mm = image_grid(encoding)[1][1]
            aligned = [self._regrid(*stack, encoding) for stack in stacks]
        else:
            echoes = [self._forwards(*stack) for stack in stacks]
            span = max(2 * max(centre, data.shape[-1] - centre) - 1 for data, centre in echoes)
            width, kept_width, fov_x_mm = self._grid(encoding, span, len(readouts) * len(readouts[0].data))
            aligned = [_crop_fov(*_place(data, centre, width), kept_width) for data, centre in echoes]
        counts = [len(rows) for _, rows in groups]
        arrival = np.argsort(np.concatenate([rows for _, rows in groups]))
        return Lines(
            encoding=encoding,
            data=aligned[0][0]
            if len(aligned) == 1
            else np.concatenate([data for data, _ in aligned])[arrival],
            acquired=np.repeat([acquired for _, acquired in aligned], counts, axis=0)[arrival],
            heads=[readout.head for readout in readouts],
            was_reversed=np.repeat([backward for backward, _ in groups], counts)[arrival],
            fov_x_mm=fov_x_mm,
        )

    def _forwards(self, backward: bool, first: Readout, data: np.ndarray) -> tuple[np.ndarray, int]:
        """The kept samples in rising kx, and the index of k = 0 among them."""
        count, centre, kept = data.shape[-1], first.head.center_sample, kept_samples(first)
        echo = kept.start + int(np.abs(data[:, :4, kept]).sum(axis=(0, 1)).argmax())
        if centre >= count or (centre == 0 and echo > count // 8):
            if centre:
                raise KsteerError(f"center_sample is {centre} in a readout of {count} samples")
            self.scan.warn("center_sample is not set; taking the middle of each readout")
            centre = (kept.start + kept.stop) // 2
        if not backward:
            self._forward_echo_offset = echo - centre
            return data[..., kept], centre - kept.start
        stored = count - 1 - centre
        if self._reversed_centre is None and stored != centre:
            expected = count - 1 - echo - self._forward_echo_offset
            self._reversed_centre = "flipped" if abs(expected - centre) < abs(expected - stored) else "stored"
            self.scan.note(f"reversed readouts: going by their echo, reversed_centre={self._reversed_centre}")
        flipped_centre = centre if self._reversed_centre == "flipped" else stored
        return data[..., kept][..., ::-1], flipped_centre - (count - kept.stop)

    def _grid(self, encoding: Encoding, span: int, row_count: int) -> tuple[int, int, float]:
        """The widths of the sampled grid and of its part within the recon FOV, and that part's extent."""
        width = encoding.encoded.matrix[2] or span + span % 2
        if not encoding.encoded.matrix[2]:
            self.scan.warn(
                f"header: encodedSpace/matrixSize/x is zero or missing; taking {width} from the readouts"
            )
        recon_width, recon_fov_mm = encoding.recon.matrix[2], encoding.recon.fov_mm[2]
        fov_mm = encoding.encoded.fov_mm[2] or recon_fov_mm * width / min(recon_width or width, width)
        if not (fov_mm and recon_fov_mm):
            # With no sizes in mm, fewer recon pixels can only mean a crop.
            share = min(recon_width / width, 1) or 1
        else:
            share = min(recon_fov_mm / fov_mm, 1)
        if share < 0.95 and abs(span - width * share) <= 2:
            self.scan.note("readout oversampling has already been removed")
            return round(width * share), round(width * share), fov_mm * share
        if span > width + 2:
            factor = round(span / width)
            if factor > 1 and abs(span - factor * width) <= 2:
                self.scan.warn(
                    f"readouts are {factor} times as long as the encoded matrix; taking that as oversampling"
                )
                width, fov_mm, share = factor * width, factor * fov_mm, share / factor
            else:
                width = span + span % 2
        self.scan.limits.check("max_frame_mb", row_count * width * _SAMPLE_BYTES, "a frame's k-space")
        kept_width = max(round(width * share), 1)
        return width, kept_width, fov_mm * kept_width / width

    def _regrid(
        self, backward: bool, first: Readout, data: np.ndarray, encoding: Encoding
    ) -> tuple[np.ndarray, np.ndarray]:
        kept, width = kept_samples(first), image_grid(encoding)[0][1]
        kx = np.asarray(_ramp_positions(first, backward, encoding))[kept]
        key = (kx.tobytes(), width)
        if key not in self._regridding:
            self.scan.limits.check("max_matrix", len(kx), "the length of a ramp-sampled readout")
            self._regridding = dict(list(self._regridding.items())[-7:]) | {key: regridding_matrix(kx, width)}
            self.scan.note("regridded the samples on the EPI ramps")
        grid = (np.arange(width) - width // 2) / width
        return data[..., kept] @ self._regridding[key], (grid > kx.min() - 1 / width) & (
            grid < kx.max() + 1 / width
        )


def _is_reversed(readout: Readout, encoding: Encoding) -> bool:
    if readout.head.flags & flags.REVERSE:
        return True
    trajectory = readout.trajectory
    return (
        encoding.trajectory == "epi" and bool(trajectory.size) and bool(trajectory[0, 0] > trajectory[-1, 0])
    )


def _ramp_positions(readout: Readout, backward: bool, encoding: Encoding) -> np.ndarray | None:
    """kx of each stored sample in cycles per pixel, for EPI readouts whose samples are unevenly spaced."""
    if encoding.trajectory != "epi":
        return None
    if readout.trajectory.size and readout.trajectory[:, 0].any():
        kx = readout.trajectory[:, :1]
        kx = (kx * choose_units(kx, encoding, None)[1][0])[:, 0]
        return -kx if backward and kx[0] < kx[-1] else kx
    timing = encoding.trajectory_parameters
    try:
        up_us, flat_us, down_us = (
            float(timing[name]) for name in ("rampUpTime", "flatTopTime", "rampDownTime")
        )
        dwell_us = float(timing.get("dwellTime") or readout.head.sample_time_us)
        window_us = dwell_us * readout.head.number_of_samples
        delay_us = float(timing.get("acqDelayTime", (up_us + flat_us + down_us - window_us) / 2))
    except (KeyError, ValueError):
        return None
    if (
        window_us <= 0
        or not up_us + down_us
        or (delay_us >= up_us and delay_us + window_us <= up_us + flat_us)
    ):
        return None
    if window_us > 1.1 * (up_us + flat_us + down_us) or min(up_us, flat_us, down_us) < 0:
        raise KsteerError("the EPI timing in the header's trajectoryDescription is shorter than the readouts")
    kx = Trapezoid(up_us, flat_us, down_us, delay_us, dwell_us).sample_positions(
        readout.head.number_of_samples
    )
    return -kx if backward else kx


def _place(data: np.ndarray, centre: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Zero-fill so that sample `centre` lands on the grid's centre."""
    count, start = data.shape[-1], width // 2 - centre
    if count == width and start == 0:
        return data, np.ones(width, bool)
    # A reversed readout overshoots by one sample, which belongs at the opposite edge.
    samples = np.arange(count)
    wraps = count <= width and -1 <= start <= width - count + 1
    samples = samples if wraps else samples[(samples + start >= 0) & (samples + start < width)]
    placed, acquired = np.zeros((*data.shape[:-1], width), np.complex64), np.zeros(width, bool)
    placed[..., (samples + start) % width] = data[..., samples]
    acquired[(samples + start) % width] = True
    return placed, acquired


def _crop_fov(data: np.ndarray, acquired: np.ndarray, kept_width: int) -> tuple[np.ndarray, np.ndarray]:
    width = len(acquired)
    if kept_width == width:
        return data, acquired
    cropped = to_kspace(resize_centred(to_image(data, (-1,)), (kept_width,)), (-1,))
    nearest = np.rint((np.arange(kept_width) - kept_width // 2) * width / kept_width).astype(int) + width // 2
    acquired = acquired[nearest.clip(0, width - 1)]
    cropped[..., ~acquired] = 0
    return cropped, acquired
