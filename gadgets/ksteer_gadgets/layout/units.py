"""Trajectory units, which MRD leaves open, and the image grid that a trajectory encodes."""

import math

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header import Encoding

UNITS = (
    "cycles_per_pixel",
    "radians_per_pixel",
    "cycles_per_fov",
    "per_metre",
    "radians_per_metre",
    "normalised",
)

_EDGE = 0.5
_FURTHEST = 0.6
"""A unit is plausible if the trajectory then stays within this many cycles per pixel."""


def image_grid(encoding: Encoding) -> tuple[tuple[int, int], tuple[float, float]]:
    """The matrix and FOV in mm, both (y, x), that cover the recon FOV in pixels of the encoded size."""
    encoded, recon = encoding.encoded, encoding.recon
    matrix = [wanted or sampled for wanted, sampled in zip(recon.matrix[1:], encoded.matrix[1:], strict=True)]
    if not all(matrix):
        raise KsteerError("the header has no matrixSize in encodedSpace or reconSpace")
    fov_mm = [recon.fov_mm[axis] or encoded.fov_mm[axis] or float(matrix[axis - 1]) for axis in (1, 2)]
    shares = [fov_mm[axis - 1] / (encoded.fov_mm[axis] or fov_mm[axis - 1]) for axis in (1, 2)]
    ny, nx = (round(encoded.matrix[axis] * shares[axis - 1]) or matrix[axis - 1] for axis in (1, 2))
    # The encoded matrix of a radial or spiral scan may count spokes and samples instead of pixels.
    if encoding.trajectory not in ("cartesian", "epi"):
        if nx > 2.5 * matrix[1]:
            nx = matrix[1]
        if abs(ny / matrix[0] - nx / matrix[1]) > 0.05:
            ny = round(matrix[0] * nx / matrix[1])
    return (max(ny, 1), max(nx, 1)), (fov_mm[0], fov_mm[1])


def volume_grid(encoding: Encoding) -> tuple[int, float]:
    """The planes and depth in mm that a 3D trajectory encodes. Headers that give none get a cube."""
    (_, columns), (_, width_mm) = image_grid(encoding)
    for (planes, _, _), (depth_mm, _, _) in (encoding.encoded, encoding.recon):
        if planes > 2:
            return planes, depth_mm or planes * width_mm / columns
    return columns, width_mm


def _readings(encoding: Encoding) -> list[tuple[str, np.ndarray]]:
    """For each unit, the factors for (kx, ky, kz) that give cycles per pixel. Likelier units come first."""
    shape, fov_mm = (
        np.array([*pair[::-1], z], float)
        for pair, z in zip(image_grid(encoding), volume_grid(encoding), strict=True)
    )
    pixel_m = fov_mm / shape / 1000
    oversampled = np.maximum(encoding.encoded.matrix[::-1], shape)
    return [
        ("cycles_per_pixel", np.ones(3)),
        ("radians_per_pixel", np.full(3, 1 / math.tau)),
        ("cycles_per_fov", 1 / shape),
        ("cycles_per_fov", shape[0] / oversampled[0] / shape),
        ("per_metre", pixel_m),
        ("radians_per_metre", pixel_m / math.tau),
        ("normalised", np.full(3, _EDGE)),
    ]


def choose_units(trajectory: np.ndarray, encoding: Encoding) -> tuple[str, np.ndarray, float]:
    """The unit, its factors to cycles per pixel, and the share of k-space's width that is then reached.

    Without a declared unit, the one that brings the trajectory closest to the edge of k-space wins.
    """
    declared = encoding.trajectory_units
    peaks = np.abs(trajectory.reshape(-1, trajectory.shape[-1])).max(axis=0)
    if not np.isfinite(peaks).all() or not peaks.any():
        raise KsteerError("the trajectory is all zero or holds NaN")
    options = [
        (name, factors[: max(len(peaks), 2)], float((peaks * factors[: len(peaks)]).max()) / _EDGE)
        for name, factors in _readings(encoding)
        if declared in (None, name)
    ]
    fitting = [option for option in options if option[2] * _EDGE <= _FURTHEST]
    if declared and not fitting:
        raise KsteerError(
            f"in {declared}, the trajectory reaches {options[-1][2]:.3g} times the edge of k-space"
        )
    if not declared and not (
        fitting and (fitting[0][0] == "cycles_per_pixel" or max(o[2] for o in fitting) > 0.7)
    ):
        raise KsteerError(
            f"the trajectory reaches {peaks.max():.4g}, which fits no known unit for this matrix and FOV; "
            f"set trajectory_units to one of {', '.join(UNITS)}"
        )
    # Rounding lets the likelier unit win where two fit about equally.
    return min(fitting, key=lambda option: round(abs(math.log(option[2])) * 20))
