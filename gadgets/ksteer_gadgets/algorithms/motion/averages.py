"""Brings the averages of one image into the pose and phase of the first, and adds them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ksteer_gadgets.algorithms.calibration.echo_phase import lead
from ksteer_gadgets.algorithms.compute.arrays import lowest, radii
from ksteer_gadgets.algorithms.data.line_grid import LineGrid
from ksteer_gadgets.algorithms.data.noise import estimate_noise_std
from ksteer_gadgets.algorithms.data.shots import MOVE, SHIFT, TURN, VOLUME_POSE_SIZE, Shots
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.motion.correction import lines_at_rest
from ksteer_gadgets.algorithms.motion.registration import Template, register
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft

_CELLS = {1: 48, 2: 32}
"""The coarse grid on which poses are fitted, by the number of phase-encoded axes."""
_HEAD_MM = 240
"""The fit's steps and tolerances are a head's, so any field of view is scaled to this."""
_LEAST_TURN_PX, _CERTAINTY = 0.4, 6
"""A turn is undone if it moves the image's edge this far, and exceeds its own deviation this many times."""
_PHASE_LINES = 32
_LEAST_ODD, _ODD_FACTOR = 0.05**2, 6
"""A shot is odd if this share of its energy disagrees, and this many times the share of most shots."""
_STRONG, _NOISE_VARIES = 10, 1.5
"""Times the usual noise power: from which a sample holds signal, and what real noise reaches at times."""


class Average(NamedTuple):
    data: np.ndarray
    """(line, coil, x), aligned."""
    weights: np.ndarray
    """(line, x): 0 where a turn left no sample."""
    pose_mm: np.ndarray


class Disagreement(NamedTuple):
    """Between two averages, as squared relative errors. Arrays run over the shots."""

    distances: np.ndarray
    """Beyond what noise explains."""
    is_odd: np.ndarray
    noise: float
    """Of one average."""


