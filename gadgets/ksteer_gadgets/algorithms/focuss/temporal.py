"""FOCUSS on a whole series: on its temporal spectrum, as in k-t FOCUSS, or on its principal components."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.descent import Descent
from ksteer_gadgets.algorithms.focuss import continuation
from ksteer_gadgets.algorithms.focuss.options import FocussOptions
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.measurement import Measurement
from ksteer_gadgets.algorithms.parallel import run_parallel, split
from ksteer_gadgets.algorithms.reweighted_shrinkage import shrink_details
from ksteer_gadgets.algorithms.series_encoding import Series
from ksteer_gadgets.algorithms.stopping import Outcome, run_steps

_TOLERANCE = 2e-3
# The threshold's decay per step, by the share of the central quarter of k-space that a frame samples.
_CENTRE_SHARES, _DECAYS = (0.55, 0.72), (0.9, 0.8)
_FIRST_THRESHOLD = 0.06
# Most components of a series hold nothing but noise, which calls for a higher threshold than one image.
_NOISE_FACTOR = 1.3
_STEPS_PER_BASIS = 4
_PIXELS_WORTH_A_THREAD = 40_000


def reconstruct_together(
    frames: Sequence[Measurement],
    options: FocussOptions,
    *,
    noise_std: float | None = None,
    deadline_s: float | None = None,
) -> Outcome:
    """All frames' images (frame, y, x) at once."""
    series = Series.prepare(frames, noise_std)
    limit = options.iterations or continuation.MOST_ITERATIONS
    outcome = run_steps(temporal_steps(series, options), series.encoding.target, limit, deadline_s)
    return replace(outcome, image=series.restore(outcome.image))


def temporal_steps(series: Series, options: FocussOptions, *, low_rank: bool = False) -> Iterator[np.ndarray]:
    """Successive series, reweighted on the spatial wavelets of each temporal frequency.

    With `low_rank`, the estimate's own principal components over time take the frequencies' place.
    """
    target = series.encoding.target
    descent = Descent(series.encoding.normal, target, np.zeros_like(target))
    basis = np.fft.fft(np.eye(len(target), dtype=np.complex64), norm="ortho")

    def shrink(images: np.ndarray, threshold: float) -> np.ndarray:
        nonlocal basis
        if low_rank and descent.count % _STEPS_PER_BASIS == 0:
            pixels = np.ascontiguousarray(images[:, ::2, ::2]).reshape(len(images), -1)
            basis = np.linalg.eigh(pixels @ pixels.conj().T)[1].conj().T
        components = shrink_details(_mix(basis, images), threshold, options.exponent or continuation.EXPONENT)
        return _mix(basis.conj().T, components)

    # What all frames share gathers in one component, which is that much brighter.
    first = _FIRST_THRESHOLD * series.level * len(target) ** 0.5
    last = options.strength * continuation.final_threshold(series.level, _NOISE_FACTOR * series.noise_std)
    return continuation.settle(
        descent, shrink, first, last, continuation.Pace(threshold_decay(series), _TOLERANCE)
    )


def threshold_decay(series: Series) -> float:
    """Gaps near the centre alias strongly, and fill in only while the threshold is still high."""
    masks = [frame.mask for frame in series.encoding.frames if frame.mask is not None]
    if not masks:
        return _DECAYS[-1]
    centre = resize_centred(np.array(masks), [max(size // 4, 1) for size in masks[0].shape])
    return float(np.interp(centre.mean(), _CENTRE_SHARES, _DECAYS))


def _mix(basis: np.ndarray, images: np.ndarray) -> np.ndarray:
    results = np.empty_like(images)
    sources, targets = images.reshape(len(images), -1), results.reshape(len(images), -1)
    parts = split(sources.shape[1]) if images.size >= _PIXELS_WORTH_A_THREAD else [slice(None)]
    run_parallel(lambda part: np.matmul(basis, sources[:, part], out=targets[:, part]), parts)
    return results
