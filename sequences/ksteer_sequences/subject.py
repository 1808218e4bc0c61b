"""The object in the virtual scanner, as it changes from frame to frame."""

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.phantoms import smooth_phase
from ksteer_sequences.scan_settings import Physics

_BREATH_FRAMES = 12
_UPTAKE_PEAK_FRAME = 4
_SUBPIXELS = 3
# Centre (y, x) and radius, in halves of the field of view.
_PATCH = (-0.12, 0.0, 0.4)
_LESIONS = ((-0.25, -0.15, 0.09), (-0.2, 0.22, 0.05))


def _distance(shape: tuple[int, ...], centre_y: float, centre_x: float, radius: float) -> np.ndarray:
    """From the centre of a disc, in radii."""
    y, x = ((np.arange(size) - size // 2) / (size / 2) for size in shape)
    return np.hypot(y[:, None] - centre_y, x - centre_x) / radius


def stripe_patch(
    shape: tuple[int, ...], period_px: float, orientation_deg: float, phase_rad: float = 0.0
) -> np.ndarray:
    """Stripes from -1 to 1 in a disc with a soft rim, near the middle of the image."""
    y, x = np.indices(shape)
    angle_rad = np.deg2rad(orientation_deg)
    wave = np.cos(2 * np.pi * (x * np.cos(angle_rad) + y * np.sin(angle_rad)) / period_px + phase_rad)
    rim = np.clip((1 - _distance(shape, *_PATCH)) / 0.3, 0, 1)
    return (wave * np.sin(np.pi / 2 * rim) ** 2).astype(np.float32)


def grating(
    shape: tuple[int, ...], period_px: float, orientation_deg: float, phase_rad: float = 0.0
) -> np.ndarray:
    """Sharp bars of 1 on 0 in a square near the middle of the image, like a resolution phantom."""
    # Drawn finer and averaged, so that oblique edges are not staircases.
    y, x = ((np.arange(size * _SUBPIXELS) + 0.5) / _SUBPIXELS - 0.5 - size // 2 for size in shape)
    centre_y, centre_x, half_side = _PATCH
    offsets = x - centre_x * shape[1] / 2 + 1j * (y[:, None] - centre_y * shape[0] / 2)
    turned = offsets * np.exp(-1j * np.deg2rad(orientation_deg))
    inside = np.maximum(np.abs(turned.real), np.abs(turned.imag)) <= 0.8 * half_side * min(shape) / 2
    bars = inside & (np.cos(2 * np.pi * turned.real / period_px + phase_rad) > 0)
    return bars.reshape(shape[0], _SUBPIXELS, shape[1], _SUBPIXELS).mean(axis=(1, 3), dtype=np.float32)


class Subject:
    """Slices (slice, y, x), scaled to a peak of 1. Real ones are given a smooth phase."""

    def __init__(self, slices: np.ndarray, physics: Physics) -> None:
        peak = np.abs(slices).max()
        if not 0 < peak < np.inf:
            raise KsteerError("the object to scan is empty, or holds values that are not finite")
        self.physics = physics
        self.shape = slices.shape[-2], slices.shape[-1]
        self._magnitude = (np.abs(slices) / peak).astype(np.float32)
        own_phase = np.exp(1j * np.angle(slices))
        self._phase = (
            own_phase if np.iscomplexobj(slices) else own_phase * smooth_phase(self.shape, physics.seed)
        )
        self._stripes = stripe_patch(self.shape, physics.stripe_period_px, physics.stripe_orientation_deg)
        self._lesions = sum(_distance(self.shape, *lesion) <= 1 for lesion in _LESIONS)

    def is_active(self, frame: int) -> bool:
        return frame // self.physics.block_frames % 2 == 1

    def image(self, frame: int = 0, slice_index: int = 0) -> np.ndarray:
        """complex64 (y, x)."""
        physics = self.physics
        # A gamma variate: a quick rise to 1, then wash-out.
        bolus = frame / _UPTAKE_PEAK_FRAME * np.exp(1 - frame / _UPTAKE_PEAK_FRAME)
        stripes = physics.stripes + physics.activation * self.is_active(frame)
        magnitude = (
            self._magnitude[slice_index] + stripes * self._stripes + physics.uptake * bolus * self._lesions
        )
        image = np.maximum(magnitude, 0) * self._phase[slice_index]
        if shift_px := physics.motion_px * np.sin(2 * np.pi * frame / _BREATH_FRAMES):
            ramp = np.exp(-2j * np.pi * shift_px * np.fft.fftshift(np.fft.fftfreq(self.shape[0])))
            image = to_image(to_kspace(image, [0]) * ramp[:, None], [0])
        return image.astype(np.complex64)
