"""Calibration data from frames that sample k-space in turns, as in TGRAPPA and variable-density cine."""

from itertools import islice

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import SCANT_LINES, calibration_lines
from ksteer_gadgets.algorithms.calibration.espirit import espirit
from ksteer_gadgets.algorithms.data.compression import mix_coils, unfolding_coils
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.sense import SeriesSense
from ksteer_gadgets.algorithms.solvers.conjugate_gradients import conjugate_gradients

# On a beating phantom at R = 4, more rounds or steps no longer lowered the error.
_ROUNDS, _STEPS = 4, 20
_DAMPING = 1e-3
"""Tikhonov damping, for a normal operator of norm 1. What a frame leaves undetermined stays the average."""


def time_average(kspace: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """(coil, y, x) from zero-filled frames (frame, coil, y, x), free of the ghosts that motion leaves.

    A plain average mixes lines of different moments, and its ghosts carry the sensitivities of the wrong
    place. So each frame's departure dₜ from the average is found by SENSE, and taken out of its lines:
    the result is the mean of yₜ - Mₜ F S dₜ, with S estimated again from it a few times.
    """
    counts = masks.sum(axis=0, dtype=np.float32)
    scale = np.abs(kspace).max() or np.float32(1)
    kspace = kspace / scale
    average = kspace.sum(axis=0) / counts.clip(1)
    if calibration_lines(counts > 0) < SCANT_LINES:
        return average * scale
    mixing, fouriers = unfolding_coils(average), [Cartesian(mask) for mask in masks]
    frames = to_image(np.array([mix_coils(mixing, frame) for frame in kspace]))
    departures, ghosts = np.zeros((len(masks), 1, *counts.shape), np.complex64), np.zeros_like(frames[0])
    for _ in range(_ROUNDS):
        virtual = mix_coils(mixing, average) - ghosts
        coils = Coils(espirit(virtual, counts > 0, find_overlap=False).maps)
        model, still = SeriesSense(fouriers, coils, None), coils.adjoint(to_image(virtual))
        target = np.array([coils.adjoint(images) for images in frames])
        departures += _damped_solution(
            model, target - model.normal(still + departures) - _DAMPING * departures
        )
        departures -= departures.mean(axis=0)
        ghosts = (to_kspace(coils.maps * departures) * masks[:, None]).sum(axis=0) / counts.clip(1)
    return (average - mix_coils(mixing.conj().T, ghosts)) * scale


def _damped_solution(model: SeriesSense, target: np.ndarray) -> np.ndarray:
    steps = conjugate_gradients(lambda images: model.normal(images) + _DAMPING * images, target)
    return [target, *islice(steps, _STEPS)][-1]
