"""Spikes, navigators that disagree, and the largest set of shots that agree."""

import numpy as np

_SPIKE_RATIO = 30
"""A spike's power over its neighbours'. The signal of an object in the field of view reaches 11 at most."""
_SPIKE_WINDOW = 8
_NAVIGATOR_RATIO = 2.5
"""Navigators agree if their squared distance is within this many times that from noise."""
_NAVIGATOR_DRIFT = 0.01
"""A navigator may change by this share of itself with no motion."""
_SAME_POSE_PX = 0.5


def spiked_samples(data: np.ndarray) -> np.ndarray:
    """bool (readout, sample) of (readout, coil, sample): one or two samples far above all around them."""
    power = np.square(np.abs(data), dtype=float).sum(axis=1)
    padded, count = np.pad(power, ((0, 0), (_SPIKE_WINDOW,) * 2), "wrap"), power.shape[1]

    def beside(offset: int) -> np.ndarray:
        return padded[:, _SPIKE_WINDOW + offset :][:, :count]

    around = sum(beside(offset) + beside(-offset) for offset in range(3, _SPIKE_WINDOW + 1)) / (
        2 * _SPIKE_WINDOW - 4
    )
    alone = np.maximum(beside(-1), beside(1))
    paired = np.minimum(np.maximum(beside(-1), beside(2)), np.maximum(beside(-2), beside(1)))
    spiked = (power > _SPIKE_RATIO * around) & (
        (power > _SPIKE_RATIO * alone) | (power > _SPIKE_RATIO**2 * paired)
    )
    # The echo itself is such a peak if the object fills the field of view.
    echo = int(np.median(power, axis=0).argmax())
    spiked[:, max(echo - 2, 0) : echo + 3] = False
    return spiked & (around > 0)


def agreeing_navigators(navigators: np.ndarray) -> np.ndarray:
    """bool (shot, shot) from (shot, coil, sample): alike but for noise and a gain."""
    flat = navigators.reshape(len(navigators), -1).astype(np.complex128)
    flat /= np.linalg.norm(flat, axis=1, keepdims=True) + 1e-300
    distances = (1 - np.abs(flat @ flat.conj().T) ** 2).clip(0)
    # Most shots have a matching one, so the distance to the nearest measures the noise.
    noise = np.median(np.sort(distances, axis=1)[:, 1])
    return distances <= _NAVIGATOR_RATIO * noise + _NAVIGATOR_DRIFT**2


def agreeing_poses(poses: np.ndarray) -> np.ndarray:
    """bool (shot, shot) from (shot, 3) in pixels, where zero is the place that most shots share."""
    has_moved = np.asarray(poses.any(axis=1))
    sizes = np.linalg.norm(poses, axis=1)
    tolerance = np.maximum(_SAME_POSE_PX, 0.4 * np.minimum.outer(sizes, sizes))
    return (has_moved[:, None] == has_moved) & (np.linalg.norm(poses[:, None] - poses, axis=-1) < tolerance)


def consistent_set(agreeing: np.ndarray, entries: list[set[int]]) -> np.ndarray:
    """bool (shot,): the shots that agree with one another and hold the most different lines or spokes."""
    sizes = [len(set().union(*(entries[shot] for shot in np.flatnonzero(row)))) for row in agreeing]
    return agreeing[int(np.argmax(sizes))]
