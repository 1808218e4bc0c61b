"""How well spokes agree around the centre of k-space, which they oversample. One coil is enough."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.ndimage import binary_dilation

from ksteer_gadgets.algorithms.data.shots import TURN_RAD, Shots
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.trajectories.density import density_weights

_SPOKES_PER_CELL = 3.5
"""A little more than the π that just sample a disc of one cell's radius."""
_FIELD = 1.6
"""The coarse images span this many fields of view, since a body may be larger than one."""
_MARGIN_CELLS = 2.5
_FAINTEST_PIXEL = 0.06
_MOST_PIXELS = 700
_OUTLINE_CELLS = 7
_LEAST_TEMPER = 3.0
_SCATTER_MARGIN = 8
"""Complex noise gives each number half a unit, and the image absorbs most of a spoke's own error."""


class SpokeEvidence:
    """Each coil has a coarse image of its own, for the samples within `radius_cells` of the centre."""

    def __init__(self, shots: Shots, noise_std: float, radius_cells: float) -> None:
        size = max(shots.shape)
        radius_cells = min(len(shots) / _SPOKES_PER_CELL, radius_cells, size / 3)
        distances = np.linalg.norm(shots.trajectory, axis=-1) * size
        while True:
            side = int(2 * _FIELD * (radius_cells + _MARGIN_CELLS)) | 1
            self._pitch_px = _FIELD * size / side
            blurred = _outline(shots, min(radius_cells, _OUTLINE_CELLS), side, self._pitch_px)
            self._pixels = np.nonzero(binary_dilation(blurred > _FAINTEST_PIXEL * blurred.max()))
            if len(self._pixels[0]) <= _MOST_PIXELS:
                break
            radius_cells *= 0.9
        self._places_px = (np.arange(side) - side // 2) * self._pitch_px
        count = max(int(np.median((distances <= radius_cells).sum(axis=1))), 2)
        readouts, step = np.arange(len(shots))[:, None], max(round(count / (2 * radius_cells)), 1)
        # About one sample in each cell, since oversampled ones add time and little else.
        chosen = np.sort(np.argsort(distances, axis=1)[:, :count])[:, ::step]
        self.shots = replace(
            shots, samples=shots.samples[:, readouts, chosen], trajectory=shots.trajectory[readouts, chosen]
        )
        rings = np.rint(distances[readouts, chosen]).astype(int)
        power, counts = np.square(np.abs(self.shots.samples)).mean(axis=0), np.bincount(rings.ravel()).clip(1)
        self._levels = (np.bincount(rings.ravel(), power.ravel()) / counts)[rings]
        # Samples that share a cell share the model's error too.
        self._crowding = counts[rings] / (2 * np.pi * rings).clip(1)
        self._noise_std, self.temper, self.coil_errors = noise_std, _LEAST_TEMPER, np.ones(len(shots))
        self._variances = self._levels.max() * blurred[self._pixels] ** 2 / np.sum(blurred**2)
        self.slopes = np.zeros((3, *self.shots.samples.shape), np.complex64)
        self._learnt_rad = np.zeros(len(shots))

    def at_rest(self, poses: np.ndarray) -> np.ndarray:
        """The samples stay where the turns put them when the image was learnt. More turn is modelled."""
        further_rad = poses[:, TURN_RAD] - self._learnt_rad
        return self.shots.unshifted(self.shots.levelled(poses)) - further_rad[:, None] * self.slopes[TURN_RAD]

    def turning(self, samples: np.ndarray) -> np.ndarray:
        return np.zeros_like(samples)

    def learn(self, poses: np.ndarray, errors: np.ndarray) -> None:
        kx, ky = np.moveaxis(self.shots.turned(poses), -1, 0)
        self._along = [np.exp(-2j * np.pi * k[..., None] * self._places_px) for k in (ky, kx)]
        self._weights = 1 / (self._noise_std**2 + self._levels * self._crowding * errors[:, None])
        samples = self.shots.unshifted(self.shots.levelled(poses))
        (y, x), side = self._pixels, len(self._places_px)
        # The normal matrix depends only on the distance between two pixels.
        lags_px = np.arange(1 - side, side) * self._pitch_px
        down, across = (np.exp(2j * np.pi * k.reshape(-1, 1) * lags_px) for k in (ky, kx))
        spread = (down.T * self._weights.ravel()) @ across
        normal = spread[y[:, None] - y + side - 1, x[:, None] - x + side - 1]
        normal[np.diag_indices(len(y))] += 1 / self._variances
        self._root = cholesky(normal, lower=True, check_finite=False)
        images = self._fitted(samples)
        by_y, by_x = (self._forward(-2j * np.pi * images * at) for at in np.ix_(*[self._places_px] * 2))
        self.slopes[TURN_RAD] = ky / self.shots.aspect * by_x - kx * self.shots.aspect * by_y
        self._learnt_rad = poses[:, TURN_RAD]
        weighed = (samples - self._forward(images)) * self._weights
        self.temper = max(_LEAST_TEMPER, self._scatter(samples, weighed))

    def _scatter(self, samples: np.ndarray, weighed: np.ndarray) -> float:
        """How much more the spokes of one shot disagree about their shift and phase than Q expects.

        Off-resonance and eddy currents give each direction a shift and a phase of its own.
        """
        kx, ky = np.moveaxis(2 * np.pi * self.shots.trajectory, -1, 0)
        effects = 1j * np.array([kx, ky, np.ones_like(kx)], float)[:, None] * samples
        scores = np.einsum("icrn,crn->ri", effects.conj(), weighed).real
        information = np.einsum("icrn,jcrn->rij", effects.conj(), effects * self._weights).real
        members = 1.0 * (self.shots.numbers == np.arange(self.shots.numbers[-1] + 1)[:, None])

        def explained(scores: np.ndarray, information: np.ndarray) -> float:
            inverses = np.linalg.pinv(information, 1e-9, hermitian=True)
            return float(np.einsum("ri,rij,rj", scores, inverses, scores))

        by_shot = explained(members @ scores, np.tensordot(members, information, 1))
        # A spoke shows two of a pose's three numbers.
        freedom = (2 * members.sum(axis=1) - 3).clip(0).sum()
        return _SCATTER_MARGIN * (explained(scores, information) - by_shot) / max(freedom, 1)

    def _forward(self, images: np.ndarray) -> np.ndarray:
        down, across = (waves.reshape(-1, waves.shape[-1]) for waves in self._along)
        return ((down @ images) * across).sum(axis=-1).reshape(*images.shape[:-2], *self._levels.shape)

    def _adjoint(self, samples: np.ndarray) -> np.ndarray:
        down, across = (waves.reshape(-1, waves.shape[-1]).conj() for waves in self._along)
        return (down.T * samples.reshape(len(samples), 1, -1)) @ across

    def _fitted(self, samples: np.ndarray) -> np.ndarray:
        images, (y, x) = self._adjoint(samples * self._weights), self._pixels
        values = cho_solve((self._root, True), images[:, y, x].T, check_finite=False).T
        images[:] = 0
        images[:, y, x] = values
        return images

    def weigh(self, samples: np.ndarray) -> np.ndarray:
        return (samples - self._forward(self._fitted(samples))) * self._weights

    def curvature(self, effects: np.ndarray, basis: np.ndarray) -> np.ndarray:
        weighted, (y, x) = effects * self._weights, self._pixels
        own = np.einsum("icrn,jcrn->rij", effects.conj(), weighted).real
        by_readout = weighted.transpose(2, 0, 1, 3).reshape(len(basis), -1, effects.shape[3])
        back = [
            values @ (down[:, y] * across[:, x]).conj()
            for values, down, across in zip(by_readout, *self._along, strict=True)
        ]
        back = (basis.T @ np.reshape(back, (len(basis), -1)).view(float)).view(complex).reshape(-1, len(y))
        absorbed = solve_triangular(self._root, back.T, lower=True, check_finite=False).T
        absorbed = np.ascontiguousarray(absorbed).view(float).reshape(basis.shape[1] * len(effects), -1)
        direct = np.einsum("ra,rij,rb->aibj", basis, own, basis, optimize=True)
        return direct - (absorbed @ absorbed.T).reshape(direct.shape)

    def surprise(self, weighed: np.ndarray) -> np.ndarray:
        """The diagonal of Q comes from random probes, averaged over each ring of samples."""
        probes = np.exp(2j * np.pi * np.random.default_rng(0).random((4, *self._levels.shape)))
        roots = np.sqrt(self._weights)
        left = (probes.conj() * self.weigh(probes / roots) / roots).real.mean(axis=(0, 1)).clip(1e-3)
        expected = self._levels * self._crowding * self._weights * left
        found = self._levels * self._crowding * np.square(np.abs(weighed)).mean(axis=0)
        return np.array([found, expected, expected**2]).sum(axis=2)


def _outline(shots: Shots, radius_cells: float, side: int, pitch_px: float) -> np.ndarray:
    """A blurred magnitude image (side, side), without ringing."""
    reach = np.linalg.norm(shots.trajectory, axis=-1) * max(shots.shape) / radius_cells
    inside = reach < 1
    weights = density_weights(shots.trajectory, shots.shape)[inside] * np.cos(np.pi / 2 * reach[inside]) ** 2
    fourier = Nufft(shots.trajectory[inside] * pitch_px, (side, side), COARSE_TOLERANCE)
    return root_sum_of_squares(fourier.adjoint(shots.samples[:, inside] * weights)).astype(float)
