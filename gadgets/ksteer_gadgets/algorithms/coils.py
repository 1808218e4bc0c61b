"""Linear combinations of receive channels: whitening and compression."""

import numpy as np

_SMALLEST_EIGENVALUE = 1e-6


def whitening_matrix(covariance: np.ndarray) -> np.ndarray | None:
    """C^(-1/2), which leaves unit noise in every channel; None if the noise does not determine it.

    Channels that carry no noise at all are dead, and stay zero.
    """
    variances = np.diag(covariance).real
    live = variances > 0
    if not np.isfinite(covariance).all() or not live.any():
        return None
    gains = 1 / np.sqrt(variances[live])
    values, vectors = np.linalg.eigh(covariance[np.ix_(live, live)] * np.outer(gains, gains))
    if values[0] < _SMALLEST_EIGENVALUE * values[-1]:
        return None
    matrix = np.zeros(covariance.shape, np.complex128)
    matrix[np.ix_(live, live)] = (vectors / np.sqrt(values)) @ vectors.conj().T * gains
    return matrix.astype(np.complex64)


def principal_coils(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (coil, ...): the unitary matrix to virtual coils, strongest first, and their energies."""
    flat = samples.reshape(len(samples), -1).astype(np.complex128)
    energies, vectors = np.linalg.eigh(flat @ flat.conj().T)
    # Fix each vector's free phase, so that a single coil passes unchanged.
    pivots = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
    vectors = vectors * (np.abs(pivots) / pivots)
    return vectors[:, ::-1].conj().T.astype(np.complex64), energies[::-1].clip(0)


def mix_coils(matrix: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Apply a (new coil, coil) matrix to (coil, ...)."""
    return (matrix @ samples.reshape(len(samples), -1)).reshape(len(matrix), *samples.shape[1:])
