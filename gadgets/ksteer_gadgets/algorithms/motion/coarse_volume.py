"""The centre of a volume's k-space, on which poses are fitted: its maps, its scout and its image."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_erosion

from ksteer_gadgets.algorithms.calibration.centre import Calibration
from ksteer_gadgets.algorithms.calibration.sensitivities import choose_estimator
from ksteer_gadgets.algorithms.data.compression import principal_coils
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import MOVE, Shots
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.motion.correction import solve_at_rest
from ksteer_gadgets.algorithms.motion.registration import Template
from ksteer_gadgets.algorithms.motion.shading import shading_slopes
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.motion import CoilDrift, coil_slopes
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft

_CELLS = 40
"""Across the field of view, which gives a head voxels of 6 mm."""
_COILS = 8
_MOST_SPOKES = 4000
"""More than sample that grid fully."""


class CoarseVolume:
    """Its samples are those of a few virtual coils, scaled to a peak near 1."""

    def __init__(self, shots: Shots, noise_std: float, *, has_scout: bool = True) -> None:
        if shots.rows is None:
            shots = shots.taking(np.random.default_rng(0).random(len(shots)) < _MOST_SPOKES / len(shots))
        centre = shots.cropped(_CELLS).samples if shots.calibration is None else shots.calibration
        scale = float(np.abs(centre).max()) or 1.0
        self._mixing = principal_coils(centre)[0][:_COILS] / np.float32(scale)
        self.shots, self.noise_std = self.reduced(shots), noise_std / scale
        shape, kspace = self.shots.shape, self.shots.calibration
        if kspace is None:
            frame = Measurement.along(self.shots.samples, self.shots.trajectory, shape)
            self._coils, self._seen = Coils(choose_estimator(frame)(frame)), frame.coil_images
            self._scouted = np.zeros(shape[:2], bool)
        else:
            # From the moving shots themselves, a second set of maps would hold their ghosts.
            self._coils = Coils(Calibration(kspace).maps(shape, with_phase=False)[: 1 + has_scout])
            kspace = resize_centred(kspace, shape)
            self._seen = to_image(kspace, (1, 2, 3))
            self._scouted = binary_erosion(kspace.any(axis=(0, 3)), iterations=2)
        self._image: np.ndarray | None = None
        self.is_alike: bool | None = None
        """Whether the scout has the contrast of the readouts that are fitted, once that has been tried."""
        self.shade(has_shading=True)

    def reduced(self, shots: Shots) -> Shots:
        return shots.cropped(_CELLS).mixed(self._mixing)

    def shade(self, *, has_shading: bool) -> None:
        """Says whether the templates are to include the coils' common shading."""
        maps, image, pixel_mm = self._coils.maps, self._coils.adjoint(self._seen), self.shots.pixel_mm
        self._slopes = coil_slopes(
            maps, pixel_mm, shading_slopes(maps, image, pixel_mm) if has_shading else None
        )
        self.scout = Template(image, self._seen, self._slopes)

    def within_scout(self, probes: Shots) -> Shots:
        """The lines that the scout holds, with their neighbours."""
        sizes = np.array(self._scouted.shape)
        cells = (np.rint(probes.trajectory[:, 0, :0:-1] * sizes).astype(int) + sizes // 2) % sizes
        return probes.taking(self._scouted[tuple(cells.T)])

    @property
    def image(self) -> Template:
        """From the last `solve`."""
        assert self._image is not None
        return Template(self._image, self._coils.forward(self._image), self._slopes)

    @property
    def blur(self) -> float:
        """Of the last `solve`: how widely its edges are spread, which ghosts and blurring both raise."""
        assert self._image is not None
        image = root_sum_of_squares(self._image)
        edges = root_sum_of_squares(np.array([np.roll(image, 1, axis) - image for axis in range(3)]))
        return float(np.sqrt(edges).sum() ** 2 / (edges.sum() + 1e-30))

    def solve(self, poses_mm: np.ndarray, is_spoiled: np.ndarray, *, afresh: bool = False) -> np.ndarray:
        """Finds the image at rest. Returns (2, shot): the imaging readouts' misfit and energy."""
        lines = self.shots.taking(~self.shots.is_navigator & ~is_spoiled[self.shots.segments])
        poses, radii = lines.in_pixels(poses_mm[lines.segments]), np.linalg.norm(lines.trajectory, axis=-1)
        turned, samples = lines.turned(poses), lines.unshifted(poses)
        if lines.rows is None:
            frame = Measurement.along(samples, turned, lines.shape)
        else:
            weights = (radii < 0.5) / np.bincount(lines.rows)[lines.rows, None]
            frame = Measurement(samples, Nufft(turned, lines.shape, COARSE_TOLERANCE, weights))
        plain = Nufft(turned, lines.shape, COARSE_TOLERANCE)
        drift = CoilDrift(plain, self._slopes, poses[:, MOVE])
        # The coils' drift follows from the last image.
        samples = samples if self._image is None else samples - drift.forward(self._image)
        frame = replace(frame, samples=samples, known_noise_std=self.noise_std)
        self._image = solve_at_rest(frame, self._coils.maps, None if afresh else self._image)
        left = samples - plain.forward(self._coils.forward(self._image))
        weights = frame.fourier.weights * np.cos(np.pi * radii.clip(max=0.5))
        energies = (np.square(np.abs([left, samples])) * weights).sum(axis=(1, 3))
        return np.array([np.bincount(lines.segments, each, len(poses_mm)) for each in energies])
