"""Applies a coil matrix to any kind of frame."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ksteer_gadgets.algorithms.data.compression import mix_coils
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, Frame, NonCartesianFrame

Mixed = TypeVar("Mixed", bound=Frame | CartesianVolume)


def coil_count(frame: Frame | CartesianVolume) -> int:
    if isinstance(frame, CartesianVolume):
        return frame.lines.data.shape[1]
    return len(frame.kspace if isinstance(frame, CartesianFrame) else frame.samples)


def mix_frame(matrix: np.ndarray, frame: Mixed) -> Mixed:
    """A volume is mixed in place, and keeps its number of coils."""
    mixed = replace(frame)
    if isinstance(mixed, CartesianVolume):
        for grid in mixed.grids:
            grid.mix(matrix)
    elif isinstance(mixed, NonCartesianFrame):
        mixed.samples = mix_coils(matrix, mixed.samples)
    elif isinstance(mixed, CartesianFrame):
        mixed.kspace = mix_coils(matrix, mixed.kspace)
        mixed.calibration = None if mixed.calibration is None else mix_coils(matrix, mixed.calibration)
    if not isinstance(mixed, CartesianVolume) and mixed.shots:
        mixed.shots = mixed.shots.mixed(matrix)
    return mixed
