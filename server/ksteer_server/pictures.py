"""Pixels as 8-bit grey."""

import numpy as np


def display_range(pixels: np.ndarray) -> tuple[float, float]:
    """From 0, or evenly about 0 for signed pixels, to a level that a few bright pixels cannot set."""
    size = np.abs(pixels)
    top = float(np.percentile(size, 99.8)) or float(size.max()) or 1.0
    is_signed = not np.iscomplexobj(pixels) and pixels.min() < -0.05 * top
    return (-top if is_signed else 0.0), top


def to_grey(pixels: np.ndarray, levels: tuple[float, float] | None = None) -> np.ndarray:
    low, high = levels or display_range(pixels)
    values = (np.abs(pixels) if np.iscomplexobj(pixels) else pixels).astype(np.float64)
    return np.rint(255 * np.clip((values - low) / (high - low), 0, 1)).astype(np.uint8)
