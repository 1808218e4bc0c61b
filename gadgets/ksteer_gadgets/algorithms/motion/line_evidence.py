"""How well Cartesian lines agree with one another.

Each image column is taken as a Gaussian random field whose variance follows the edges of the image so far.
Those edges and the coils tie each line to its neighbours, so Q is made of blocks of nearby lines.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import LOG_GAIN, TURN_RAD, Shots
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.algorithms.motion.correction import line_maps, merged_lines, solve_at_rest
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.motion import coil_slopes

_COLUMN_COILS = 3
"""The virtual coils of each column."""
_BLOCK_SIZE = 48
"""Lines times coils. Each block is compared with itself and the block before."""
_COIL_REACH = 16
"""In lines: how far the sensitivities spread a line."""
_BAND_LINES = 24
"""A block's variance follows the edges that show within about this many lines of it."""
_MAP_ERROR = 0.02
"""As a share of a line."""
_COIL_TEMPER, _CONTIGUOUS_TEMPER = 2.5, 14
"""Errors of the maps are smooth, so several samples count as one. They can pass for a pose where a shot is a
block of neighbouring lines."""
_LEAK, _LEAK_LINES = 2, 6
"""Errors of the maps also carry that share of each line's signal over to the lines this near."""
_FAINTEST_WRAP = 0.01
"""A second set of maps counts if it holds this share of the first one's energy."""
_LEAST_TAPER = 0.2


