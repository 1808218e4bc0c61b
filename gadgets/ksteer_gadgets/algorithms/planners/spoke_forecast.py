"""The error that a radial scan has now, and would have with more spokes, known without the truth.

New spokes are first predicted from the image so far. What the prediction missed is spread over k-space
with the energy that it stands for, and added to the coil images. The change of their magnitude is that
image's error, and a power law through the last few carries it forward.
"""

from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ksteer_gadgets.algorithms.calibration.density import spacing_cells
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.planners.forecast import squared_change
from ksteer_gadgets.algorithms.planners.placement import GOLDEN_FRACTION

_USUAL_SLOPE = -0.8
"""Of log error over log spokes, on real slices."""
_SLOPE_PRIOR = 0.05
"""Counts as much as trials with this variance of log spokes."""
_MEMORY = 0.6
GAIN = 1.0
"""Streaks spread into the air, where a magnitude shows less of them than of the true error in the object."""


def full_spoke_count(matrix: int) -> int:
    return round(np.pi / 2 * matrix)


@dataclass(frozen=True)
class SpokeForecast:
    """error = level · spokes ^ slope."""

    level: float = np.inf
    slope: float = _USUAL_SLOPE

    def error(self, angles_rad: Sequence[float]) -> float:
        return float(self.level * max(len(angles_rad), 1) ** self.slope)

    def choose(self, angles_rad: Sequence[float], count: int, part: int) -> list[float]:
        """Each splits the widest gap in the golden ratio, so that any number of them is nearly even."""
        taken, chosen = sorted(angle % np.pi for angle in angles_rad), list[float]()
        for _ in range(count):
            gaps = np.diff([*taken, taken[0] + np.pi]) if taken else np.zeros(1)
            widest = int(gaps.round(4).argmax())
            chosen.append(round(float((taken or [0])[widest] + GOLDEN_FRACTION * gaps[widest]) % np.pi, 6))
            insort(taken, chosen[-1])
        return chosen


@dataclass
class SpokeTrials:
    """One frame's record of the errors of its reconstructions."""

    _trials: list[tuple[int, float]] = field(default_factory=list)
    _estimate: tuple[np.ndarray, np.ndarray] | None = None

    def remember(self, coil_images: np.ndarray, trajectory: np.ndarray) -> None:
        """The newest reconstruction, on a grid that may exceed the image, and the spokes that it used."""
        self._estimate = coil_images, trajectory

    def forecast(
        self, samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...], noise_std: float
    ) -> SpokeForecast:
        """Spokes (coil, spoke, sample) that the newest reconstruction did not use are its trial."""
        if self._estimate is not None:
            coil_images, used = self._estimate
            known = {path.tobytes() for path in used}
            is_new = np.array([path.tobytes() not in known for path in trajectory])
            if is_new.any():
                self._trials.append(
                    (len(used), _error(coil_images, samples[:, is_new], trajectory[is_new], shape, noise_std))
                )
        if not self._trials:
            return SpokeForecast()
        counts, errors = np.log(np.maximum(self._trials, 1e-9)).T
        weights = _MEMORY ** np.arange(len(counts))[::-1]
        count, error = (np.average(values, weights=weights) for values in (counts, errors))
        spread = weights @ (counts - count) ** 2
        slope = (weights @ ((counts - count) * (errors - error)) + _SLOPE_PRIOR * _USUAL_SLOPE) / (
            spread + _SLOPE_PRIOR
        )
        slope = min(float(slope), -0.1)
        return SpokeForecast(float(np.exp(error - slope * count)), slope)


def _error(
    coil_images: np.ndarray,
    samples: np.ndarray,
    trajectory: np.ndarray,
    shape: tuple[int, ...],
    noise_std: float,
) -> float:
    grid = coil_images.shape[1:]
    gain = np.sqrt(np.prod(grid) / np.prod(shape))
    missed = samples - gain * Nufft(trajectory, grid, COARSE_TOLERANCE).forward(coil_images)
    step_cells = spacing_cells(trajectory, shape)
    radii_cells = np.linalg.norm(trajectory * np.array(shape[::-1]), axis=-1)
    # The k-space cells that each sample stands for: among these spokes, and in a fully sampled scan.
    areas, full_areas = (
        np.pi * radii_cells * step_cells / count for count in (len(trajectory), full_spoke_count(max(shape)))
    )
    energy = float((areas * np.square(np.abs(missed), dtype=float)).sum())
    # A full scan averages part of its noise away, so that part is no error.
    energy -= len(samples) * noise_std**2 * float((areas * (1 - full_areas.clip(0, 1))).sum())
    change = Nufft(trajectory, shape, COARSE_TOLERANCE).adjoint(
        (missed * np.sqrt(areas)).astype(np.complex64)
    )
    change *= np.sqrt(max(energy, 0) / (np.square(np.abs(change), dtype=float).sum() or 1))
    images = resize_centred(coil_images, shape)
    return GAIN * squared_change(root_sum_of_squares(images), root_sum_of_squares(images + change)) ** 0.5
