"""The region of change, and how it is found from the data."""

import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ksteer_gadgets.algorithms.calibration.low_resolution import blurred_images
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.region import Region
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image

_NOISE_DEVIATIONS = 5.0
_FAINTEST_COLUMN = 1e-4
"""Of the strongest column's energy."""
_FAINTEST_BLURRED = 0.03
_LEAST_NOISE_SHARE = 1e-5
_DECISIVE_COST, _LEAST_COST_PER_COLUMN = 5.0, 0.1
"""The gain in log-likelihood, in all and per column, that shows a region to be too small."""
_SEARCH_POINTS = 8
_MARGIN_CELLS = 0.5
"""In units of the resolution that the lines give."""


def line_encoding(lines: np.ndarray, rows: int) -> np.ndarray:
    """(line, y): those rows of the centred, orthonormal DFT."""
    return np.exp(-2j * np.pi * np.outer(lines - rows // 2, np.arange(rows) - rows // 2) / rows) / rows**0.5


def find_region(change: Measurement) -> Region | None:
    """The box that holds a change, from its samples; None if they are all noise."""
    if not change.grid.has_whole_lines:
        blurred = root_sum_of_squares(blurred_images(change.kspace))
        changed = blurred > max(_FAINTEST_BLURRED * blurred.max(), 3 * np.quantile(blurred, 0.25))
        return Region.around(changed) if changed.any() else None

    # Along the readout the change is seen at full resolution.
    profiles, (rows, width) = to_image(change.samples, (-1,)), change.shape
    energy = np.square(np.abs(profiles), dtype=np.float64).mean(axis=(0, 1))
    spread = (9 * profiles[..., 0].size) ** -0.5
    noise_limit = change.noise_std**2 * (1 + _NOISE_DEVIATIONS * spread) ** 3
    columns = np.flatnonzero(energy > noise_limit + _FAINTEST_COLUMN * energy.max())
    if not len(columns):
        return None
    x0, x1 = max(int(columns[0]) - 1, 0), min(int(columns[-1]) + 2, width)
    y0, y1 = _likeliest_rows(_interval_costs(change, columns), rows)
    # A region too small does far more harm than one too large, and faint fringes do not show.
    margin = math.ceil(_MARGIN_CELLS * rows / len(change.grid.lines))
    return Region(max(y0 - margin, 0), min(y1 + margin, rows), x0, x1)


def is_too_short(region: Region, change: Measurement) -> bool:
    """Whether a few more rows would make the change far likelier.

    The lines do not resolve such rows: a fit without them leaves little unexplained, yet rings badly.
    """
    if not change.grid.has_whole_lines:
        return False
    cost, rows = _interval_costs(change, region.columns), change.shape[0]
    wider = min(
        cost(max(region.y0 - above, 0), min(region.y1 + below, rows))
        for above, below in itertools.product((0, 1, math.ceil(rows / len(change.grid.lines))), repeat=2)
    )
    column_count = len(change.samples) * (region.x1 - region.x0)
    return cost(region.y0, region.y1) - wider > max(_DECISIVE_COST / column_count, _LEAST_COST_PER_COLUMN)


def _interval_costs(change: Measurement, columns: np.ndarray | slice) -> Callable[[int, int], float]:
    """The negative log-likelihood per coil and column, if an interval's rows change at random.

    A wider interval spreads its probability thin, and a narrower one can explain the data only as noise.
    """
    lines, rows, profiles = change.grid.lines, change.shape[0], to_image(change.samples, (-1,))[..., columns]
    samples = np.moveaxis(profiles, 1, 0).reshape(len(lines), -1).astype(np.complex128)
    covariance, encoding = samples @ samples.conj().T / samples.shape[1], line_encoding(lines, rows)
    power = np.trace(covariance).real / len(lines)
    noise = max(change.noise_std**2, _LEAST_NOISE_SHARE * power, 1e-30) * np.eye(len(lines))

    @cache
    def cost(start: int, end: int) -> float:
        inside = encoding[:, start:end]
        model = inside @ inside.conj().T * (power * rows / (end - start)) + noise
        return float(np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real)

    return cost


def _likeliest_rows(cost: Callable[[int, int], float], rows: int) -> tuple[int, int]:
    """Search each end in turn, from coarse steps to fine."""
    start, end, step = 0, rows, max(rows // _SEARCH_POINTS, 1)
    starts, ends = range(0, rows, step), range(rows, 0, -step)
    while step:
        start = min((value for value in starts if 0 <= value < end), key=lambda value: cost(value, end))
        end = min((value for value in ends if start < value <= rows), key=lambda value: cost(start, value))
        step //= 2
        starts, ends = (range(edge - 2 * step, edge + 2 * step + 1, step or 1) for edge in (start, end))
    return start, end
