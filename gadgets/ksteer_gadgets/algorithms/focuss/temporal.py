"""FOCUSS on a series' temporal spectrum, as in k-t FOCUSS (Jung, Ye and Kim, PMB 52:3201)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.descent import Descent
from ksteer_gadgets.algorithms.focuss import continuation
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.reweighted_shrinkage import shrink_details
from ksteer_gadgets.algorithms.series_encoding import SeriesEncoding
from ksteer_gadgets.algorithms.stopping import Outcome, run_steps

_TOLERANCE = 1e-3


def reconstruct_together(
    frames: Sequence[Measurement],
    options: FocussOptions,
    *,
    noise_std: float | None = None,
    deadline_s: float | None = None,
) -> Outcome:
    """All frames' images (frame, y, x) at once."""
    series = SeriesEncoding(frames, noise_std)
    limit = options.iterations or continuation.MOST_ITERATIONS
    outcome = run_steps(temporal_steps(series, options), series.target, limit, deadline_s)
    return replace(outcome, image=series.restore(outcome.image))


def temporal_steps(series: SeriesEncoding, options: FocussOptions) -> Iterator[np.ndarray]:
    """Successive series (frame, y, x), reweighted on the spatial wavelets of each temporal frequency."""
    basis = np.fft.fft(np.eye(len(series.target), dtype=np.complex64), norm="ortho")

    def shrink(images: np.ndarray, threshold: float) -> np.ndarray:
        spectrum = shrink_details(
            np.tensordot(basis, images, 1), threshold, options.exponent or continuation.EXPONENT
        )
        return np.tensordot(basis.conj().T, spectrum, 1)

    descent = Descent(series.normal, series.target, np.zeros_like(series.target))
    threshold = options.strength * continuation.final_threshold(1, series.noise_std)
    return continuation.settle(descent, shrink, continuation.COLD_THRESHOLD, threshold, _TOLERANCE)
