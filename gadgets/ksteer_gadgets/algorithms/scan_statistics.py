"""What undersampled k-space tells about itself: noise level, power, scale, support and phase."""

import numpy as np

from ksteer_gadgets.algorithms.coils import mix_coils, principal_coils
from ksteer_gadgets.algorithms.fourier import resize_centred, root_sum_of_squares, to_image
from ksteer_gadgets.errors import KsteerError

_SUPPORT_LEVEL = 0.04
_SUPPORT_MARGIN_PX = 2
_PHASE_WINDOW_LINES = 6.0
"""Standard deviation of the Gaussian window through which the phase is seen."""


def checked_scan(kspace: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Zero-filled complex64 (coil, y, x) and a bool mask (y, x); one coil and a mask (y,) are accepted."""
    kspace, mask = np.asarray(kspace), np.asarray(mask, bool)
    if kspace.ndim not in (2, 3) or not kspace.size:
        raise KsteerError(f"k-space must be (coil, y, x) or (y, x), not of shape {kspace.shape}")
    shape = kspace.shape[-2:]
    if mask.shape not in (shape, shape[:1], (shape[0], 1)):
        raise KsteerError(f"a mask of shape {mask.shape} does not fit k-space of shape {shape}")
    if not mask.any():
        raise KsteerError("the mask holds no acquired sample")
    mask = np.broadcast_to(mask.reshape(shape[0], -1), shape)
    kspace = np.where(mask, kspace.reshape(-1, *shape), 0).astype(np.complex64, copy=False)
    if not np.isfinite(kspace).all():
        raise KsteerError("k-space holds samples that are not finite")
    return kspace, mask


def image_scale(magnitude: np.ndarray) -> float:
    """The brightness of the object, unmoved by a few hot pixels; 1 for an empty image."""
    peak = float(magnitude.max())
    return max(float(np.percentile(magnitude[::2, ::2], 99)), 0.05 * peak) or 1.0


def estimate_noise_std(kspace: np.ndarray, mask: np.ndarray) -> float:
    """Root of E|n|² of one sample. Signal can only raise each estimate, so the lower of two is taken.

    One is the median of the outermost samples. The other looks along the outermost lines for
    readout positions that the object does not reach.
    """
    ky, kx = (np.abs(np.arange(size) - size // 2) / size for size in mask.shape)
    measured = mask & kspace.any(axis=0)
    if not measured.any():
        return 0.0
    radius = np.hypot(ky[:, None], kx)
    outer = measured & (radius >= np.quantile(radius[measured], 0.85))
    variance = np.mean(np.median(np.abs(kspace[:, outer]), axis=1).astype(float) ** 2) / np.log(2)

    filled = measured.mean(axis=1)
    lines = np.flatnonzero((filled > 0.5) & (filled >= filled.max()))
    if len(lines) >= 4:
        lines = lines[np.argsort(-ky[lines])[: max(4, len(lines) // 4)]]
        profiles = np.abs(to_image(kspace[:, lines], (-1,))).astype(float) ** 2
        # The lowest tenth of means of so many exponential variables (Wilson and Hilferty).
        spread = (9 * len(kspace) * len(lines)) ** -0.5
        expected_quantile = (1 - spread**2 - 1.28 * spread) ** 3 * filled.max()
        variance = min(variance, np.quantile(profiles.mean(axis=(0, 1)), 0.1) / expected_quantile)
    return float(np.sqrt(variance))


def blurred_images(kspace: np.ndarray) -> np.ndarray:
    """Coil images from the centre lines alone, whose phase stands for the object's (Margosian)."""
    reach = [min(size, int(6 * _PHASE_WINDOW_LINES)) for size in kspace.shape[-2:]]
    along_y, along_x = (
        _windowed_waves(size, kept) for size, kept in zip(kspace.shape[-2:], reach, strict=True)
    )
    return along_y @ (resize_centred(kspace, reach) @ along_x.T)


def _windowed_waves(size: int, kept: int) -> np.ndarray:
    k, position = np.arange(kept) - kept // 2, np.arange(size) - size // 2
    # In a small matrix a wider window would reach into the missing side of partial Fourier data.
    width = min(_PHASE_WINDOW_LINES, size / 8)
    exponent = 2j * np.pi * np.outer(position, k) / size - 0.5 * (k / width) ** 2
    return (np.exp(exponent) / size**0.5).astype(np.complex64)


def unit_phase(values: np.ndarray) -> np.ndarray:
    """values / |values|, and 1 at zeros."""
    magnitude = np.abs(values)
    return np.divide(values, magnitude, out=np.ones_like(values), where=magnitude > 1e-30)


def absorb_phase(maps: np.ndarray, kspace: np.ndarray) -> np.ndarray:
    """Give maps (set, coil, y, x) the object's smooth phase, in place, which leaves a nearly real image."""
    blurred = blurred_images(kspace)
    for one_set in maps:
        rows = slice(None) if one_set[:, :, 0].any(axis=0).all() else one_set.any(axis=(0, 2))
        image = np.zeros_like(blurred[0, rows])
        for coil_map, coil_image in zip(one_set, blurred, strict=True):
            image += coil_map[rows].conj() * coil_image[rows]
        one_set[:, rows] *= unit_phase(image)
    return maps


def expected_power(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(y, x), summed over coils: as measured where acquired, and elsewhere the mean at that radius.

    Beyond the acquired radii it falls as an edge's spectrum does.
    """
    power = np.square(np.abs(kspace), dtype=np.float64).sum(axis=0)
    ky, kx = ((np.arange(size) - size // 2) / size for size in mask.shape)
    ring = np.rint(np.hypot(ky[:, None], kx) * min(mask.shape)).astype(int)
    counts = np.bincount(ring[mask], minlength=ring.max() + 1)
    typical = (1.0 + np.arange(len(counts))) ** -3
    seen = np.flatnonzero(counts)
    means = np.bincount(ring[mask], power[mask])[seen] / counts[seen]
    return np.where(
        mask, power, (typical * np.interp(np.arange(len(counts)), seen, means / typical[seen]))[ring]
    )


def phase_reference(coil_images: np.ndarray) -> np.ndarray:
    """Weights (1, coil) of the strongest virtual coil."""
    return principal_coils(coil_images[:, ::4, ::4])[0][:1]


def combine_coils(coil_images: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    """The root sum of squares, with the phase of a virtual coil; a series passes one `phase_reference`."""
    reference = phase_reference(coil_images) if reference is None else reference
    return root_sum_of_squares(coil_images) * unit_phase(mix_coils(reference, coil_images)[0])


def object_support(blurred: np.ndarray, noise_std: float) -> np.ndarray:
    """Whatever lies between bright pixels of a blurred magnitude along both axes, and a margin."""
    level = min(max(_SUPPORT_LEVEL * blurred.max(), 0.3 * noise_std), 0.2 * blurred.max())
    bright, support = blurred >= level, np.ones(blurred.shape, bool)
    for axis in (0, 1):
        seen = np.cumsum(bright, axis)
        support &= (seen > 0) & (seen - bright < bright.sum(axis, keepdims=True))
    for axis in (0, 1) * _SUPPORT_MARGIN_PX:
        support = support | np.roll(support, 1, axis) | np.roll(support, -1, axis)
    return support
