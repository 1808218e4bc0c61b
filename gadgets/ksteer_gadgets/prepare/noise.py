"""Noise covariance: gathered from noise readouts, and remembered for the scans that name it."""

import contextlib
import hashlib
import math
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
    sample_count: float = math.inf
    """Of each channel. The first release did not store it."""

    def at_dwell(self, dwell_us: float) -> np.ndarray:
        """Noise power goes with bandwidth, so inversely with dwell time."""
        return self.matrix * (self.dwell_us / dwell_us if self.dwell_us > 0 and dwell_us > 0 else 1.0)


def longest(*scans: NoiseCovariance | None) -> NoiseCovariance | None:
    """The one with the most samples. A single readout gives a poor covariance for many coils."""
    return max(filter(None, scans), key=lambda noise: noise.sample_count, default=None)


class NoiseAccumulator:
    """Keeps the longest noise measurement of each channel count, since body and array coils may both come."""

    def __init__(self) -> None:
        self._newest: dict[int, tuple[int, NoiseCovariance]] = {}
        self._longest: dict[int, NoiseCovariance | None] = {}

    def add(self, readout: Readout) -> None:
        samples, uid = (
            readout.data[:, kept_samples(readout)].astype(np.complex128),
            readout.head.measurement_uid,
        )
        coils, count = samples.shape
        noise = NoiseCovariance(samples @ samples.conj().T / count, readout.head.sample_time_us, count)
        earlier_uid, earlier = self._newest.get(coils, (None, noise))
        if earlier_uid == uid:
            total = earlier.sample_count + count
            sums = earlier.matrix * earlier.sample_count + noise.at_dwell(earlier.dwell_us) * count
            noise = NoiseCovariance(sums / total, earlier.dwell_us, total)
        self._newest[coils], self._longest[coils] = (uid, noise), longest(noise, self._longest.get(coils))

    def covariance(self, coil_count: int | None = None) -> NoiseCovariance | None:
        """For this many coils, or else for the most coils seen."""
        return self._longest.get(coil_count or 0) or self._longest.get(max(self._longest, default=0))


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
            sample_count=noise.sample_count,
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
            sample_count = float(stored.get("sample_count", math.inf))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise LookupError("could not be read back") from None
    if labels == header.coil_labels:
        return NoiseCovariance(matrix, dwell_us, sample_count)
    order = coil_order(labels, header.coil_labels)
    if order is None or len(labels) != len(matrix):
        raise LookupError("has other coil labels")
    return NoiseCovariance(matrix[np.ix_(order, order)], dwell_us, sample_count)
