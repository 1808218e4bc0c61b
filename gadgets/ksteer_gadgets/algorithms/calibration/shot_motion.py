"""How far the object lay from its usual place in each shot, from the consistency of the data.

Data are modelled as y = A x + T θ: one image x, and for each shot a small shift, turn and gain θ, whose
effects T are the derivatives of the fitted signal. Eliminating x leaves normal equations in θ alone, and
shots are admitted one by one while they explain far more than noise does.
"""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import SCANT_LINES, calibration_lines
from ksteer_gadgets.algorithms.calibration.compression import mix_coils, principal_coils
from ksteer_gadgets.algorithms.calibration.espirit import espirit
from ksteer_gadgets.algorithms.calibration.noise import estimate_noise_std
from ksteer_gadgets.algorithms.compute.arrays import frequencies
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian

_BLOCK = (128, 32)
"""The part of k-space that is used, which holds nearly all of the signal."""
_COILS = 6
_ROUNDS = 6
_MODEL_ERROR = 0.02
"""The share of a readout's signal that estimated sensitivities fail to explain."""
_LEAST_EVIDENCE = 60
"""The χ² of a shot's shift and rotation above which it counts as displaced."""
_LEAST_MOTION_PX = 0.8
"""A still phantom that fills the field of two coils shows shifts of up to 0.7 pixels."""
_TELLING_LINES = 1 / 4
"""As a share of the matrix. A shot with no line this near the centre has too little signal to test."""
_TURN_RADIUS = 0.3
"""A rotation is expressed as the shift that it causes at this radius, a share of the field of view."""
_SPOKE_CELLS, _SPOKE_GRID, _FEWEST_SPOKES = 4.6, 15, 24
"""For the fit to spokes: the radius of k-space in cells, the image matrix, and the fewest spokes."""


class _Equations(NamedTuple):
    """N θ = b, with four parameters for each shot, and the variance of what θ = 0 leaves unexplained."""

    normal: np.ndarray
    right: np.ndarray
    residual: float
    freedom: float


