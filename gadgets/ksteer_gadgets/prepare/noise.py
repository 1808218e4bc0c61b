"""Noise covariance: gathered from noise readouts, and remembered for the scans that name it."""

import contextlib
import hashlib
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ksteer_gadgets.layout.samples import kept_samples
from ksteer_gadgets.mrd.header import Header, coil_order
from ksteer_gadgets.mrd.messages import Readout

_MOST_REMEMBERED = 500


@dataclass(frozen=True)
class NoiseCovariance:
    """E[n nᴴ] over coils, at the dwell time at which it was measured (0 if unknown)."""

    matrix: np.ndarray
    dwell_us: float

    def at_dwell(self, dwell_us: float) -> np.ndarray:
        """Noise power goes with bandwidth, so inversely with dwell time."""
        return self.matrix * (self.dwell_us / dwell_us if self.dwell_us > 0 and dwell_us > 0 else 1.0)


class NoiseAccumulator:
    """Sums the noise readouts of each channel count, since body and array coils may both be there."""

    def __init__(self) -> None:
        self._sums: dict[int, tuple[NoiseCovariance, int]] = {}

    def add(self, readout: Readout) -> None:
        samples = readout.data[:, kept_samples(readout)].astype(np.complex128)
        added = NoiseCovariance(samples @ samples.conj().T, readout.head.sample_time_us)
        empty = NoiseCovariance(np.zeros_like(added.matrix), added.dwell_us)
        total, count = self._sums.get(len(samples), (empty, 0))
        total = NoiseCovariance(total.matrix + added.at_dwell(total.dwell_us), total.dwell_us)
        self._sums[len(samples)] = total, count + samples.shape[1]

    def covariance(self, coil_count: int | None = None) -> NoiseCovariance | None:
        """For this many coils, or else for the most coils seen."""
        if not self._sums:
            return None
        total, count = self._sums[coil_count if coil_count in self._sums else max(self._sums)]
        return NoiseCovariance(total.matrix / count, total.dwell_us)


def _path(state_dir: Path, measurement_id: str) -> Path:
    # Hashed, because the id is the client's text and may name a patient.
    return state_dir / "noise" / f"{hashlib.sha256(measurement_id.encode(errors='replace')).hexdigest()}.npz"


def remember_noise(state_dir: Path, header: Header, noise: NoiseCovariance) -> None:
    path = _path(state_dir, header.measurement_id)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    with partial.open("wb") as file:
        np.savez(
            file,
            version=1,
            matrix=noise.matrix,
            dwell_us=noise.dwell_us,
            labels=np.array(header.coil_labels, str),
        )
    partial.replace(path)
    with contextlib.suppress(OSError):
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_REMEMBERED]:
            old.unlink()


def recall_noise(state_dir: Path, header: Header) -> NoiseCovariance:
    """The noise scan that the header depends on, in this scan's coil order. LookupError says why not."""
    wanted = header.noise_measurement_id
    # Siemens data names only the last part of the noise scan's id.
    sibling = f"{header.measurement_id.rpartition('_')[0]}_{wanted}"
    path = next((path for name in (sibling, wanted) if (path := _path(state_dir, name)).exists()), None)
    if path is None:
        raise LookupError("has not been received")
    try:
        with np.load(path) as stored:
            matrix, dwell_us, labels = stored["matrix"], float(stored["dwell_us"]), stored["labels"].tolist()
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise LookupError("could not be read back") from None
    if labels == header.coil_labels:
        return NoiseCovariance(matrix, dwell_us)
    order = coil_order(labels, header.coil_labels)
    if order is None or len(labels) != len(matrix):
        raise LookupError("has other coil labels")
    return NoiseCovariance(matrix[np.ix_(order, order)], dwell_us)