class LineEvidence:
    """On the central `width` samples of each line, tapered so that the columns are nearly independent."""

    def __init__(self, shots: Shots, noise_std: float, width: int) -> None:
        assert shots.rows is not None
        self._rows, self._height, width = shots.rows, shots.shape[0], min(width, shots.shape[1])
        kept = slice(first := shots.shape[1] // 2 - width // 2, first + width)
        self.shots = replace(shots, samples=shots.samples[..., kept], trajectory=shots.trajectory[:, kept])
        offsets = np.arange(width, dtype=np.float32) - width // 2
        self._taper = np.cos(np.pi * offsets / (width + 1))
        self._noise_std, self._zoom = noise_std * 0.5**0.5, shots.shape[1] / width
        self._shear = 2 * np.pi * shots.trajectory[:, :1, 1] / shots.aspect * offsets * self._zoom
        self.temper = 1.0
        if len(shots.samples) > 1:
            self.temper = _COIL_TEMPER + _CONTIGUOUS_TEMPER * shots.contiguity
        # A navigator sees a shift along y through the coils alone, and so counts for little once they move.
        self.coil_errors = np.where(shots.is_navigator, 15.0, 2.0)
        self.slopes = np.zeros((3, *self.shots.samples.shape), np.complex64)
        self._bend, self._learnt_gains = np.zeros_like(self.slopes[0]), np.zeros(len(shots))

    def at_rest(self, poses: np.ndarray) -> np.ndarray:
        """A turn shifts each column along y, which is undone exactly. The rest of it comes from the image."""
        moves = poses[:, : TURN_RAD + 1].T[:, None, :, None].astype(np.float32)
        # A line would fit better merely by being weaker, so its gain is held at that of the image.
        gains = np.where(self.shots.shows_gain, self.shots.levelled(poses)[:, LOG_GAIN], self._learnt_gains)
        samples = self.shots.unshifted(np.column_stack([poses[:, :LOG_GAIN], gains]))
        if moves[TURN_RAD].any():
            samples = to_kspace(to_image(samples, (-1,)) * np.exp(1j * self._shear * moves[TURN_RAD]), (-1,))
        return samples - (moves * self.slopes).sum(axis=0) - self._bend

    def turning(self, samples: np.ndarray) -> np.ndarray:
        return to_kspace(1j * self._shear * to_image(samples, (-1,)), (-1,))

    def learn(self, poses: np.ndarray, errors: np.ndarray) -> None:
        self._learnt_gains = self.shots.levelled(poses)[:, LOG_GAIN]
        samples, is_navigator = self.at_rest(poses) * self._taper, self.shots.is_navigator
        lines = ~is_navigator
        frame = merged_lines(samples[:, lines], self._rows[lines], self._height, errors[lines])
        frame, reference = frame.knowing(self._noise_std), self.shots.calibration
        reference = None if reference is None else resize_centred(reference, frame.shape) * self._taper
        maps = line_maps(frame, reference, with_phase=False)
        image = solve_at_rest(frame, maps)
        sets = 1 + (np.linalg.norm(image[1:]) ** 2 > _FAINTEST_WRAP * np.linalg.norm(image[0]) ** 2)
        image, maps = image[:sets], maps[:sets]
        self._linearise(image, maps, poses[:, TURN_RAD, None].astype(np.float32))
        prior = _Prior(frame, image, maps)
        self._mixing, self._count = prior.mixing, prior.mixing.shape[1]
        self._leaks = prior.leaks * (self._count > 1)
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        self._levels, self._expected = np.zeros((2, frame.shape[1], len(errors)), np.float32)
        distinct, step = frame.grid.lines, _BLOCK_SIZE // self._count
        for start in range(step, max(len(distinct), step + 1), step):
            members = np.flatnonzero(np.isin(self._rows, distinct[start - step : start + step]) & lines)
            members = members[np.argsort(self._rows[members], kind="stable")]
            known = int(np.sum(self._rows[members] < distinct[start])) if start > step else 0
            self._add_block(members, prior.covariance(self._rows[members]), errors, known)
        if len(members := np.flatnonzero(is_navigator)):
            # Navigators may have a contrast of their own, so they are compared only with one another.
            level = np.square(np.abs(self._columns(self.at_rest(poses))[:, members])).mean(axis=(1, 2, 3))
            alike = np.kron(np.ones((len(members),) * 2), np.eye(self._count))
            self._add_block(members, (level[:, None, None] * alike).astype(np.complex64), errors, 0)

    def _add_block(self, members: np.ndarray, covariance: np.ndarray, errors: np.ndarray, known: int) -> None:
        """Q gains the misfit of these readouts, given the first `known` of them."""
        rows, count, diagonal = self._rows[members], self._count, np.einsum("xii->xi", covariance)
        self._levels[:, members] = diagonal.real.reshape(len(diagonal), -1, count).mean(axis=2)
        levels = np.repeat(self._levels[:, members], count, axis=1)
        shared = (rows[:, None] == rows) * (_MAP_ERROR**2 * (1 + self._leaks[rows]))
        covariance += levels[..., None] * np.kron(shared, np.eye(count)).astype(np.float32)
        diagonal += self._noise_std**2 + levels * np.repeat(errors[members], count).astype(np.float32)
        roots = (lapack.cpotrf(one, lower=1)[0] for one in covariance)
        whiteners = np.array([lapack.ctrtri(root, lower=1)[0][known * count :] for root in roots])
        precision = whiteners.conj().mT @ whiteners
        expected = np.einsum("xii->xi", precision).real * levels
        self._expected[:, members] += expected.reshape(len(levels), -1, count).sum(axis=2)
        self._blocks.append((members, precision))

    def _linearise(self, image: np.ndarray, maps: np.ndarray, turns_rad: np.ndarray) -> None:
        """The coils stay behind, and a turn tilts each line off its row. The tilt is a Taylor series."""
        y_px = (np.arange(self._height, dtype=np.float32) - self._height // 2)[:, None]
        waves = np.exp(-2j * np.pi * self.shots.trajectory[:, :1, 1] * y_px.T) / self._height**0.5

        def lines_of(coil_images: np.ndarray) -> np.ndarray:
            return to_kspace(waves @ coil_images, (-1,)) / self._taper.clip(_LEAST_TAPER)

        slopes = coil_slopes(maps, (self._zoom, self.shots.aspect))
        slopes[0] /= self._zoom
        coil_images = Coils(maps).forward(image)
        tilts = 2j * np.pi * self.shots.aspect * self.shots.trajectory[..., 0]
        self.slopes = lines_of((slopes * image[:, None]).sum(axis=1))
        self.slopes[TURN_RAD] += tilts * lines_of(coil_images * y_px)
        self._bend = (tilts * turns_rad) ** 2 / 2 * lines_of(coil_images * y_px**2)
        self._bend += (tilts * turns_rad) ** 3 / 6 * lines_of(coil_images * y_px**3)

    def _columns(self, samples: np.ndarray) -> np.ndarray:
        """([effect,] coil, readout, sample) to (column, readout, virtual coil, effect)."""
        profiles = to_image(samples * self._taper, (-1,)).reshape(-1, *samples.shape[-3:])
        return self._mixing[:, None] @ profiles.T

    def weigh(self, samples: np.ndarray) -> np.ndarray:
        columns = self._columns(samples)
        weighed = np.zeros_like(columns)
        for members, precision in self._blocks:
            own = columns[:, members]
            weighed[:, members] += (precision @ own.reshape(len(own), -1, 1)).reshape(own.shape)
        return to_kspace((self._mixing.conj().mT[:, None] @ weighed).T[0], (-1,)) * self._taper

    def gram(self, effects: np.ndarray) -> np.ndarray:
        """Tᴴ Q T as (readout, effect, readout, effect), for effects (effect, coil, readout, sample)."""
        columns, count, kinds = self._columns(effects), len(self._rows), len(effects)
        total = np.zeros((count, kinds, count, kinds), np.complex64)
        for members, precision in self._blocks:
            own, size = columns[:, members], len(members)
            half = precision.reshape(len(own), -1, size, self._count).swapaxes(1, 2) @ own
            half = half.reshape(len(own), size, size, self._count, kinds).transpose(2, 0, 3, 1, 4)
            left = own.transpose(1, 3, 0, 2).reshape(size, kinds, -1).conj()
            block = left @ half.reshape(size, -1, size * kinds)
            total[np.ix_(members, np.arange(kinds), members)] += block.reshape(size, kinds, size, kinds)
        return total

    def curvature(self, effects: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return np.einsum("ra,risj,sb->aibj", basis, self.gram(effects).real, basis, optimize=True)

    def surprise(self, weighed: np.ndarray) -> np.ndarray:
        found = self._levels * np.square(np.abs(self._columns(weighed / self._taper**2))).sum(axis=(2, 3))
        return np.array([found, self._expected, self._expected**2 / self._count]).sum(axis=1, dtype=float)


class _Prior:
    """The object's spectrum along y, the place of its edges, and each column's virtual coils."""

    def __init__(self, frame: Measurement, image: np.ndarray, maps: np.ndarray) -> None:
        energies = np.square(np.abs(frame.samples), dtype=float).sum(axis=0).mean(axis=1)
        signal = (energies - len(frame.samples) * frame.noise_std**2).clip(0.05 * energies) + 1e-20
        levels = np.interp(np.arange(frame.shape[0]), frame.grid.lines, np.log(signal))
        self._amplitudes = np.exp(gaussian_filter1d(levels, 1.5) / 2).astype(np.float32)
        self.leaks = _LEAK * gaussian_filter1d(self._amplitudes**2, _LEAK_LINES) / self._amplitudes**2
        self._whitened = to_kspace(image, (-2,)) / self._amplitudes[:, None]
        seen = np.moveaxis(maps * np.sqrt(gaussian_filter1d(np.abs(image), 2, axis=1))[:, None], -1, 0)
        vectors = np.linalg.eigh((seen @ seen.conj().mT).sum(axis=1))[1]
        self.mixing = np.ascontiguousarray(vectors[..., ::-1][..., :_COLUMN_COILS].conj().mT)
        self._kernels = _by_lag(self.mixing[:, None] @ np.moveaxis(maps, -1, 0))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """(column, row and coil, row and coil) of the signal, for rising rows."""
        height, reach = len(self._amplitudes), _COIL_REACH * (self.mixing.shape[2] > 1)
        near = np.arange(rows[0] - reach, rows[-1] + reach + 1)
        band = max(_BAND_LINES, len(near) / 2)
        window = np.exp(-0.5 * ((np.arange(height) - near.mean()) / band) ** 2).astype(np.float32)
        edges = np.square(np.abs(to_image(self._whitened * window[:, None], (-2,))))
        # Blurred, since an image that follows its own data too closely would agree with any pose.
        edges = gaussian_filter(edges, (0, 0.3 * max(height / band, 4), 0.5), mode="wrap")
        edges *= np.square(np.abs(self._whitened[:, rows])).mean() / (edges.mean() + 1e-20)
        edges += 3e-3 * edges.mean(axis=1, keepdims=True) + 1e-4 * edges.mean()
        prior = _by_lag(edges.transpose(2, 0, 1))[..., (near[:, None] - near) % height]
        offsets = rows[:, None] - near
        gains = self._amplitudes[near % height] * (np.abs(offsets) <= min(reach, (height - 1) // 2))
        encoding = (self._kernels[..., offsets % height] * gains).swapaxes(2, 3)
        encoding = encoding.reshape(*encoding.shape[:2], -1, len(near))
        return (encoding @ prior @ encoding.conj().mT).sum(axis=1)


def _by_lag(profiles: np.ndarray) -> np.ndarray:
    """What multiplying by profiles (..., y) does between lines, by their distance."""
    return np.fft.fft(np.fft.ifftshift(profiles, -1), norm="forward")
