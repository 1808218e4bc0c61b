"""The small, smooth motion between two slices (Lucas and Kanade, 1981). A vector is held as x + iy."""

import numpy as np

from ksteer_gadgets.algorithms.operators.blur import Blur

_WINDOW = 0.03
"""As a share of the field of view."""
_DAMPING = 0.1
"""As a share of the mean energy of the edges. Regions without any then stay put."""
_MOST_LEFT = (0.7, 0.85)
"""Motion that leaves more of the difference is a fit to noise, or to a change of contrast. The second holds
for a subject who was already moving, and may be turning back."""


def find_flow(before: np.ndarray, after: np.ndarray, was_moving: bool = False) -> np.ndarray | None:
    """(y, x): how far away in `before`, in pixels, each pixel of `after` lay. None if nothing moved."""
    if before.ndim != 2 or min(before.shape) < 2:
        return None
    (down, across), change, blur = np.gradient(before), after - before, Blur(before.shape, _WINDOW)
    # An image's real and imaginary parts each give one equation: Re conj(slope) flow = change.
    slopes = np.array([across.real + 1j * down.real, across.imag + 1j * down.imag])
    changes = np.array([change.real, change.imag])
    terms = slopes * slopes.conj(), slopes * slopes, slopes * changes
    energy, skew, pull = (blur.forward(term[0] + term[1]) for term in terms)
    energy = energy.real + _DAMPING * energy.real.mean() + 1e-15
    nodes = 2 * (pull - skew / energy * pull.conj()) / (energy - np.abs(skew) ** 2 / energy)
    flow_px = blur.adjoint(nodes) * (1 / blur.adjoint(np.ones_like(nodes)).real)
    left = np.linalg.norm(changes - (slopes * flow_px.conj()).real)
    return flow_px if left < _MOST_LEFT[was_moving] * np.linalg.norm(change) else None


def displaced(images: np.ndarray, flow_px: np.ndarray) -> np.ndarray:
    """(set, y, x) read at each pixel plus its flow, by Catmull-Rom interpolation along x and then y."""
    flat, pixels = images.reshape(len(images), -1), np.arange(flow_px.size)
    for shift_px, stride in ((flow_px.real.ravel(), 1), (flow_px.imag.ravel(), flow_px.shape[1])):
        whole_px = np.floor(shift_px)
        t, below = shift_px - whole_px, pixels + stride * whole_px.astype(int)
        a, b, c, d = (flat.take(below + stride * n, axis=1, mode="wrap") for n in range(-1, 3))
        flat = b + t * (c - b) + t * (t - 1) / 2 * ((1 - t) * (a - 2 * b + c) + t * (b - 2 * c + d))
    return flat.reshape(images.shape)
