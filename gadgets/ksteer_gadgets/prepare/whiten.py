"""Noise prewhitening."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.calibration.noise import whitening_matrix
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.mixing import coil_count, mix_frame
from ksteer_gadgets.prepare.noise import NoiseCovariance
from ksteer_gadgets.settings import setting


class WhitenNoise(Gadget):
    """Leaves unit, uncorrelated noise in every sample. Without a noise scan, frames pass unchanged."""

    consumes = (NoiseCovariance, CartesianFrame, CartesianVolume, NonCartesianFrame)

    whiten: bool = setting(True, "Whiten with the noise scan, if there is one.")

    def start(self) -> None:
        self._noise: NoiseCovariance | None = None
        self._matrices: dict[float, np.ndarray | None] = {}

    def process(self, message: Any) -> Iterator[Frame]:
        if isinstance(message, NoiseCovariance):
            self._noise = message if self.whiten else None
        elif self._noise is None or (matrix := self._matrix(self._noise, message)) is None:
            yield message
        else:
            message.info.noise_std = 1 / np.sqrt(message.info.averages)
            yield mix_frame(matrix, message)

    def _matrix(self, noise: NoiseCovariance, frame: Frame) -> np.ndarray | None:
        if len(noise.matrix) != coil_count(frame):
            self.scan.warn(
                f"{len(noise.matrix)} noise channels do not match {coil_count(frame)}; not whitening"
            )
            return None
        dwell_us = frame.info.head.sample_time_us
        if dwell_us not in self._matrices:
            self._matrices = {
                dwell_us: whitening_matrix(noise.at_dwell(dwell_us) / self._relative_bandwidth())
            }
            if self._matrices[dwell_us] is None:
                self.scan.warn(
                    "the noise scan is zero, too short or the same in several channels; not whitening"
                )
            else:
                self.scan.note("whitened with the noise scan")
        return self._matrices[dwell_us]

    def _relative_bandwidth(self) -> float:
        """The receiver's filter lowers the noise at the band's edges, where no object is."""
        text = self.scan.header.fields.get("acquisitionSystemInformation/relativeReceiverNoiseBandwidth", "1")
        try:
            return float(text) if 0.1 < float(text) <= 1 else 1.0
        except ValueError:
            return 1.0
