"""Objects to scan, and the coils and phase that make them realistic."""

import gzip

import numpy as np

from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace

# Intensity, half-axes, centre and tilt in degrees: Shepp and Logan's ellipses with Toft's contrast.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def _coordinates(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """y and x from -1 to 1."""
    y, x = ((np.arange(size) - size // 2) / (size / 2) for size in shape)
    return y[:, None], x[None, :]


def shepp_logan(shape: tuple[int, int] = (256, 256)) -> np.ndarray:
    y, x = _coordinates(shape)
    image = np.zeros(shape)
    for intensity, half_x, half_y, centre_x, centre_y, tilt_deg in _ELLIPSES:
        turned = ((x - centre_x) + 1j * (-y - centre_y)) * np.exp(-1j * np.deg2rad(tilt_deg))
        image += intensity * ((turned.real / half_x) ** 2 + (turned.imag / half_y) ** 2 <= 1)
    return image.clip(0).astype(np.float32)


def band_limited(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """What a full Cartesian scan with this matrix shows of `image`: complex, with ringing at sharp edges."""
    gain = np.float32(np.sqrt(np.prod(shape) / np.prod(image.shape[-2:])))
    return gain * to_image(resize_centred(to_kspace(image), shape))


def finer(shape: tuple[int, int]) -> tuple[int, int]:
    """The grid to draw a phantom on. Edges that follow the reconstruction's pixels would flatter a prior."""
    return 4 * shape[0], 4 * shape[1]


def scanned_shepp_logan(shape: tuple[int, int]) -> np.ndarray:
    """As a full scan shows it: drawn finer, and limited to the matrix."""
    return band_limited(shepp_logan(finer(shape)), shape).real


def head_slice(shape: tuple[int, int] = (256, 256)) -> np.ndarray:
    """The real MR head slice that matplotlib installs as sample data, scaled to 0..1."""
    from matplotlib import cbook

    with gzip.open(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        image = np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(np.float32)
    image = np.abs(band_limited(image, shape))
    return (image / image.max()).astype(np.float32)


def smooth_phase(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """A unit-magnitude map whose phase is a random quadratic of a few radians."""
    y, x = _coordinates(shape)
    weights = np.random.default_rng(seed).uniform(-1, 1, 6)
    terms = (np.pi, x, y, x * y, x**2, y**2)
    phase_rad = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    return np.exp(1j * phase_rad).astype(np.complex64)


def field_map(shape: tuple[int, int]) -> np.ndarray:
    """B0 with a peak of about 1: what a shim leaves, and a steep hill like that above the sinuses."""
    y, x = _coordinates(shape)
    return (np.exp(-(x**2 + (y + 0.4) ** 2) / 0.04) + 0.3 * (x * y - x**2)).astype(np.float32)


def coil_sensitivities(coil_count: int, shape: tuple[int, int]) -> np.ndarray:
    """(coil, y, x) for loops on a circle around the object, with a root sum of squares of 1."""
    if coil_count == 1:
        return np.ones((1, *shape), np.complex64)
    y, x = _coordinates(shape)
    centres = 1.6 * np.exp(2j * np.pi * (np.arange(coil_count) + 0.3) / coil_count)[:, None, None]
    offsets = x + 1j * y - centres
    maps = offsets / np.abs(offsets) ** 3
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)
