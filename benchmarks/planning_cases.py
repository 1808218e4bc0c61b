"""The objects on which planners are judged, and scans of them through the product's own chains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.support import DATA_DIR
from ksteer_gadgets.algorithms.calibration.line_covariance import line_frequencies
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.algorithms.planners.line_planning import LineRequest, plan_lines
from ksteer_gadgets.algorithms.planners.line_statistics import LineStatistics
from ksteer_gadgets.algorithms.planners.ring_power import PUBLISHED_RADII, nyquist_samples
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header, trajectory_readouts
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.offline import plan_from_reference, plan_from_scout
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.reference import Reference
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.subject import grating, stripe_patch

STRIPE_PERIOD_PX, STRIPE_AMPLITUDE = 1 / 0.3, 0.15
SCOUT_COLUMNS = 8
GRATING_PERIOD_PX, GRATING_DEG = 7.0, 35.0
NOISE, REFERENCE_NOISE = 0.005, 0.015
"""Per complex sample, relative to the brightest tissue."""


@dataclass
class Case:
    """What is scanned, and a reference that differs from it in contrast, noise and pattern phase."""

    coil_images: np.ndarray
    reference: Reference
    pattern: np.ndarray | None = None

    @property
    def truth(self) -> np.ndarray:
        return root_sum_of_squares(self.coil_images)


def brains() -> dict[str, np.ndarray]:
    """Coil images by name, the brightest tissue near 1. Without the public data, one head slice."""
    head = head_slice() * smooth_phase((256, 256))
    found = {"head, 4 coils": head * coil_sensitivities(4, head.shape)}
    if DATA_DIR.exists():
        for name, file in (
            ("T2 brain, 4 coils", "cart_brain_t2_4ch"),
            ("sagittal brain, 1 coil", "cart_brain_sag_1ch"),
        ):
            found[name] = to_image(np.load(DATA_DIR / f"arrays/{file}.npz")["kspace"])
        coronal = np.load(DATA_DIR / "arrays/image_brain_t1_coronal_256.npz")["images"][0]
        found["T1 brain, 1 coil"] = coronal[None] * smooth_phase(coronal.shape, 1)
    return {
        name: (images / np.percentile(root_sum_of_squares(images), 99.9)).astype(np.complex64)
        for name, images in found.items()
    }


def noise(shape: tuple[int, ...], std: float, seed: int) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((2, *shape)) * (std / np.sqrt(2))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def _with_magnitude(coil_images: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """Another magnitude under the same coils and phase, smoothed where they are only noise."""
    y, x = (np.fft.fftshift(np.fft.fftfreq(size)) for size in magnitude.shape)
    smooth = to_image(to_kspace(coil_images) * np.exp(-(y[:, None] ** 2 + x**2) / 0.03**2))
    maps = smooth / root_sum_of_squares(smooth).clip(1e-12)
    return (coil_images + maps * (magnitude - root_sum_of_squares(coil_images))).astype(np.complex64)


def make_case(
    coil_images: np.ndarray, pattern: np.ndarray | None = None, shifted: np.ndarray | None = None
) -> Case:
    anatomy = root_sum_of_squares(coil_images)
    # Mid greys become brightest and the brightest tissue dark, as between T1 and T2 weighting.
    other_contrast = 0.7 * np.sin(2.6 * anatomy.clip(0, 1)) + (0 if shifted is None else shifted)
    reference = _with_magnitude(coil_images, other_contrast.clip(0)) + noise(
        coil_images.shape, REFERENCE_NOISE, 1
    )
    if pattern is not None:
        coil_images = _with_magnitude(coil_images, (anatomy + pattern).clip(0))
    return Case(coil_images, Reference(reference[None]), pattern)


def striped_case(coil_images: np.ndarray, tilt_deg: float = 0) -> Case:
    shape = coil_images.shape[1:]
    patterns = [
        STRIPE_AMPLITUDE * stripe_patch(shape, STRIPE_PERIOD_PX, 90 + tilt_deg, phase) for phase in (0, 2)
    ]
    return make_case(coil_images, *patterns)


def grating_case(coil_images: np.ndarray) -> Case:
    """Bars as bright as the brightest tissue, over the anatomy."""
    patterns = [grating(coil_images.shape[1:], GRATING_PERIOD_PX, GRATING_DEG, phase) for phase in (0, 2)]
    return make_case(coil_images, *patterns)


def bare_grating_case() -> Case:
    bars, shifted = (grating((256, 256), GRATING_PERIOD_PX, GRATING_DEG, phase) for phase in (0, 2))
    reference = 0.6 * shifted + noise(bars.shape, REFERENCE_NOISE, 1)
    return Case((bars * smooth_phase((256, 256)))[None], Reference(reference[None, None]), bars)


def planned_lines(case: Case, count: int, method: str = "spread", seed: int = 0) -> Sequence[int]:
    settings = {"line_count": count, "line_method": method, "plan_seed": seed}
    return plan_from_reference("lines", case.reference, settings).lines or ()


def planned_angles(case: Case, count: int, method: str = "density") -> Sequence[float]:
    return (
        plan_from_reference("angles", case.reference, {"spoke_count": count, "angle_method": method}).angles
        or ()
    )


def blind_lines(case: Case, count: int) -> Sequence[int]:
    """The default pattern, given no data."""
    coils, rows = case.coil_images.shape[:2]
    return plan_lines(LineStatistics.typical(rows, 0), LineRequest.within(rows, count), coils=coils).tolist()


def _scouted(case: Case, kind: str, paths: list[np.ndarray], settings: dict[str, object]) -> Plan:
    """From scout readouts along `paths`, given as kx + i ky."""
    shape = case.coil_images.shape[1], case.coil_images.shape[2]
    messages: list[object] = [HeaderXml(header_to_xml(plain_header(shape)))]
    for number, path in enumerate(paths, 1):
        trajectory = np.stack([path.real, path.imag], axis=-1)
        samples = Nufft(trajectory, shape).forward(case.coil_images)
        marks = flags.RT_FEEDBACK | flags.LAST_IN_SLICE * (number == len(paths))
        messages.append(
            Readout.from_array(samples + noise(samples.shape, NOISE, number), trajectory, flags=marks)
        )
    return plan_from_scout(kind, messages, settings, print)[0]


def scouted_lines(case: Case, budget: int) -> Sequence[int]:
    rows, columns = case.truth.shape
    paths = [
        column / columns + 1j * line_frequencies(rows)
        for column in range(-SCOUT_COLUMNS // 2, SCOUT_COLUMNS // 2)
    ]
    return _scouted(case, "lines", paths, {"line_count": budget - len(paths)}).lines or ()


def scouted_angles(case: Case, budget: int) -> Sequence[float]:
    counts = {radius: nyquist_samples(radius, max(case.truth.shape)) for radius in PUBLISHED_RADII}
    paths = [radius / 2 * np.exp(2j * np.pi * np.arange(count) / count) for radius, count in counts.items()]
    return _scouted(case, "angles", paths, {"spoke_count": budget - len(paths)}).angles or ()


def stripe_correlation(image: np.ndarray, stripes: np.ndarray) -> float:
    """Within the patch of stripes, after removing all below 0.2 cycles per pixel."""
    y, x = (np.fft.fftshift(np.fft.fftfreq(size)) for size in image.shape)
    fine = to_image(to_kspace(np.abs(image)) * (np.hypot(y[:, None], x) > 0.2)).real
    inside = stripes != 0
    return float(np.corrcoef(fine[inside], stripes[inside])[0, 1])


def scan_lines(coil_images: np.ndarray, lines: Sequence[int], chain: str = "pocs") -> np.ndarray:
    kspace = to_kspace(coil_images) + noise(coil_images.shape, NOISE, 2)
    readouts = line_readouts(kspace, lines)
    return next(run_chain(chain, plain_header(kspace.shape[1:]), readouts)).data[0, 0]


def scan_angles(
    coil_images: np.ndarray,
    angles_rad: Sequence[float],
    chain: str = "focuss",
    noise_std: float = NOISE,
    **settings: object,
) -> np.ndarray:
    shape = coil_images.shape[1], coil_images.shape[2]
    points = np.outer(np.exp(1j * np.array(angles_rad)), np.arange(2 * max(shape)) / (2 * max(shape)) - 0.5)
    trajectory = np.stack([points.real, points.imag], axis=-1)
    samples = Nufft(trajectory, shape).forward(coil_images)
    samples += noise(samples.shape, noise_std, 2)
    readouts = trajectory_readouts(samples, trajectory)
    return next(run_chain(chain, plain_header(shape, "radial"), readouts, settings)).data[0, 0]
