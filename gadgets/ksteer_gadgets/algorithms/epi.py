"""Echo-planar readouts: sampling on gradient ramps, and the mismatch between the two directions."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_kspace


@dataclass(frozen=True)
class Trapezoid:
    """A readout gradient and the sampling window on it."""

    ramp_up_us: float
    flat_top_us: float
    ramp_down_us: float
    delay_us: float
    dwell_us: float

    def _area(self, time_us: np.ndarray) -> np.ndarray:
        rising = np.clip(time_us, 0, self.ramp_up_us)
        flat = np.clip(time_us - self.ramp_up_us, 0, self.flat_top_us)
        falling = np.clip(time_us - self.ramp_up_us - self.flat_top_us, 0, self.ramp_down_us)
        ramps = rising**2 / (2 * (self.ramp_up_us or 1)) - falling**2 / (2 * (self.ramp_down_us or 1))
        return ramps + flat + falling

    def sample_positions(self, sample_count: int) -> np.ndarray:
        """kx in the middle of each dwell, as a fraction of the extent that the window covers."""
        window = self._area(self.delay_us + self.dwell_us * np.array([0, sample_count]))
        centre = self._area(np.array(np.inf)) / 2
        times_us = self.delay_us + self.dwell_us * (np.arange(sample_count) + 0.5)
        return (self._area(times_us) - centre) / (window[1] - window[0])


def regridding_matrix(kx: np.ndarray, width: int) -> np.ndarray:
    """(sample, width): least squares from samples at `kx`, in cycles per pixel, to an even grid.

    The fit spans all the field of view that the sampling supports, so that what lies outside the
    kept `width` pixels is cropped and not folded in.
    """
    supported = max(width, min(int(1 / np.abs(np.diff(kx)).max()), 4 * width))
    x = np.arange(supported) - supported // 2
    encoding = np.exp(-2j * np.pi * np.outer(kx, x)) / np.sqrt(width)
    profile = np.linalg.pinv(encoding, rcond=2e-2)[supported // 2 - width // 2 :][:width]
    return to_kspace(profile, (0,)).T.astype(np.complex64)


def ghost_phase(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """The linear phase in radians, over x, by which (coil, x) forward profiles lead backward ones."""
    product = (forward.astype(np.complex128) * backward.conj()).sum(axis=0)
    x = np.arange(len(product)) - len(product) // 2
    slope = np.angle(np.vdot(product[:-1], product[1:]))
    offset = np.angle((product * np.exp(-1j * slope * x)).sum())
    # Neighbouring pixels give the slope free of wraps; the whole profile then refines it.
    residual = np.angle(product * np.exp(-1j * (offset + slope * x)))
    weights = np.sqrt(np.abs(product) / (np.abs(product).max() or 1))
    design = np.stack([np.ones_like(x), x], axis=1)
    correction = np.linalg.lstsq(design * weights[:, None], residual * weights, rcond=None)[0]
    return design @ (correction + np.array([offset, slope]))
