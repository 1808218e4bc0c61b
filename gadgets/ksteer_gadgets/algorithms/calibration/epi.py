"""Echo-planar readouts: sampling on gradient ramps, and the mismatch between the two directions."""

from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image, to_kspace

_DAMPING = 1e-3
"""Keeps a regridding from amplifying noise where the samples stop short of the edge of k-space."""
_PHASE_STEPS = 32
_WIDEST_DELAY = 6
"""The largest shift between odd and even echoes, in k-space steps. Real scans show up to 3."""
_BACKGROUND = 1e-3
"""ε of the ghost fit, as a share of the image's mean energy. Fainter ghosts are ignored."""


@dataclass(frozen=True)
class Trapezoid:
    """A readout gradient and the sampling window on it."""

    ramp_up_us: float
    flat_top_us: float
    ramp_down_us: float
    delay_us: float
    dwell_us: float
    is_sinusoidal: bool = False
    """Each ramp is a quarter of a sine wave."""

    def _area(self, time_us: np.ndarray) -> np.ndarray:
        rising = np.clip(time_us, 0, self.ramp_up_us)
        flat = np.clip(time_us - self.ramp_up_us, 0, self.flat_top_us)
        falling = np.clip(time_us - self.ramp_up_us - self.flat_top_us, 0, self.ramp_down_us)
        up_us, down_us = self.ramp_up_us or 1, self.ramp_down_us or 1
        if self.is_sinusoidal:
            up, down = 1 - np.cos(np.pi / 2 * rising / up_us), np.sin(np.pi / 2 * falling / down_us)
            return flat + 2 / np.pi * (up_us * up + down_us * down)
        return rising**2 / (2 * up_us) + flat + falling - falling**2 / (2 * down_us)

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
    normal = encoding.conj().T @ encoding
    normal += _DAMPING * normal[0, 0].real * np.eye(supported)
    profile = np.linalg.solve(normal, encoding.conj().T)[supported // 2 - width // 2 :][:width]
    return to_kspace(profile, (0,)).T.astype(np.complex64)


def fitted_ghost_phase(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """The phase over x by which forward lines lead reversed ones, from their zero-filled (coil, y, x).

    Minimises Σ log(|image|² + ε) over the phase's offset and slope, which empties the background.
    """
    from scipy.optimize import minimize

    one, other = (to_image(kspace.astype(np.complex128)) for kspace in (forward, backward))
    power = (np.abs(one) ** 2 + np.abs(other) ** 2).sum(axis=0)
    scale = power.mean() or 1
    power, cross = power / scale, 2 * (one.conj() * other).sum(axis=0) / scale
    x = (np.arange(power.shape[1]) - power.shape[1] // 2) / power.shape[1]

    def energies(phase_rad: np.ndarray | float) -> np.ndarray:
        return (power + (cross * np.exp(1j * phase_rad)).real).clip(0)

    def cost(line: np.ndarray) -> float:
        return float(np.log(energies(line[0] + line[1] * x) + _BACKGROUND).mean())

    # Columns are independent, so the cost of any linear phase is a sum of table look-ups.
    step_rad = 2 * np.pi / _PHASE_STEPS
    table = np.array([np.log(energies(n * step_rad) + _BACKGROUND).mean(axis=0) for n in range(_PHASE_STEPS)])
    slopes = 2 * np.pi * np.linspace(-_WIDEST_DELAY, _WIDEST_DELAY, 24 * _WIDEST_DELAY + 1)
    steps = np.arange(_PHASE_STEPS)[:, None, None] + np.rint(np.outer(slopes, x) / step_rad).astype(int)
    costs = table[steps % _PHASE_STEPS, np.arange(len(x))].mean(axis=-1)
    offset, slope = np.unravel_index(costs.argmin(), costs.shape)
    start = np.array([offset * step_rad, slopes[slope]])
    options = {
        "initial_simplex": start + np.array([[0, 0], [0.1, 0], [0, 0.3]]),
        "xatol": 1e-3,
        "fatol": 1e-6,
    }
    best = minimize(cost, start, method="Nelder-Mead", options=options).x
    # Adding π swaps the image with its N/2 ghost at equal cost, so take the one that is not split.
    near, far = sorted((best, best + np.array([np.pi, 0])), key=lambda line: -np.cos(line[0]))
    if abs(cost(near) - cost(far)) < 0.1 * np.ptp(costs):
        best = far if is_split(energies(near[0] + near[1] * x).sum(axis=1), 1.5) else near
    return np.angle(np.exp(1j * best[0])) + best[1] * x


def is_split(energies: np.ndarray, ratio: float) -> bool:
    """Whether a profile of the image is bright at both edges, and `ratio` times dimmer in the middle."""
    width = max(len(energies) // 16, 1)
    middle = energies[len(energies) // 2 - width // 2 :][:width].mean()
    edge = min(energies[:width].mean(), energies[-width:].mean())
    return bool(edge > ratio * middle and edge > 0.5 * energies.mean())


def demodulation_lag(kx: np.ndarray) -> np.ndarray:
    """For each sample: where a constant gradient would have put it, less where it is."""
    if len(kx) < 2:
        return np.zeros_like(kx)
    centre, steps = int(np.abs(kx).argmin()), np.diff(kx.astype(float))
    return kx[centre] + steps[np.abs(steps).argmax()] * (np.arange(len(kx)) - centre) - kx


def spread(lines: np.ndarray) -> float:
    """The L1 over the L2 norm of the profiles of (line, coil, kx), which any blur raises."""
    sizes = np.linalg.norm(to_image(lines.astype(np.complex128), (-1,)), axis=1)
    return float(sizes.sum() / (np.linalg.norm(sizes) or 1))
