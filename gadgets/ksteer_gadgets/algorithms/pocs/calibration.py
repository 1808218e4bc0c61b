"""What a sampling pattern allows, and the maps that follow from calibration data."""

import numpy as np

from ksteer_gadgets.algorithms.espirit import calibration_shape, espirit
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.scan_statistics import absorb_phase

FEWEST_LINES = 3
"""Coil sensitivities cannot be had from a narrower block."""
AMPLE_LINES = 12
"""A wider block improves them little."""

SCANT_LINES = 8
"""Maps from a narrower block are worth estimating again from the reconstruction."""

_KEPT_SIZE = 36
_FEWEST_REGULAR_GAPS = 4
_REGULAR_SHARE = 0.75


def calibration_lines(mask: np.ndarray) -> int:
    """The width of the fully sampled centre. An axis that it spans does not limit it."""
    widths = [width for width, size in zip(calibration_shape(mask), mask.shape, strict=True) if width < size]
    return min(widths, default=max(*mask.shape, AMPLE_LINES))


def fold_count(mask: np.ndarray) -> int:
    """R, if every R-th line is what was acquired outside the centre; otherwise 1."""
    gaps = np.diff(np.flatnonzero(mask.any(axis=1)))
    # The longest run of adjacent lines is the centre.
    breaks = np.flatnonzero(np.concatenate([[True], gaps > 1, [True]]))
    longest = np.diff(breaks).argmax()
    gaps = np.delete(gaps, slice(breaks[longest], breaks[longest + 1] - 1))
    if len(gaps) < _FEWEST_REGULAR_GAPS:
        return 1
    usual = int(np.bincount(gaps).argmax())
    return usual if np.mean(gaps == usual) >= _REGULAR_SHARE else 1


class Calibration:
    """The centre of some zero-filled k-space (coil, y, x), and the maps that follow from it."""

    def __init__(self, kspace: np.ndarray, mask: np.ndarray | None = None) -> None:
        if mask is None:
            mask = np.outer(kspace.any(axis=(0, 2)), kspace.any(axis=(0, 1)))
        size = np.minimum(mask.shape, _KEPT_SIZE).tolist()
        self.kspace, self.mask = resize_centred(kspace, size).copy(), resize_centred(mask, size).copy()
        self.line_count = calibration_lines(self.mask)

    def merged_with(self, newer: "Calibration") -> "Calibration":
        return Calibration(np.where(newer.mask, newer.kspace, self.kspace), self.mask | newer.mask)

    def maps(self, shape: tuple[int, ...]) -> np.ndarray:
        """(set, coil, y, x), carrying the object's smooth phase if there are lines enough to see it."""
        kspace = resize_centred(self.kspace / (np.abs(self.kspace).max() or np.float32(1)), shape)
        maps = espirit(kspace, resize_centred(self.mask, shape)).maps
        return absorb_phase(maps, kspace) if self.line_count >= FEWEST_LINES else maps


def best_calibration(*candidates: Calibration | None) -> Calibration:
    """The first that is ample, or else the widest."""
    return max(filter(None, candidates), key=lambda candidate: min(candidate.line_count, AMPLE_LINES))


def sampling_doubt(mask: np.ndarray, coil_count: int, line_count: int) -> str | None:
    """Why aliasing may remain, given calibration data `line_count` lines wide."""
    folds = fold_count(mask)
    if folds > coil_count:
        coils = "one coil" if coil_count == 1 else f"{coil_count} coils"
        return f"{coils} cannot unfold regular undersampling by {folds}; aliasing will remain"
    if coil_count > 1 and folds > 1 and line_count < SCANT_LINES:
        return f"only {line_count} calibration lines; some aliasing may remain"
    if line_count < FEWEST_LINES:
        return "no calibration lines around the centre of k-space; aliasing may remain"
    return None
