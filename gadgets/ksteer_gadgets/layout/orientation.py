"""Which way up an image is, and where in the field of view the object lies."""

import numpy as np

from ksteer_gadgets.algorithms.calibration.epi import is_split
from ksteer_gadgets.gadget import Scan, Tell, ignore
from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.layout.placeholder import (
    GRADIENTS,
    PLACED_BY,
    is_counted,
    is_placeholder,
    is_unplaced_pulseq,
)
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout, ReadoutHead

AXIS_CHOICES = ("none", "x", "y", "xy", "z", "xz", "yz", "xyz")

_SMALLEST_SHIFT = 0.05
"""As a share of the field of view. For a smaller offset, the data cannot show whether it was applied."""


def mirrored_axes(
    readouts: list[Readout], encoding: Encoding, on_grid: bool, is_volume: bool, scan: Scan
) -> str:
    """Siemens' counters run against its direction vectors, on every axis that is Fourier encoded."""
    tell: Tell = scan.note
    axes = "none"
    if not scan.header.is_siemens:
        tell, reason = ignore, "the vendor is not Siemens"
    elif encoding.trajectory_parameters.get(PLACED_BY) == GRADIENTS:
        reason = "the sequence's gradients place the data"
    elif readouts[0].trajectory.shape[1] >= 2 and (not on_grid or encoding.trajectory == "other"):
        reason = "the attached trajectory places the data"
    elif is_placeholder(encoding) and is_counted(readouts):
        tell = scan.warn
        reason = "ky is taken to rise, as it does in most Pulseq sequences; only --seq tells which way is up"
    else:
        axes = "xyz" if is_volume else "xy"
        reason = "this is Siemens data placed by its counters, and the console mirrors it so"
        if is_unplaced_pulseq(scan.header):
            scan.warn(
                "Pulseq data that its labels place may lie upside down; only --seq tells which way is up"
            )
    scan.conclude("Orientation", f"flip={axes}", reason, tell)
    return axes


def offset_mm(head: ReadoutHead, flip: str = "none") -> np.ndarray:
    """(z, y, x) of the field of view's centre from the isocentre, along the axes of the unflipped image."""
    directions = np.array([head.slice_dir[:], head.phase_dir[:], head.read_dir[:]])
    signs = [-1 if axis in flip else 1 for axis in "zyx"]
    return np.nan_to_num(directions @ head.position[:] * signs)


def alternating_axes(readouts: list[Readout], on_grid: bool, scan: Scan) -> str:
    """The axes along which the sign seems to alternate, which moves the object by half the field of view.

    A slab is never empty in its middle and bright at both ends, so z is corrected. An object that wraps in y
    can look like that, so y only gives a warning.
    """
    if on_grid and _seems_split(readouts, 1):
        scan.warn(
            "the object lies across the edge in y; if every other line is negated, set alternate_signs=y"
        )
    if not _seems_split(readouts, 0):
        return "none"
    reason = "without it, the slab is empty in its middle and cut at both ends"
    scan.conclude("Signs", "alternate_signs=z", reason, scan.warn)
    return "z"


def _seems_split(readouts: list[Readout], across: int) -> bool:
    """Along y at the central partitions (`across` = 1), or along z at the central lines (0)."""
    places = {position(readout): readout for readout in readouts}
    fixed = sorted({place[across] for place in places})
    steps = sorted({place[1 - across] for place in places})
    if len(steps) < 8:
        return False
    profile = np.zeros(steps[-1] - steps[0] + 1)
    for counter in fixed[max(len(fixed) // 2 - 2, 0) :][:5]:
        line = [
            places.get((step, counter) if across else (counter, step))
            for step in range(steps[0], steps[-1] + 1)
        ]
        found = [readout.data[:4] for readout in line if readout is not None]
        if len(found) == len(line) and len({data.shape for data in found}) == 1:
            planes = np.fft.fftshift(np.fft.ifft(np.array(found, np.complex128), axis=0), 0)
            profile += (np.abs(planes) ** 2).sum(axis=(1, 2))
    return is_split(profile, 10)


def awaits_shift(
    samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int], shift_px: np.ndarray, scan: Scan
) -> bool:
    """Whether the object overflows the field of view as it is, and fits once moved by (y, x) `shift_px`.

    Scanners shift Cartesian scans themselves, but often leave other trajectories to the reconstruction.
    """
    if np.abs(shift_px / shape).max() < _SMALLEST_SHIFT:
        return False
    from ksteer_gadgets.algorithms.gridding import grid

    size = 32
    points = trajectory.reshape(-1, 2)
    coarse = points * np.array(shape[::-1]) / size
    central = np.hypot(*coarse.T) < 0.5
    if np.count_nonzero(central) < size**2 // 2:
        return False
    tapered = samples.reshape(len(samples), -1)[:, central] * np.cos(np.pi * np.hypot(*coarse[central].T))
    y, x = np.indices((size, size)) - size // 2
    is_outside = np.hypot(y, x) > 0.47 * size
    spilled = []
    for moved in (tapered, tapered * shift_phase(points[central], shift_px)):
        images = grid(
            moved[:, None].astype(np.complex64), coarse[None, central].astype(np.float32), (size, size)
        )
        energies = (np.abs(images).astype(float) ** 2).sum(axis=0)
        spilled.append(energies[is_outside].sum() / (energies.sum() or 1))
    if not spilled[0] > max(0.02, 4 * spilled[1]):
        return False
    reason = "the object overflows the field of view, and fits once that is centred on the readouts' position"
    scan.conclude("Position", "shift_to_position=true", reason, scan.warn)
    return True


def shift_phase(trajectory: np.ndarray, shift_px: np.ndarray) -> np.ndarray:
    """The factor for samples at (kx, ky) that brings pixel offset (y, x) to the centre."""
    return np.exp(2j * np.pi * (trajectory @ shift_px[::-1])).astype(np.complex64)
