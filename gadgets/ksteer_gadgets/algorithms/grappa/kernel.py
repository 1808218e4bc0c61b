"""The k-space kernel that predicts skipped samples from their acquired neighbours."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.grappa.lattice import Lattice, Sampling
from ksteer_gadgets.errors import KsteerError

DEFAULT_REGULARISATION = 3e-3
"""λ over the sources' mean energy. From 1e-4 to 4e-3 real brains change under 4%; motion needs more."""
_READOUT_NEIGHBOURS = 5
_PLANE_NEIGHBOURS = 8
_EQUATIONS_PER_WEIGHT = 12
"""With this many equations per weight, a kernel of four source lines is better than one of two."""


class Rule(NamedTuple):
    """For one class of skipped samples."""

    offsets: np.ndarray
    """(neighbour, 2): from the skipped sample to its sources."""
    weights: np.ndarray
    """(neighbour, source coil, coil)."""


def fit_kernel(block: np.ndarray, sampling: Sampling, regularisation: float) -> dict[int, Rule]:
    """By class. Minimises ‖D (A w - b)‖² + λ ‖w‖² over the fully sampled `block` (coil, y, x).

    A's rows are neighbourhoods, and b the samples within them. D scales the strong ones down, so that
    the centre of k-space, with its far higher SNR, does not decide alone: fully where that centre is
    acquired and needs no prediction, and otherwise by the square root.
    """
    lattice, evening = sampling.lattice, 1.0 if sampling.extra.any() else 0.5
    samples = np.moveaxis(block / (np.abs(block).max(initial=0) or np.float32(1)), 0, -1).astype(
        np.complex64, order="C"
    )
    patterns: dict[bytes, list[tuple[int, np.ndarray]]] = {}
    for number in range(1, lattice.acceleration):
        offsets = _neighbours(lattice, divmod(number, lattice.columns), block.shape)
        # Skipped lines between the same acquired ones share their sources, and so one factorisation.
        patterns.setdefault((offsets - offsets[0]).tobytes(), []).append((number, offsets))
    rules: dict[int, Rule] = {}
    for members in patterns.values():
        sources = members[0][1] - members[0][1][0]
        targets = np.array([-offsets[0] for _, offsets in members])
        weights = _solve(samples, sources, targets, regularisation, evening)
        rules |= {
            number: Rule(offsets, weights[:, :, index]) for index, (number, offsets) in enumerate(members)
        }
    return rules


def _neighbours(lattice: Lattice, target: tuple[int, int], shape: tuple[int, ...]) -> np.ndarray:
    coils, height, width = shape
    reach = 2 * lattice.acceleration + 2
    offsets = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    offsets = offsets[lattice.classes(*(offsets + target).T) == 0]
    if min(lattice[:2]) > 1 or lattice.shear:
        distances = np.hypot(*offsets.T).round(6)
        return offsets[distances <= np.sort(distances)[_PLANE_NEIGHBOURS - 3]]
    axis = int(lattice.columns > 1)
    step, (along, across) = lattice.acceleration, (height, width)[:: 1 - 2 * axis]
    equations = (along - 3 * step) * (across - _READOUT_NEIGHBOURS + 1)
    lines = 4 if equations >= _EQUATIONS_PER_WEIGHT * 4 * _READOUT_NEIGHBOURS * coils else 2
    half_width = min(_READOUT_NEIGHBOURS // 2, across // 4)
    return offsets[
        (np.abs(offsets[:, axis]) < step * lines // 2) & (np.abs(offsets[:, 1 - axis]) <= half_width)
    ]


def _solve(
    samples: np.ndarray, sources: np.ndarray, targets: np.ndarray, regularisation: float, evening: float
) -> np.ndarray:
    """(source, coil, target, coil), from samples (y, x, coil)."""
    # Imported here so that `ksteer chains` starts quickly.
    from scipy.linalg import blas, cho_factor, cho_solve

    points = np.concatenate([sources, targets])
    points = points - points.min(axis=0)
    (height, width), coils = samples.shape[:2] - points.max(axis=0), samples.shape[2]
    if min(height, width) < 1:
        needed = " x ".join(map(str, points.max(axis=0) + 1))
        raise KsteerError(
            f"grappa needs a fully sampled centre of {needed} at this acceleration, and has "
            f"{samples.shape[0]} x {samples.shape[1]}; pocs needs less"
        )
    system = np.stack([samples[y : y + height, x : x + width] for y, x in points], axis=2).reshape(
        height * width, -1
    )
    count = len(sources) * coils
    strengths = np.linalg.norm(system[:, :count], axis=1)
    system /= np.maximum(strengths, max(np.median(strengths), 1e-6))[:, None] ** evening
    gram = blas.cherk(1, system.T, lower=1).conj().astype(np.complex128)
    normal, right = gram[:count, :count], gram[count:, :count].conj().T
    normal[np.diag_indices(count)] += max(regularisation, 1e-6) * (normal.trace().real / count or 1)
    weights = cho_solve(cho_factor(normal, lower=True, check_finite=False), right, check_finite=False)
    return weights.astype(np.complex64).reshape(len(sources), coils, len(targets), coils)


def predict(kspace: np.ndarray, rule: Rule, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(coil, point): the samples at (y, x). k-space is periodic here, as it is when unmixing images."""
    rows, columns = (
        (along + rule.offsets[:, axis, None]) % kspace.shape[1 + axis] for axis, along in enumerate((y, x))
    )
    sources = kspace.reshape(len(kspace), -1).take(rows * kspace.shape[2] + columns, axis=1)
    return rule.weights.T.reshape(len(kspace), -1) @ sources.reshape(-1, len(y))
