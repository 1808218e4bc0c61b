"""The projections of Boiman et al. (2004), sections 2.3.2 and 2.4.2. None changes its arguments."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import norm
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace

_NEWTON_STEPS = 50
_NEWTON_TOLERANCE = 1e-5
_LORENTZIAN_STEPS = 30


def project_support(image: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Eq. 17."""
    return image * support


def project_real(image: np.ndarray) -> np.ndarray:
    """Eq. 18, for an image whose smooth phase has been taken out."""
    return image.real.astype(image.dtype)


def project_non_negative(image: np.ndarray) -> np.ndarray:
    """Eq. 19, on the real part."""
    return image - np.minimum(image.real, 0)


def project_sphere(image: np.ndarray, radius: float, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """Eq. 21; around zero, the bound on energy of Eq. 23."""
    distance = norm(image - centre)
    return image if distance <= radius else centre + (image - centre) * (radius / distance)


def project_bounded_mse(
    kspace: np.ndarray, acquired: np.ndarray | float, response: np.ndarray, bound: float
) -> np.ndarray:
    """Eqs. 24 to 27: the nearest w with ‖Pw - y‖ ≤ `bound`, counting only samples where P is not zero.

    `response` is the real diagonal of P, such as a mask times the signal decay. A bound of 0 gives Eq. 16.
    """
    misfit = (response * kspace - acquired) * (response != 0)
    gain = np.square(response, dtype=np.float64)
    energies = np.square(np.abs(misfit), dtype=np.float64).reshape(-1, *gain.shape).sum(axis=0)
    if energies.sum() <= bound**2:
        return kspace
    seen = gain > 0
    weight = _multiplier(energies[seen], gain[seen], max(bound, 1e-9 * energies.sum() ** 0.5))
    return kspace - (weight * response / (1 + weight * gain)).astype(np.float32) * misfit


def _multiplier(energies: np.ndarray, gains: np.ndarray, bound: float) -> float:
    """λ of Eq. 27. Newton's method runs on 1 / ‖Pw - y‖, which is nearly linear in λ."""
    weight = 0.0
    for _ in range(_NEWTON_STEPS):
        damping = 1 / (1 + weight * gains)
        terms = energies * damping**2
        misfit = terms.sum() ** 0.5
        if misfit <= bound * (1 + _NEWTON_TOLERANCE):
            break
        weight += (misfit / bound - 1) * misfit**2 / (terms * damping * gains).sum()
    return float(weight)


def difference_response(shape: tuple[int, ...]) -> np.ndarray:
    """The centred frequency response of S in Eq. 28: the length of the finite-difference gradient."""
    y, x = (2 * np.sin(np.pi * (np.arange(size) - size // 2) / size) for size in shape)
    return np.hypot(y[:, None], x).astype(np.float32)


def project_smoothness(image: np.ndarray, bound: float) -> np.ndarray:
    """Eq. 28."""
    return to_image(project_bounded_mse(to_kspace(image), 0.0, difference_response(image.shape), bound))


def differences(image: np.ndarray) -> np.ndarray:
    """(2, y, x): periodic differences along y and x."""
    return np.stack([np.roll(image, -1, axis) - image for axis in (0, 1)])


def differences_adjoint(edges: np.ndarray) -> np.ndarray:
    return sum((np.roll(edges[axis], 1, axis) - edges[axis] for axis in (0, 1)), np.zeros_like(edges[0]))


def lorentzian_cost(image: np.ndarray, width: float) -> float:
    """The sum in Eq. 34 without its constant: Σ log(1 + δ² / a²)."""
    return float(np.log1p(np.abs(differences(image) / width) ** 2).sum(dtype=np.float64))


def project_lorentzian(image: np.ndarray, bound: float, width: float) -> np.ndarray:
    """Eqs. 34 to 36: descend the cost until it meets `bound`.

    Each step's λ is Newton's, held below the inverse of the cost's largest curvature. The set is not
    convex, so the result is a near point of it and not always the nearest.
    """
    for _ in range(_LORENTZIAN_STEPS):
        edges = differences(image)
        relative = np.abs(edges / width) ** 2
        excess = float(np.log1p(relative).sum(dtype=np.float64)) - bound
        if excess <= 1e-3 * bound:
            break
        slope = differences_adjoint(edges / (1 + relative)) * (2 / width**2)
        image = image - min(excess / norm(slope) ** 2, width**2 / 12) * slope
    return image
