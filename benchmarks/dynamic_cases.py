"""Series with known changes, on which `lfgp` and `fmri` are judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.planning_cases import noise
from ksteer_gadgets.algorithms.calibration.low_resolution import blurred_images
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest, Pattern, plan_lines
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.messages import Image
from ksteer_sequences.phantoms import band_limited, coil_sensitivities, finer, smooth_phase
from ksteer_sequences.subject import stripe_patch

CENTRAL_LINES = range(25, 39)
CHANGING_ROWS = slice(23, 42)
"""30% of 64."""
COLUMN_PERIOD_PX, COLUMN_AMPLITUDE = 1 / 0.3, 0.03
FMRI_NOISE, FMRI_FRAMES, BLOCK_FRAMES = 0.02, 40, 10


def sharp_changes(*, on_grid: bool = False) -> dict[str, np.ndarray]:
    """Changes of 64 x 64 pixels within `CHANGING_ROWS`, drawn finer and so with ringing beyond those rows.

    `on_grid` draws them in whole pixels instead, which is what local-field extrapolation assumes.
    """
    drawn = (64, 64) if on_grid else finer((64, 64))
    y, x = np.indices(drawn) * 64 / drawn[0]

    def bar(top: int, bottom: int, left: int, right: int) -> np.ndarray:
        return (y >= top) & (y < bottom) & (x >= left) & (x < right)

    def disc(row: int, column: int, radius: float) -> np.ndarray:
        return np.hypot(y - row, x - column) < radius

    changes = {
        "discs": 0.5 * disc(28, 26, 4) + 0.4 * disc(37, 38, 3) + 0.6 * disc(25, 40, 1.6),
        "bars": 0.5 * bar(24, 27, 21, 44) + 0.35 * bar(31, 33, 25, 40) - 0.15 * bar(37, 41, 23, 42),
    }
    return changes if on_grid else {name: band_limited(one, (64, 64)).real for name, one in changes.items()}


def changed_pair(image: np.ndarray, change: np.ndarray, coils: int = 1, noise_std: float = 0.0) -> np.ndarray:
    """k-space (2, coil, y, x) before and after the change, with a smooth phase."""
    weights = coil_sensitivities(coils, image.shape) * smooth_phase(image.shape)
    kspace = to_kspace(np.stack([image, image + change])[:, None] * weights)
    return (kspace + noise(kspace.shape, noise_std, 3)).astype(np.complex64)


def run_series(
    chain: str, frames: Sequence[np.ndarray] | np.ndarray, lines: Sequence[Sequence[int]], **settings: object
) -> list[Image]:
    """Send the given lines of each frame (coil, y, x) through a chain."""
    readouts = (
        readout
        for repetition, (kspace, rows) in enumerate(zip(frames, lines, strict=True))
        for readout in line_readouts(kspace, rows, repetition=repetition)
    )
    return list(run_chain(chain, plain_header(frames[0].shape[1:]), readouts, settings))


@dataclass
class FmriCase:
    frames: np.ndarray
    """k-space (frame, coil, y, x)."""
    lines: list[int]
    columns: np.ndarray
    """What the active state adds, at `amplitude` 1."""


def fmri_case(coil_images: np.ndarray, amplitude: float = COLUMN_AMPLITUDE, seed: int = 0) -> FmriCase:
    """Blocks of rest and activation. The plan, of 15% of the lines, knows only the columns' period."""
    rest, rows = to_kspace(coil_images), coil_images.shape[1]
    blurred = blurred_images(rest)
    is_tissue = root_sum_of_squares(to_image(rest)) > 0.1
    columns = stripe_patch(coil_images.shape[1:], COLUMN_PERIOD_PX, 90, 1.0) * is_tissue
    change = to_kspace(amplitude * columns * blurred / root_sum_of_squares(blurred).clip(1e-12))
    frames = noise((FMRI_FRAMES, *rest.shape), FMRI_NOISE, seed) + rest
    frames[np.arange(FMRI_FRAMES) // BLOCK_FRAMES % 2 == 1] += change
    request = LineRequest.within(rows, round(0.15 * rows), pattern=Pattern(COLUMN_PERIOD_PX))
    lines = plan_lines(LineStatistics.typical(rows, 0), request, coils=len(rest))
    return FmriCase(frames, lines.tolist(), columns)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])
