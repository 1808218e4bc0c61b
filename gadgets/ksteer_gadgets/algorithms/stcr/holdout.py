"""Deciding from held-out samples whether reordering helps."""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.parallel import one_blas_thread, run_parallel
from ksteer_gadgets.algorithms.series_encoding import Series, SeriesEncoding
from ksteer_gadgets.algorithms.stcr.options import StcrOptions
from ksteer_gadgets.algorithms.stcr.solver import Solver

_HELD_SHARE = 1 / 10
_CENTRE_SHARE = 1 / 16
_MOST_FRAMES = 12
_STRIPS = 3
_FEWEST_STRIP_COLUMNS = 4
_COLUMN_SHARE = 1 / 4


def held_out_ratio(
    series: Series, options: StcrOptions, source: str, training: np.ndarray | None, deadline_s: float | None
) -> float | None:
    """How far off reordering predicts samples that it has not seen, over plain TV's figure.

    None if there are too few samples to hold any out.
    """
    encoding = series.encoding
    run, columns = slice(0, _MOST_FRAMES), _trial_columns(encoding)
    halves = [_divide(_crop(frame, columns)) for frame in encoding.frames[run]]
    if not all(halves):
        return None
    maps = None if encoding.maps is None else np.ascontiguousarray(encoding.maps[..., columns])
    phases = None if encoding.phases is None else encoding.phases[run, :, columns]
    kept, held = (SeriesEncoding(frames, maps, phases) for frames in zip(*halves, strict=True))
    training = None if training is None else training[run, :, columns]

    def misfits(orders: str) -> np.ndarray:
        solver = Solver(replace(series, encoding=kept), options, deadline_s)
        return held.misfits(solver.solve(orders, training).image)

    with one_blas_thread():
        reordered, plain = run_parallel(misfits, (source, "none"))
    # Frames count alike, since a few lines of one bright frame would make a poor witness.
    judged = (plain > 0) & (reordered > 0)
    return float(np.exp(np.log(reordered[judged] / plain[judged]).mean())) if judged.any() else None


def _has_whole_lines(frame: Measurement) -> bool:
    return frame.mask is not None and bool((frame.mask == frame.mask[:, :1]).all())


def _trial_columns(encoding: SeriesEncoding) -> np.ndarray:
    """Whole lines leave the columns independent, so a few strips across the object can stand for all."""
    width = encoding.target.shape[2]
    strip_width = max(_FEWEST_STRIP_COLUMNS, round(_COLUMN_SHARE * width / _STRIPS))
    if 2 * _STRIPS * strip_width > width or not all(map(_has_whole_lines, encoding.frames)):
        return np.arange(width)
    signal = np.cumsum(np.square(np.abs(encoding.target[:_MOST_FRAMES])).sum(axis=(0, 1)))
    centres = np.searchsorted(signal, signal[-1] * (np.arange(_STRIPS) + 0.5) / _STRIPS)
    starts = (centres - strip_width // 2).clip(0, width - strip_width)
    return np.unique(starts[:, None] + np.arange(strip_width))


def _crop(frame: Measurement, columns: np.ndarray) -> Measurement:
    if frame.mask is None or len(columns) == frame.shape[1]:
        return frame
    lines = frame.samples.reshape(len(frame.samples), -1, frame.shape[1])
    mask = frame.mask[:, columns]
    kspace = np.zeros((len(lines), *mask.shape), np.complex64)
    kspace[:, mask[:, 0]] = to_kspace(to_image(lines, (-1,))[..., columns], (-1,))
    return Measurement.on_grid(kspace, mask)


def _divide(frame: Measurement) -> tuple[Measurement, ...]:
    """The samples to keep and those to hold out, or nothing. Equal patterns are divided alike."""
    if frame.mask is None:
        held = _choose(np.ones(len(frame.trajectory), bool))
        if not held.any():
            return ()
        return tuple(
            Measurement(frame.samples[:, part], frame.trajectory[part], frame.shape) for part in (~held, held)
        )
    height = frame.shape[0]
    outer = frame.mask & (np.abs(np.arange(height) - height // 2) > _CENTRE_SHARE * height)[:, None]
    held = _choose(outer[:, :1] if _has_whole_lines(frame) else outer) & frame.mask
    if not held.any():
        return ()
    return tuple(Measurement.on_grid(frame.kspace, part) for part in (frame.mask & ~held, held))


def _choose(candidates: np.ndarray) -> np.ndarray:
    places, chosen = np.flatnonzero(candidates), np.zeros_like(candidates)
    if len(places) >= 4:
        count = max(1, round(_HELD_SHARE * len(places)))
        chosen.flat[np.random.default_rng(places).choice(places, count, replace=False)] = True
    return chosen
