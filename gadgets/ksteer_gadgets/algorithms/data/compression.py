"""Virtual coils: compressing receive channels, and combining them into one image."""

import numpy as np

from ksteer_gadgets.algorithms.compute.arrays import unit_phase
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares

FEW_COILS = 12
"""So many are not worth compressing on a grid."""
_FEWEST_COILS, _MOST_COILS = 8, 16
_LOST_SHARE = 1e-3
"""Of the signal's energy. Unfolding needs the weak coils too, so this is far below any image's error."""
_CENTRE = (48, 48)


def principal_coils(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (coil, ...): the unitary matrix to virtual coils, strongest first, and their energies."""
    flat = samples.reshape(len(samples), -1).astype(np.complex128)
    energies, vectors = np.linalg.eigh(flat @ flat.conj().T)
    # Fix each vector's free phase, so that a single coil passes unchanged.
    pivots = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
    vectors = vectors * (np.abs(pivots) / pivots)
    return vectors[:, ::-1].conj().T.astype(np.complex64), energies[::-1].clip(0)


def compression_matrix(
    samples: np.ndarray, lost_share: float, noise_energy: float = np.inf, fewest: int = 1
) -> np.ndarray:
    """The mixing (virtual, coil) that keeps all but `lost_share` of the energy above each coil's noise."""
    matrix, energies = principal_coils(samples)
    # Noise alone spreads the energies by about a factor of two.
    remaining = np.cumsum((energies[::-1] - min(2 * energies[-1], noise_energy)).clip(0))
    return matrix[: max(fewest, int(np.count_nonzero(remaining > lost_share * remaining[-1])))]


def unfolding_coils(kspace: np.ndarray, count: int | None = None) -> np.ndarray:
    """The mixing for zero-filled k-space (coil, y, x): to `count` coils, or as many as unfolding needs."""
    matrix = compression_matrix(resize_centred(kspace, _CENTRE), _LOST_SHARE, fewest=count or _FEWEST_COILS)
    return matrix[: count or _MOST_COILS]


def combine_coils(coil_images: np.ndarray) -> np.ndarray:
    """The root sum of squares, with the phase of the strongest virtual coil."""
    strongest = principal_coils(coil_images[..., ::4, ::4])[0][:1]
    return root_sum_of_squares(coil_images) * unit_phase(mix_coils(strongest, coil_images)[0])


def mix_coils(matrix: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Apply a (new coil, coil) matrix to (coil, ...)."""
    return (matrix @ samples.reshape(len(samples), -1)).reshape(len(matrix), *samples.shape[1:])
