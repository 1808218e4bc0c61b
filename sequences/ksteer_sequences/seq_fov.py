"""A Pulseq sequence's field of view: as it states it, or else from its steps in k-space."""

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError

NO_IMAGE = "the sequence encodes no image, as in spectroscopy: its gradients do not span both kx and ky"
_SAME_PER_M = 0.25
"""Closer positions are one. A field of view of 1 m has steps of 1 / m."""
_JUDGED_PATHS = 512


def stated_fov_m(sequence: pp.Sequence) -> np.ndarray | None:
    """(x, y, z). Files before Pulseq 1.3 state millimetres."""
    fov = np.ravel(sequence.definitions.get("FOV", ()))
    if fov.shape != (3,) or fov.dtype.kind not in "fi" or not (fov[:2] > 0).all():
        return None
    return fov * (1e-3 if fov.max() > 2 else 1.0)


def inferred_fov_m(paths: list[np.ndarray], matrix: np.ndarray | None) -> np.ndarray:
    """(x, y, z) that paths, (sample, 3) in cycles per metre, sample without aliasing; z is 0 for a slice."""
    some = [path for path in paths[:: len(paths) // _JUDGED_PATHS | 1] if len(path) > 1]
    points = np.concatenate(some or paths)
    if not some or np.ptp(points[:, :2], axis=0).min() < _SAME_PER_M:
        raise KsteerError(NO_IMAGE)
    steps = np.concatenate([np.diff(path, axis=0) for path in some])
    lengths = np.linalg.norm(steps, axis=1)
    along_m, reach = 1 / np.quantile(lengths, 0.9), np.abs(points).max(axis=0)
    is_flat = np.abs(steps) < 0.01 * lengths.max()
    depth_m = _grid_fov_m(np.array([path[len(path) // 2, 2] for path in paths]))
    if is_flat[:, 1].mean() > 0.5:
        height_m = _grid_fov_m(np.concatenate([_rows(path[:, 1]) for path in paths]))
        if not height_m:
            raise KsteerError(NO_IMAGE)
        if np.ptp(np.quantile(lengths, (0.1, 0.9))) > 0.01 / along_m:
            width_m = min(along_m, height_m)  # Samples on ramps have no step of their own.
        elif matrix is not None:
            width_m = along_m / max(round(2 * reach[0] * along_m / matrix[0]), 1)
        else:
            # Nothing states the readout's oversampling, so take the whole factor nearest a square.
            width_m = along_m / max(int(along_m / height_m + 0.02), 1)
        return np.round([width_m, height_m, depth_m], 5)
    sizes_m = (
        np.full(3, _turn_fov_m(some) or along_m) if matrix is None else matrix / (2 * reach.clip(_SAME_PER_M))
    )
    return np.round([*sizes_m[:2], depth_m if is_flat[:, 2].all() else sizes_m[2]], 5)


def _rows(ky: np.ndarray) -> np.ndarray:
    """The values at which a path rests: one for a line, and many for an echo train."""
    rests = ky[2:][np.abs(ky[2:] - ky[:-2]) < 1e-3]
    return rests[np.abs(np.diff(rests, prepend=np.inf)) > _SAME_PER_M]


def _grid_fov_m(positions: np.ndarray) -> float:
    """From the smallest step, refined over the whole span; 0 if two values or fewer make no grid."""
    gaps = np.diff(np.sort(positions))
    gaps = gaps[gaps > _SAME_PER_M]
    return float(np.rint(gaps / gaps.min()).sum() / np.ptp(positions)) if len(gaps) > 1 else 0.0


def _turn_fov_m(paths: list[np.ndarray]) -> float:
    """From the distance between the turns of spirals, where they cross +kx; 0 for spokes."""
    radii = []
    for x, y, _ in (path.T for path in paths):
        at = np.flatnonzero((y[:-1] * y[1:] < 0) & (x[:-1] > _SAME_PER_M) & (x[1:] > _SAME_PER_M))
        radii += np.hypot(x[at], y[at]).tolist()
    gaps = np.diff(np.sort(radii))
    gaps = gaps[gaps > _SAME_PER_M]
    return float(1 / np.median(gaps)) if len(gaps) > 4 else 0.0
