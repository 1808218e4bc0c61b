"""Noise prewhitening."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.data.noise import SNR_UNIT_STD, whitening_matrix
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.channels import ChannelWeights
from ksteer_gadgets.prepare.mixing import coil_count, mix_frame
from ksteer_gadgets.prepare.noise import NoiseCovariance
from ksteer_gadgets.settings import setting


class WhitenNoise(Gadget):
    """Leaves uncorrelated noise in SNR units. Without a noise scan, only very noisy channels are changed."""

    consumes = (NoiseCovariance, ChannelWeights, CartesianFrame, CartesianVolume, NonCartesianFrame)

    whiten: bool = setting(True, "Whiten with the noise scan; without one, weight very noisy channels down.")

    def start(self) -> None:
        self._noise: NoiseCovariance | None = None
        self._gains = np.ones(0)
        self._matrices: dict[float, np.ndarray | None] = {}

    def process(self, message: Any) -> Iterator[Frame]:
        if isinstance(message, NoiseCovariance):
            self._noise = message if self.whiten else None
        elif isinstance(message, ChannelWeights):
            self._gains = message.gains
        elif self._noise is not None and (matrix := self._matrix(self._noise, message)) is not None:
            message.info.noise_std = SNR_UNIT_STD / np.sqrt(message.info.averages)
            message.info.meta["Whitened"] = "1"
            yield mix_frame(SNR_UNIT_STD * matrix, message)
        elif self.whiten and len(self._gains) == coil_count(message):
            self._name_noisy_channels()
            yield mix_frame(np.diag(self._gains).astype(np.complex64), message)
        else:
            yield message

    def _name_noisy_channels(self) -> None:
        labels, gains = self.scan.header.coil_labels, self._gains
        for channel in np.flatnonzero(gains < 1):
            label = f" ({labels[channel]})" if len(labels) == len(gains) else ""
            self.scan.warn(
                f"channel {channel}{label} has at least {1 / gains[channel]:.0f} times the noise of the "
                "others, and is weighted down"
            )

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
