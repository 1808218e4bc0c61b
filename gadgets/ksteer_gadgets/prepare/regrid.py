"""Resamples readouts that were taken on gradient ramps."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.epi import demodulation_lag, regridding_matrix, spread
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.orientation import offset_mm
from ksteer_gadgets.layout.placeholder import GRADIENTS, PLACED_BY
from ksteer_gadgets.layout.samples import kept_samples
from ksteer_gadgets.layout.units import image_grid
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout

_CACHE_BYTES = 64 * MEGABYTE
_HARMLESS_CYCLES = 0.01
_CLEARLY_SHARPER = 0.995
"""The ratio of `spread` below which an image counts as sharper. A tenth of a cycle changes it this much."""


class RampGroup(NamedTuple):
    first: Readout
    data: np.ndarray
    """(readout, coil, sample)."""
    kx: np.ndarray
    """Of each sample, in cycles per pixel."""


class Regridder:
    """Also removes the phase that an off-centre field of view leaves on the ramps.

    The receiver shifts the image with a constant frequency, which is exact only on the flat top.
    """

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._matrices: dict[tuple[bytes, int], np.ndarray] = {}
        self._lag_sign: int | None = None

    def regrid(
        self, groups: list[RampGroup], encoding: Encoding, shift_mm: float
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
        """Each group's lines and what they acquired, and their field of view.

        `shift_mm` is a shift that the receiver has left undone.
        """
        (_, width), (_, fov_mm) = image_grid(encoding)
        pixel_mm = fov_mm / width
        groups = [
            RampGroup(first, data[..., kept_samples(first)], kx[kept_samples(first)])
            for first, data, kx in groups
        ]
        if shift_mm:
            cycles = [group.kx * shift_mm / pixel_mm for group in groups]
        else:
            offset_px = offset_mm(groups[0].first.head)[2] / pixel_mm
            cycles = [offset_px * demodulation_lag(group.kx) for group in groups]
            if max(np.abs(lag).max() for lag in cycles) > _HARMLESS_CYCLES:
                sign = self._choose_sign(groups, cycles, width, encoding)
                cycles = [sign * lag for lag in cycles]
        grid = (np.arange(width) - width // 2) / width
        return [
            (
                self._resampled(group, lag, width),
                (grid > group.kx.min() - 1 / width) & (grid < group.kx.max() + 1 / width),
            )
            for group, lag in zip(groups, cycles, strict=True)
        ], fov_mm

    def _choose_sign(
        self, groups: list[RampGroup], cycles: list[np.ndarray], width: int, encoding: Encoding
    ) -> int:
        """Siemens' convention, unless another clearly sharpens the image: some writers correct it."""
        if self._lag_sign is None:
            usual = -1 if encoding.trajectory_parameters.get(PLACED_BY) == GRADIENTS else 1
            spreads = {
                sign: spread(
                    np.concatenate(
                        [self._resampled(g, sign * lag, width) for g, lag in zip(groups, cycles, strict=True)]
                    )
                )
                for sign in (usual, 0, -usual)
            }
            best = min(spreads, key=spreads.__getitem__)
            self._lag_sign = best if spreads[best] < _CLEARLY_SHARPER * spreads[usual] else usual
            outcome = "the phase of an off-centre field of view is " + (
                "removed from the ramps" if self._lag_sign else "left"
            )
            reason = (
                "the readouts' position gives it" if self._lag_sign == usual else "the image is sharper so"
            )
            self._scan.conclude("Samples", outcome, reason, self._scan.note)
        return self._lag_sign

    def _resampled(self, group: RampGroup, cycles: np.ndarray, width: int) -> np.ndarray:
        key = (group.kx.tobytes(), width)
        if key not in self._matrices:
            self._scan.limits.check("max_matrix", len(group.kx), "the length of a ramp-sampled readout")
            if sum(matrix.nbytes for matrix in self._matrices.values()) > _CACHE_BYTES:
                self._matrices.clear()
            self._matrices[key] = regridding_matrix(group.kx, width)
        return group.data @ (np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None] * self._matrices[key])
