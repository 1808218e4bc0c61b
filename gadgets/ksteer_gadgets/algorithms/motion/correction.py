"""From readouts and their poses to what a subject at rest would have given."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.centre import Calibration, best_calibration
from ksteer_gadgets.algorithms.calibration.sensitivities import calibration_of, choose_estimator
from ksteer_gadgets.algorithms.data.compression import mix_coils
from ksteer_gadgets.algorithms.data.measurement import Measurement
from ksteer_gadgets.algorithms.data.shots import TURN_RAD, Shots
from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.algorithms.operators.cartesian import Cartesian
from ksteer_gadgets.algorithms.operators.coils import Coils
from ksteer_gadgets.algorithms.operators.motion import CoilDrift, coil_slopes
from ksteer_gadgets.algorithms.operators.nufft import COARSE_TOLERANCE, Nufft
from ksteer_gadgets.algorithms.operators.sense import Sense
from ksteer_gadgets.algorithms.priors.edges import Edges
from ksteer_gadgets.algorithms.solvers.projections import FIRST_THRESHOLD, project_and_shrink

_ALIKE_ERROR = 0.03**2
"""Repeats whose errors are below this count alike."""
_NEAR_STEPS = 10


def merged_lines(samples: np.ndarray, rows: np.ndarray, height: int, errors: np.ndarray) -> Measurement:
    """Lines (coil, readout, sample) on their grid. Repeats are averaged, each by its own squared error."""
    distinct, which = np.unique(rows, return_inverse=True)
    shares = (which == np.arange(len(distinct))[:, None]) / (errors + _ALIKE_ERROR)
    merged = (shares / shares.sum(axis=1, keepdims=True)).astype(np.complex64) @ samples
    mask = np.isin(np.arange(height), distinct)[:, None] & samples.any(axis=(0, 1))
    return Measurement(merged, Cartesian(mask))


def line_calibration(frame: Measurement, reference: np.ndarray | None) -> Calibration:
    """Reference lines come first, since the frame's own may disagree."""
    return best_calibration(None if reference is None else Calibration(reference), calibration_of(frame))


def line_maps(frame: Measurement, reference: np.ndarray | None, with_phase: bool = True) -> np.ndarray:
    return line_calibration(frame, reference).maps(frame.shape, with_phase=with_phase)


def solve_at_rest(frame: Measurement, maps: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
    """The images (set, *spatial) under the prior of `pocs`, for any operator. `near` is a start."""
    coils, scale = Coils(maps), frame.brightness or 1.0
    target, last = (
        coils.adjoint(frame.coil_images) / np.float32(scale),
        Edges.last_threshold(frame.noise_std / scale),
    )
    start, first = (target, FIRST_THRESHOLD) if near is None else (near / np.float32(scale), 3 * last)
    normal, prior = Sense(frame.fourier, coils).normal, Edges(len(frame.shape), 2 if coils.count > 1 else 3)
    return (
        project_and_shrink(
            normal, target, start, prior, (first, last), None if near is None else _NEAR_STEPS
        ).image
        * scale
    )


def spokes_at_rest(
    shots: Shots, poses: np.ndarray, noise_std: float, is_rough: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Samples and their trajectory. A rough result ignores that the coils stayed behind."""
    samples, trajectory = shots.unshifted(poses), shots.turned(poses)
    if len(samples) > 1 and poses[:, : TURN_RAD + 1].any() and not is_rough:
        frame = Measurement.along(samples, trajectory, shots.shape)
        mixing = frame.knowing(noise_std).compression()
        frame = frame.mixed(mixing)
        maps = choose_estimator(frame)(frame)
        image = solve_at_rest(frame.knowing(noise_std), maps)
        samples = samples - mix_coils(mixing.conj().T, coil_drift(shots, poses, maps).forward(image))
    return samples, trajectory


def lines_at_rest(shots: Shots, poses: np.ndarray, noise_std: float, is_rough: bool = False) -> np.ndarray:
    """A turn takes lines off the grid. They are solved where they lie, and the image brings them back."""
    assert shots.rows is not None
    samples, rows, (height, width) = shots.unshifted(poses), shots.rows, shots.shape
    if not poses[:, : TURN_RAD + 1].any():
        return samples
    turned, is_measured, alike = shots.turned(poses), samples.any(axis=(0, 1)), np.zeros(len(rows))
    offsets = (turned - shots.trajectory)[:, width // 2, :1]
    shear = np.exp(2j * np.pi * offsets * (np.arange(width) - width // 2)).astype(np.complex64)

    def sheared(lines: np.ndarray) -> np.ndarray:
        """Moved along themselves, which takes no image."""
        return to_kspace(to_image(lines, (-1,)) * shear, (-1,)) * is_measured

    rest = sheared(samples)
    mixing = merged_lines(rest, rows, height, alike).knowing(noise_std).compression()
    weights = _overlap_weights(turned, height) * is_measured * (np.abs(turned).max(axis=-1) <= 0.5)
    weighted, plain = (Nufft(turned, shots.shape, COARSE_TOLERANCE, each) for each in (weights, None))
    reference, virtual = shots.mixed(mixing).calibration, mix_coils(mixing, samples)
    drift = np.zeros_like(virtual)
    # The second pass has maps and an image that the coils' own drift no longer disturbs.
    for _ in range(1 if is_rough or len(virtual) == 1 else 2):
        maps = line_maps(merged_lines(mix_coils(mixing, rest), rows, height, alike), reference)
        image = solve_at_rest(Measurement(virtual - drift, weighted, known_noise_std=noise_std), maps)
        drift, coil_images = coil_drift(shots, poses, maps).forward(image), Coils(maps).forward(image)
        lacking = to_kspace(coil_images)[:, rows] * is_measured - sheared(plain.forward(coil_images) + drift)
        rest = sheared(samples) + mix_coils(mixing.conj().T, lacking)
    return rest


def coil_drift(
    shots: Shots, poses: np.ndarray, maps: np.ndarray, shading: np.ndarray | None = None
) -> CoilDrift:
    fourier = Nufft(shots.turned(poses), shots.shape, COARSE_TOLERANCE)
    return CoilDrift(fourier, coil_slopes(maps, shots.pixel_mm, shading), poses[:, :-2])


def _overlap_weights(trajectory: np.ndarray, height: int) -> np.ndarray:
    """Lines that cross or repeat share their weight, which keeps the operator's norm near 1."""
    overlaps = [
        (1 - np.abs(rows[:, None] - rows)).clip(0).sum(axis=1) for rows in trajectory[..., 1].T * height
    ]
    return 1 / np.transpose(overlaps)
