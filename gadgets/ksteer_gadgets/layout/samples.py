"""Where the samples of a Cartesian readout lie along kx."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.epi import Trapezoid
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.echo import echo_sample
from ksteer_gadgets.layout.steps import fitting_size
from ksteer_gadgets.layout.units import choose_units
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout

_EVEN_SPACING = 0.02
"""Samples whose spacing varies by more than this share are regridded."""


def kept_samples(readout: Readout) -> slice:
    """The stored samples that are not marked for discarding."""
    head = readout.head
    kept = slice(head.discard_pre, head.number_of_samples - head.discard_post)
    if kept.start >= kept.stop:
        raise KsteerError(
            f"discard_pre and discard_post leave none of a readout's {head.number_of_samples} samples"
        )
    return kept


def reversals(readouts: list[Readout], encoding: Encoding) -> list[bool]:
    """By the flags, or by the trajectory of an echo train whatever its label."""
    falling = [bool(r.trajectory.size and r.trajectory[0, 0] > r.trajectory[-1, 0]) for r in readouts]
    is_train = encoding.trajectory == "epi" or not all(falling)
    return [
        bool(readout.head.flags & flags.REVERSE) or (is_train and falls)
        for readout, falls in zip(readouts, falling, strict=True)
    ]


def ramp_positions(readout: Readout, backward: bool, encoding: Encoding, scan: Scan) -> np.ndarray | None:
    """kx of each stored sample in cycles per pixel, if a trajectory or ramp times call for regridding."""
    if readout.trajectory.size and readout.trajectory[:, 0].any():
        kx = readout.trajectory[:, :1]
        steps = np.diff(kx[kept_samples(readout), 0])
        if encoding.trajectory != "epi" and not (
            len(steps) and np.ptp(steps) > _EVEN_SPACING * abs(steps.mean())
        ):
            return None
        kx = (kx * choose_units(kx, encoding)[1][0])[:, 0]
        scan.conclude(
            "Samples", "regridded the samples on the EPI ramps", "they carry a trajectory", scan.note
        )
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
    is_flat = delay_us >= up_us and delay_us + window_us <= up_us + flat_us
    # A gadget ahead of ksteer that regrids, or removes oversampling, leaves the header as it was.
    is_resampled = readout.head.number_of_samples < 0.75 * float(timing.get("numSamples") or 0)
    if window_us <= 0 or not up_us + down_us or is_flat or is_resampled:
        return None
    if window_us > 1.1 * (up_us + flat_us + down_us) or min(up_us, flat_us, down_us) < 0:
        raise KsteerError("the EPI timing in the header's trajectoryDescription is shorter than the readouts")
    scan.conclude(
        "Samples", "regridded the samples on the EPI ramps", "the header gives ramp times", scan.note
    )
    gradient = Trapezoid(up_us, flat_us, down_us, delay_us, dwell_us, timing.get("rampShape") == "sinusoidal")
    kx = gradient.sample_positions(readout.head.number_of_samples)
    return -kx if backward else kx


class ReadoutCentres:
    """Finds k = 0 in evenly sampled readouts. What the echo decides holds for the whole scan."""

    def __init__(self, scan: Scan, centre_sample: int | None, reversed_centre: str | None) -> None:
        self._scan, self._given, self._reversed_centre = scan, centre_sample, reversed_centre
        self._forward_echo_offset = 0
        self._by_echo: dict[tuple[int, int, bool], int | None] = {}

    def forwards(
        self, backward: bool, first: Readout, data: np.ndarray, encoding: Encoding, is_imaging: bool
    ) -> tuple[np.ndarray, int]:
        """The kept samples of (readout, coil, sample) in rising kx, and the index of k = 0 among them."""
        count, kept = data.shape[-1], _without_padding(data, kept_samples(first))
        centre = self._given if self._given is not None and is_imaging else first.head.center_sample
        echo = kept.start + echo_sample(data[..., kept])
        if centre >= count:
            raise KsteerError(f"center_sample is {centre} in a readout of {count} samples")
        if self._given is None and centre == 0 and echo > count // 8:
            self._scan.conclude(
                "Samples", "taking the middle of each readout", "center_sample is not set", self._scan.warn
            )
            centre = (kept.start + kept.stop) // 2
        if (
            self._given is None
            and is_imaging
            and (found := self._partial_echo(backward, count, centre, echo, encoding))
        ):
            return data[..., kept][
                ..., :: -1 if backward else 1
            ], kept.stop - 1 - found if backward else found - kept.start
        if not backward:
            self._forward_echo_offset = echo - centre
            return data[..., kept], centre - kept.start
        stored = count - 1 - centre
        if self._reversed_centre is None and stored != centre:
            expected = count - 1 - echo - self._forward_echo_offset
            self._reversed_centre = "flipped" if abs(expected - centre) < abs(expected - stored) else "stored"
            outcome = f"reversed_centre={self._reversed_centre}"
            self._scan.conclude(
                "Samples", outcome, "the reversed readouts have their echo there", self._scan.note
            )
        flipped_centre = centre if self._reversed_centre == "flipped" else stored
        return data[..., kept][..., ::-1], flipped_centre - (count - kept.stop)

    def _partial_echo(
        self, backward: bool, count: int, centre: int, echo: int, encoding: Encoding
    ) -> int | None:
        """The stored sample of k = 0 in an asymmetric echo whose header wrongly gives the middle sample."""
        key, width = (count, centre, backward), encoding.encoded.matrix[2]
        if key not in self._by_echo:
            is_partial = (
                centre == count // 2
                and width // 2 + 2 < count < width
                and abs(echo - centre) >= max(4, count // 16)
            )
            self._by_echo[key] = None
            if is_partial and abs(fitting_size(0, count - 1, echo) - width) <= 4:
                self._by_echo[key] = count - width // 2 if echo < centre else width // 2 - backward
                reason = "the echo is there, and the readout then ends at the edge of k-space"
                self._scan.conclude(
                    "Samples", f"sample {self._by_echo[key]} is the centre", reason, self._scan.note
                )
        return self._by_echo[key]


def _without_padding(data: np.ndarray, kept: slice) -> slice:
    """Samples at either end that are zero in every readout were never acquired."""
    if data[:, 0, kept.start].any() and data[:, 0, kept.stop - 1].any():
        return kept
    filled = kept.start + np.flatnonzero(data[..., kept].any(axis=(0, 1)))
    return slice(int(filled[0]), int(filled[-1]) + 1) if len(filled) > 1 else kept


class ReadoutGrid(NamedTuple):
    width: int
    """Of the sampled grid."""
    kept_width: int
    """Of its part within the recon field of view."""
    fov_mm: float
    """Of that part."""


def readout_grid(encoding: Encoding, span: int, scan: Scan) -> ReadoutGrid:
    """For readouts that need `span` samples about their centre."""
    width = encoding.encoded.matrix[2] or span + span % 2
    if not encoding.encoded.matrix[2]:
        reason = "the header's encodedSpace/matrixSize/x is zero or missing"
        scan.conclude("Samples", f"taking {width} from the readouts", reason, scan.warn)
    recon_width, recon_fov_mm = encoding.recon.matrix[2], encoding.recon.fov_mm[2]
    fov_mm = encoding.encoded.fov_mm[2] or recon_fov_mm * width / min(recon_width or width, width)
    # With no sizes in mm, fewer recon pixels can only mean a crop.
    share = min(recon_fov_mm / fov_mm, 1) if fov_mm and recon_fov_mm else min(recon_width / width, 1) or 1
    if share < 0.95 and abs(span - width * share) <= 2:
        reason = "the readouts are as long as the image is wide"
        scan.conclude("Samples", "readout oversampling has already been removed", reason, scan.note)
        return ReadoutGrid(round(width * share), round(width * share), fov_mm * share)
    if span > width + 2:
        factor = round(span / width)
        if factor > 1 and abs(span - factor * width) <= 2:
            reason = f"they are {factor} times as long as the encoded matrix"
            scan.conclude("Samples", "taking the readouts to have oversampling", reason, scan.warn)
            width, fov_mm, share = factor * width, factor * fov_mm, share / factor
        else:
            width = span + span % 2
    kept_width = max(round(width * share), 1)
    scan.conclude(
        "Samples", f"a grid of {width}, of which {kept_width} are kept", "the two fields of view say so"
    )
    return ReadoutGrid(width, kept_width, fov_mm * kept_width / width)
