"""Applies a coil matrix to either kind of frame."""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.algorithms.calibration.compression import mix_coils
from ksteer_gadgets.frames import CartesianFrame, Frame


def coil_count(frame: Frame) -> int:
    return len(frame.kspace if isinstance(frame, CartesianFrame) else frame.samples)


def mix_frame(matrix: np.ndarray, frame: Frame) -> Frame:
    if not isinstance(frame, CartesianFrame):
        return replace(frame, samples=mix_coils(matrix, frame.samples))
    calibration = None if frame.calibration is None else mix_coils(matrix, frame.calibration)
    return replace(frame, kspace=mix_coils(matrix, frame.kspace), calibration=calibration)