def line_poses(
    lines: np.ndarray, rows: np.ndarray, shots: np.ndarray, shape: tuple[int, int]
) -> np.ndarray | None:
    """(shot, 3): shift along x, shift along y and turn, all in pixels; zero for a shot that kept still.

    Args:
        lines: (line, coil, x), without oversampling. A row may come more than once.
        shots: For each line, numbered from 0.
        shape: The full matrix (y, x). None is returned for one coil, or with no calibration lines.
    """
    shot_count, (height, width) = int(shots.max()) + 1, np.minimum(shape, _BLOCK).tolist()
    rows = rows - shape[0] // 2 + height // 2
    inside = (rows >= 0) & (rows < height)
    mask = np.broadcast_to(np.isin(np.arange(height), rows)[:, None], (height, width))
    if calibration_lines(mask) < SCANT_LINES or lines.shape[1] < 2 or not lines.any():
        return None
    data = resize_centred(lines[inside], (width,)).swapaxes(0, 1) / np.abs(lines).max()
    data = mix_coils(principal_coils(data)[0][:_COILS], data)
    rows, shots = rows[inside], shots[inside]
    ky, kx = (rows[:, None] - height // 2) / shape[0], (np.arange(width) - width // 2) / shape[1]
    poses = np.zeros((shot_count, 3))
    for _ in range(_ROUNDS):
        # Shifts that are known are undone exactly, which also clears the sensitivities of their ghosts.
        moved = data * np.exp(2j * np.pi * (poses[shots, :1] * kx + poses[shots, 1:2] * ky)).astype(
            np.complex64
        )
        known = poses * (1, 1, 0)
        poses = _select(_line_equations(moved, rows, shots, shot_count, mask, shape), known)
        if np.abs(poses - known)[:, :2].max() < 0.1:
            break
    is_telling = np.isin(np.arange(shot_count), shots[np.abs(ky[:, 0]) <= _TELLING_LINES])
    return poses * (is_telling & (np.linalg.norm(poses, axis=1) > _LEAST_MOTION_PX))[:, None]


def _line_equations(
    data: np.ndarray,
    rows: np.ndarray,
    shots: np.ndarray,
    shot_count: int,
    mask: np.ndarray,
    shape: tuple[int, int],
) -> _Equations:
    """Each image column is a small problem of its own, which is solved exactly."""
    (height, width), counts = mask.shape, np.bincount(rows, minlength=len(mask))
    kspace = np.zeros((len(data), height, width), np.complex64)
    np.add.at(kspace.swapaxes(0, 1), rows, (data / counts[rows, None].astype(np.float32)).swapaxes(0, 1))
    maps, fourier = espirit(kspace, mask, find_overlap=False).maps[0], Cartesian(mask)
    noise = max(estimate_noise_std(fourier.acquired(kspace), fourier) ** 2, 1e-12)
    weights = (1 / (noise + _MODEL_ERROR**2 * np.square(np.abs(data)).mean(axis=(0, 2)))).astype(np.float32)
    waves = to_kspace(np.eye(height, dtype=np.complex64), (0,))[rows]
    ky, kx = frequencies(mask.shape)
    blurred = root_sum_of_squares(to_image(kspace * np.exp(-0.5 * (ky * height / 8) ** 2)))
    columns = np.moveaxis(maps, -1, 0)
    normal = (columns.conj().mT @ columns) * ((waves.conj().T * weights) @ waves)
    # The blurred image is the prior on each pixel's brightness, so that ghosts in the air count as evidence.
    normal[:, *np.diag_indices(height)] += 1 / (np.square(blurred.T) + 1e-4 * blurred.max() ** 2)
    inverse = np.linalg.inv(normal.astype(np.complex128)).astype(np.complex64)

    def back(profiles: np.ndarray) -> np.ndarray:
        """Aᴴ W for each line alone: (..., coil, line, x) to (..., x, y, line)."""
        return (columns.conj().mT @ np.moveaxis(profiles, -1, -3)) * (waves.conj().T * weights)

    profiles = to_image(data, (-1,))
    image = (inverse @ back(profiles).sum(axis=-1, keepdims=True))[..., 0].T
    spectrum = to_kspace(image) * (-2j * np.pi)
    along_x, along_y = to_image(spectrum * kx * width / shape[1]), to_image(spectrum * ky * height / shape[0])
    turned = (kx * shape[1] * along_y - ky * shape[0] * along_x) / (_TURN_RADIUS * max(shape))
    effects = waves @ (np.array([along_x, along_y, turned, image], np.complex64)[:, None] * maps)
    missed = profiles - effects[3]
    members = (shots[:, None] == np.arange(shot_count)).astype(np.float32)
    absorbed = np.moveaxis(back(effects) @ members.astype(np.complex64), 0, -1).reshape(width, height, -1)
    own = np.einsum("icln,jcln,l->lij", effects.conj(), effects, weights, optimize=True).real
    return _Equations(
        _by_shot(own, members)
        - (
            absorbed.reshape(width * height, -1).conj().T @ (inverse @ absorbed).reshape(width * height, -1)
        ).real,
        (
            members.T @ np.einsum("icln,cln,l->li", effects.conj(), missed, weights, optimize=True).real
        ).ravel(),
        float(np.square(np.abs(missed)).sum(axis=(0, 2)) @ weights),
        max(missed.size - width * min(height, missed.size // width), 0.25 * missed.size),
    )


def spoke_poses(
    samples: np.ndarray, trajectory: np.ndarray, shots: np.ndarray, shape: tuple[int, int]
) -> np.ndarray | None:
    """Like `line_poses`, for (spoke, coil, sample). Spokes oversample the centre, so one coil suffices."""
    cells = trajectory.astype(float) * max(shape)
    spoke, sample = np.nonzero(np.hypot(cells[..., 0], cells[..., 1]) < _SPOKE_CELLS)
    if len(samples) < _FEWEST_SPOKES or len(spoke) < 6 * _FEWEST_SPOKES or not samples.any():
        return None
    data, (kx, ky), shots, shot_count = (
        samples[spoke, :, sample],
        cells[spoke, sample].T,
        shots[spoke],
        int(shots.max()) + 1,
    )
    data = mix_coils(principal_coils(data.T)[0][:_COILS], data.T / np.abs(data).max()).T
    # Coil images on a coarse grid that is half as wide again as the field of view.
    y, x = (1.5 * (np.indices((_SPOKE_GRID,) * 2) - _SPOKE_GRID // 2) / _SPOKE_GRID).reshape(2, -1)
    waves = np.exp(-2j * np.pi * (np.outer(kx, x) + np.outer(ky, y)))
    roots = (np.square(np.abs(data)).mean(axis=1) + 1e-3)[:, None] ** -0.25
    basis, strengths, rows = np.linalg.svd(waves * roots, full_matrices=False)
    kept = strengths > 1e-3 * strengths[0]
    basis, fit = basis[:, kept], rows[kept].conj().T / strengths[kept]
    members, poses = (shots[:, None] == np.arange(shot_count)).astype(float), np.zeros((shot_count, 3))
    for _ in range(_ROUNDS):
        known = poses * (1, 1, 0)
        moved = (
            roots
            * data
            * np.exp(2j * np.pi * (known[shots, 0] * kx + known[shots, 1] * ky) / max(shape))[:, None]
        )
        images = fit @ (basis.conj().T @ moved)
        signal, slope_x, slope_y = (
            roots * (waves @ (images * factor[:, None]))
            for factor in (x * 0 + 1, -2j * np.pi * x, -2j * np.pi * y)
        )
        shifted = signal * np.array([kx, ky])[..., None] * (-2j * np.pi / max(shape))
        turned = (ky[:, None] * slope_x - kx[:, None] * slope_y) / (_TURN_RADIUS * max(shape))
        effects = np.array([*shifted, turned, signal])
        missed = moved - signal
        absorbed = np.einsum("nb,ns,inc->bcsi", basis.conj(), members, effects, optimize=True).reshape(
            -1, 4 * shot_count
        )
        equations = _Equations(
            _by_shot(np.einsum("inc,jnc->nij", effects.conj(), effects).real, members)
            - (absorbed.conj().T @ absorbed).real,
            (members.T @ np.einsum("inc,nc->ni", effects.conj(), missed).real).ravel(),
            float(np.square(np.abs(missed)).sum()),
            # Errors are correlated between neighbouring samples of an oversampled spoke, and between coils.
            max((len(data) - basis.shape[1]) / 2, 1),
        )
        poses = _select(equations, known)
        if np.abs(poses - known)[:, :2].max() < 0.1:
            break
    return poses * (np.linalg.norm(poses, axis=1, keepdims=True) > _LEAST_MOTION_PX)


def _by_shot(blocks: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The block-diagonal matrix of each shot's sum of (readout, 4, 4)."""
    count = members.shape[1]
    return np.einsum("st,sij->sitj", np.eye(count), np.tensordot(members, blocks, (0, 0))).reshape(
        4 * count, -1
    )


def _select(equations: _Equations, known: np.ndarray) -> np.ndarray:
    """Poses that include the `known` shifts, which were undone in the data. Each shot has its own gain."""
    count = len(known)
    normal = equations.normal.astype(float)
    normal[np.diag_indices(4 * count)] += 1e-4 * np.diag(normal) + 1e-9 * np.abs(normal).max() + 1e-300
    before = np.column_stack([known, np.zeros(count)]).ravel()
    right = equations.right + normal @ before
    total = equations.residual + before @ (equations.right + right)

    def fit(moved: list[int]) -> tuple[float, np.ndarray]:
        free = [*range(3, 4 * count, 4), *(4 * shot + index for shot in moved for index in range(3))]
        solution = np.zeros(4 * count)
        solution[free] = np.linalg.solve(normal[np.ix_(free, free)], right[free])
        return total - float(solution @ right), solution.reshape(count, 4)[:, :3]

    variance = max(fit(list(range(count)))[0], 1e-3 * equations.residual, 1e-300) / equations.freedom / 2
    moved: list[int] = []
    left = fit(moved)[0]
    while len(moved) < count - 1:
        best, shot = min((fit([*moved, other])[0], other) for other in range(count) if other not in moved)
        if left - best < _LEAST_EVIDENCE * variance:
            break
        moved, left = [*moved, shot], best
    # Test each admitted shot again: an early one may only have explained its neighbours' motion.
    for shot in list(moved):
        if (
            without := fit([other for other in moved if other != shot])[0]
        ) - left < _LEAST_EVIDENCE * variance:
            moved.remove(shot)
            left = without
    return fit(moved)[1]
