"""Deciding from held-out samples whether reordering helps."""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.series import PreparedSeries, Series
from ksteer_gadgets.algorithms.compute.threads import one_blas_thread, run_parallel
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.solver import Solver

_HELD_SHARE = 1 / 10
_CENTRE_SHARE = 1 / 16
_MOST_FRAMES = 12
_STRIPS = 3
_FEWEST_STRIP_COLUMNS = 4
_COLUMN_SHARE = 1 / 4


def held_out_ratio(
    prepared: PreparedSeries,
    options: StcrOptions,
    source: str,
    training: np.ndarray | None,
    deadline_s: float | None,
) -> float | None:
    """The error of reordered TV on held-out samples, over that of plain TV.

    None if there are too few samples to hold any out.
    """
    series, operator = prepared.series, prepared.series.operator
    run, columns = slice(0, _MOST_FRAMES), _trial_columns(series)
    halves = [_divide(_crop(frame, columns)) for frame in series.frames[run]]
    if not all(halves):
        return None
    coils = Coils(operator.coils.maps[..., columns])
    phases = None if operator.phases is None else operator.phases[run, ..., columns].copy()
    kept, held = (Series(frames, coils, phases) for frames in zip(*halves, strict=True))
    training = None if training is None else training[run, ..., columns]

    def misfits(orders: str) -> np.ndarray:
        solver = Solver(replace(prepared, series=kept), options, deadline_s)
        return held.misfits(solver.solve(orders, training).image)

    with one_blas_thread():
        reordered, plain = run_parallel(misfits, (source, "none"))
    # Frames count alike, so that one bright frame cannot decide the test.
    judged = (plain > 0) & (reordered > 0)
    return float(np.exp(np.log(reordered[judged] / plain[judged]).mean())) if judged.any() else None


def _has_whole_lines(frame: Measurement) -> bool:
    return frame.fourier.on_grid and frame.grid.has_whole_lines


def _trial_columns(series: Series) -> np.ndarray:
    """Whole lines leave the columns independent, so a few strips across the object can stand for all."""
    width = series.target.shape[-1]
    strip_width = max(_FEWEST_STRIP_COLUMNS, round(_COLUMN_SHARE * width / _STRIPS))
    if 2 * _STRIPS * strip_width > width or not all(map(_has_whole_lines, series.frames)):
        return np.arange(width)
    signal = np.cumsum(np.square(np.abs(series.target[:_MOST_FRAMES])).reshape(-1, width).sum(axis=0))
    centres = np.searchsorted(signal, signal[-1] * (np.arange(_STRIPS) + 0.5) / _STRIPS)
    starts = (centres - strip_width // 2).clip(0, width - strip_width)
    return np.unique(starts[:, None] + np.arange(strip_width))


def _crop(frame: Measurement, columns: np.ndarray) -> Measurement:
    if len(columns) == frame.shape[-1]:
        return frame
    samples = to_kspace(to_image(frame.samples, (-1,))[..., columns], (-1,))
    return Measurement(samples, Cartesian(frame.grid.mask[..., columns]))


def _divide(frame: Measurement) -> tuple[Measurement, ...]:
    """The samples to keep and those to hold out, or nothing. Equal patterns are divided alike."""
    if not frame.fourier.on_grid:
        trajectory, held = frame.fourier.sampling, _choose(np.ones(frame.samples.shape[1], bool))
        parts = (~held, held) if held.any() else ()
        return tuple(
            Measurement.along(frame.samples[:, part], trajectory[part], frame.shape) for part in parts
        )
    mask, height = frame.fourier.sampling, frame.shape[-2]
    outer = mask & (np.abs(np.arange(height) - height // 2) > _CENTRE_SHARE * height)[:, None]
    held = _choose(outer[..., :1] if _has_whole_lines(frame) else outer) & mask
    return (
        tuple(Measurement.on_grid(frame.kspace, part) for part in (mask & ~held, held)) if held.any() else ()
    )


def _choose(candidates: np.ndarray) -> np.ndarray:
    places, chosen = np.flatnonzero(candidates), np.zeros_like(candidates)
    if len(places) >= 4:
        count = max(1, round(_HELD_SHARE * len(places)))
        chosen.flat[np.random.default_rng(places).choice(places, count, replace=False)] = True
    return chosen