class Averages:
    """All have the lines of `first`. Samples are held over `scale`, so that their squares stay in range."""

    def __init__(self, first: LineGrid, fov_mm: tuple[float, ...], calibration: np.ndarray | None) -> None:
        """`calibration` is a slice's separate reference lines."""
        self._calibration = calibration
        self._order, self.scale = np.argsort(first.targets), float(np.abs(first.data).max()) or 1.0
        self.grid = LineGrid(
            first.shape, first.targets[self._order], first.data[:0], first.acquired[self._order]
        )
        self.shape = (*first.shape, first.data.shape[2])
        self._fov_mm = np.array(fov_mm if all(fov_mm) else self.shape, float)[::-1]
        self._template: Template | None = None
        self.each: dict[int, Average] = {}

    def fits(self, lines: LineGrid) -> bool:
        is_alike = (*lines.shape, lines.data.shape[2]) == self.shape
        return is_alike and np.array_equal(np.sort(lines.targets), self.grid.targets)

    def add(self, number: int, lines: LineGrid, *, may_move: bool) -> None:
        """Replaces an earlier average of that number. Unless it `may_move`, only its phase is aligned."""
        data = lines.data[np.argsort(lines.targets)]
        data *= np.float32(1 / self.scale)
        average = Average(data, self.grid.acquired.astype(np.float32), np.zeros(VOLUME_POSE_SIZE))
        first = next(iter(self.each), number)
        if first == number:
            self._template = None
        else:
            reference = self.each[first].data
            average = self._moved_back(average, reference) if may_move else average
            strong = np.argsort(-_energies(reference))[:_PHASE_LINES]
            lead_rad = lead(*(to_image(each[strong], (-1,)) for each in (average.data, reference)))
            turns = np.exp(-1j * lead_rad).astype(np.complex64)
            if np.ptp(lead_rad):
                average = average._replace(data=to_kspace(to_image(average.data, (-1,)) * turns, (-1,)))
            else:
                average.data[:] *= turns[0]
        self.each[number] = average

    def combined(self, is_sound: dict[int, np.ndarray]) -> tuple[LineGrid, LineGrid | None, float]:
        """The mean; noise as strong as the mean's, from the differences; and the typical count of averages.

        `is_sound` marks each average's lines. The others count only where no average has a sound one.
        """
        if len(self.each) == 1:
            return self.grid._replace(data=next(iter(self.each.values())).data), None, 1.0
        sums = np.zeros((2, len(self.grid.targets), *self.grid.data.shape[1:]), np.complex64)
        counts = np.full(sums[:, :, :1].shape, 1e-12, np.float32)
        # Every other average goes into one half, so that a drift affects both alike.
        for place, (number, each) in enumerate(self.each.items()):
            weights = (each.weights * np.where(is_sound[number], 1, np.float32(1e-6))[:, None])[:, None]
            sums[place % 2] += each.data if weights.min() > 0.5 else each.data * weights
            counts[place % 2] += weights
        total, is_paired = counts.sum(axis=0), counts.min(axis=0) > 0.5
        mean, count = (
            (sums[0] + sums[1]) * (1 / total),
            1 / np.mean(1 / total[:, 0][self.grid.acquired].clip(1)),
        )
        if not is_paired.any():
            return self.grid._replace(data=mean), None, float(count)
        sums *= np.sqrt(counts[::-1] / counts) / total
        noise = sums[0] - sums[1]
        # What the alignment leaves of strong signal is no noise.
        powers, usual = np.square(np.abs(mean)), _noise_powers(np.square(np.abs(noise)), is_paired)
        is_used = is_paired & (powers < _STRONG * np.maximum(usual, _noise_powers(powers, is_paired) / 4))
        used = is_used.sum(axis=(0, 2), keepdims=True).clip(1) / self.grid.acquired.sum()
        noise *= is_used / np.sqrt(used, dtype=np.float32)
        return self.grid._replace(data=mean), self.grid._replace(data=noise), float(count)

    def disagreement(self, number: int, other: int, shots: np.ndarray) -> Disagreement:
        """`shots` numbers each line's shot from 0."""
        one, two = self.each[number], self.each[other]
        shared = (one.weights * two.weights > 0)[:, None]
        left, total = (np.square(np.abs(each)) for each in (one.data - two.data, one.data + two.data))
        noise = _noise_powers(left, shared)
        # The noise of a sum is independent of the difference's, so this choice biases nothing.
        is_strong = shared & (total > _STRONG * noise)
        counts, expected, found, energies = (
            np.bincount(shots, (values * is_strong).sum(axis=(1, 2), dtype=float))
            for values in (np.float32(1), noise, left, total / 4)
        )
        excess = (found - expected * (_NOISE_VARIES + _CERTAINTY / np.sqrt(counts.clip(1)))).clip(0)
        shares = excess / (energies + 1e-30)
        energy, is_odd = energies.sum() or 1, shares > max(_LEAST_ODD, _ODD_FACTOR * np.median(shares))
        return Disagreement(excess / energy, is_odd, float(noise.sum() * shared.sum() / 2 / energy))

    def _coarse(self, data: np.ndarray) -> np.ndarray:
        """The magnitude (1, z, y, x), which neither the phase nor, much, the coils' own places disturb."""
        centre = self.grid._replace(data=data).centre(_CELLS[1 + (self.shape[0] > 1)])
        image = root_sum_of_squares(
            to_image(centre * np.cos(np.pi * radii(centre.shape[1:]).clip(max=0.5)), (1, 2, 3))
        )
        return (image / (image.mean() or 1))[None].astype(np.complex64)

    def _lines(self, grid: LineGrid, fov_mm: np.ndarray) -> Shots:
        shape = (*grid.shape, grid.data.shape[2])
        return Shots(
            samples=grid.data.swapaxes(0, 1),
            trajectory=grid.trajectory,
            shape=shape,
            pixel_mm=tuple(fov_mm / shape[::-1]),
            segments=np.zeros(len(grid.data), int),
            is_navigator=np.zeros(len(grid.data), bool),
            rows=grid.targets,
        )

    def _moved_back(self, average: Average, reference: np.ndarray) -> Average:
        if self._template is None:
            self._seen = seen = self._coarse(reference)
            self._template = Template(seen, seen, np.zeros((MOVE.stop, 1, *seen.shape), np.complex64))
        zoom, coarse = _HEAD_MM / self._fov_mm[:2].max(), to_kspace(self._coarse(average.data), (1, 2, 3))
        probes = self._lines(LineGrid.of(coarse), zoom * self._fov_mm)
        # The fit reaches only a few voxels, so it starts at the peak of the correlation.
        likeness = to_image(coarse * to_kspace(self._seen, (1, 2, 3)).conj(), (1, 2, 3)).real[0]
        start = np.zeros((1, VOLUME_POSE_SIZE))
        start[0, SHIFT] = (
            np.unravel_index(likeness.argmax(), likeness.shape) - np.array(likeness.shape) // 2
        )[::-1] * probes.pixel_mm
        fit = register(probes, [self._template], start, 0.0, is_alike=True)
        pose_mm = np.r_[fit.poses_mm[0, SHIFT] / zoom, fit.poses_mm[0, TURN], 0, 0]
        reach_px = np.array([max(self.shape[:2]), max(self.shape[::2]), max(self.shape[1:])]) / 2
        is_turned = np.abs(pose_mm[TURN]) > np.maximum(
            _LEAST_TURN_PX / reach_px, _CERTAINTY * fit.variances[0, TURN] ** 0.5
        )
        pose_mm[TURN] *= is_turned.any()
        lines = self._lines(self.grid._replace(data=average.data), self._fov_mm)
        poses = np.repeat(lines.in_pixels(pose_mm[None]), len(lines), axis=0)
        average = average._replace(
            data=np.ascontiguousarray(lines.unshifted(poses).swapaxes(0, 1)), pose_mm=pose_mm
        )
        if not is_turned.any():
            return average
        if not self.grid.is_unbroken:
            return average if self.shape[0] > 1 else self._solved_at_rest(average, lines, poses)
        wanted = lines.turned(-poses)
        cells = np.rint(wanted[..., ::-1] * self.shape).astype(int) + np.array(self.shape) // 2
        is_measured = np.pad(self.grid.mask, 1)[
            tuple(np.moveaxis((cells + 1).clip(0, np.add(self.shape, 1)), -1, 0))
        ]
        axes = 2 + (self.shape[0] > 1)
        images = to_image(self.grid.filled(average.data), (1, 2, 3)).reshape(-1, *self.shape[-axes:])
        data = Nufft(wanted[..., :axes], self.shape[-axes:], COARSE_TOLERANCE).forward(images)
        return average._replace(
            data=np.ascontiguousarray(data.swapaxes(0, 1)), weights=average.weights * is_measured
        )

    def _solved_at_rest(self, average: Average, lines: Shots, poses: np.ndarray) -> Average:
        """An undersampled slice would turn its aliases too, so its lines come from a reconstruction."""
        flat = replace(
            lines,
            trajectory=lines.trajectory[..., :2],
            shape=self.shape[1:],
            pixel_mm=lines.pixel_mm[:2],
            calibration=self._calibration,
        )
        noise_std = estimate_noise_std(flat.samples, Cartesian(self.grid.mask[0]))
        samples = lines_at_rest(flat, poses[:, [0, 1, 5, 6, 7]], noise_std)
        return average._replace(data=np.ascontiguousarray(samples.swapaxes(0, 1), np.complex64))


def _noise_powers(powers: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """(coil, 1): the mean of powers (line, coil, x) that hold mostly noise."""
    some = powers[:: len(powers) // 64 + 1].swapaxes(0, 1)[:, is_measured[:: len(powers) // 64 + 1, 0]]
    return (lowest(some, 0.5) / np.float32(np.log(2)))[:, None]


def _energies(lines: np.ndarray) -> np.ndarray:
    parts = lines.reshape(len(lines), -1).view(np.float32)
    return np.einsum("ln,ln->l", parts, parts).astype(float)
