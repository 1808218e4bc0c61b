"""Cartesian calibration data, and the maps that follow from it."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.espirit import espirit
from ksteer_gadgets.algorithms.calibration.low_resolution import absorb_phase
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.trajectories.coverage import calibration_shape, fold_count

FEWEST_LINES = 3
"""Coil sensitivities cannot be had from a narrower block."""
AMPLE_LINES = 12
"""Sensitivities improve little with more calibration lines than this."""
SCANT_LINES = 8
"""Maps from a narrower block are worth estimating again from the reconstruction."""

KEPT_SIZE = 36


def calibration_lines(mask: np.ndarray) -> int:
    """The width of the fully sampled centre. An axis that it spans does not limit it."""
    widths = [width for width, size in zip(calibration_shape(mask), mask.shape, strict=True) if width < size]
    return min(widths, default=max(*mask.shape, AMPLE_LINES))


class Calibration:
    """The centre of some zero-filled k-space (coil, *spatial), and the maps that follow from it."""

    def __init__(self, kspace: np.ndarray, mask: np.ndarray | None = None) -> None:
        if mask is None:
            mask = np.expand_dims(kspace.any(axis=(0, -1)), -1) & kspace.any(
                axis=tuple(range(kspace.ndim - 1))
            )
        size = np.minimum(mask.shape, KEPT_SIZE).tolist()
        self.kspace, self.mask = resize_centred(kspace, size).copy(), resize_centred(mask, size).copy()
        self.line_count = calibration_lines(self.mask)

    def maps(self, shape: tuple[int, ...], *, with_phase: bool = True) -> np.ndarray:
        """(set, coil, *shape), carrying the object's smooth phase if there are lines enough to see it."""
        size = np.minimum(shape, self.mask.shape).tolist()
        kspace = resize_centred(self.kspace / (np.abs(self.kspace).max() or np.float32(1)), size)
        maps = espirit(kspace, resize_centred(self.mask, size), shape).maps
        return absorb_phase(maps, kspace) if with_phase and self.line_count >= FEWEST_LINES else maps


def best_calibration(*candidates: Calibration | None) -> Calibration:
    """The first with at least `AMPLE_LINES` calibration lines, or else the widest."""
    return max(filter(None, candidates), key=lambda candidate: min(candidate.line_count, AMPLE_LINES))


def sampling_doubt(mask: np.ndarray, coil_count: int, line_count: int) -> str | None:
    """A warning that aliasing may remain with only `line_count` calibration lines, if that is so."""
    folds = fold_count(mask)
    if folds > coil_count:
        coils = "one coil" if coil_count == 1 else f"{coil_count} coils"
        return f"{coils} cannot unfold regular undersampling by {folds}; aliasing will remain"
    if coil_count > 1 and folds > 1 and line_count < SCANT_LINES:
        return f"only {line_count} calibration lines; some aliasing may remain"
    if line_count < FEWEST_LINES:
        return "no calibration lines around the centre of k-space; aliasing may remain"
    return None
