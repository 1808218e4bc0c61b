"""Finds the channels that are far noisier than the rest, for scans without a noise scan."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ksteer_gadgets.algorithms.data.noise import channel_weights
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.prepare.parts import RawFrame

_JUDGED_SAMPLES = 16384
_FEWEST_SAMPLES = 256


@dataclass(frozen=True)
class ChannelWeights:
    gains: np.ndarray
    """(coil,): below 1 for a very noisy channel."""


class FindNoisyChannels(Gadget):
    """The first frame decides, so that a series keeps one scale. `WhitenNoise` applies the result."""

    consumes = (RawFrame,)

    def start(self) -> None:
        self._has_decided = False

    def process(self, frame: RawFrame) -> Iterator[ChannelWeights | RawFrame]:
        if not self._has_decided:
            coil_count, length = frame.imaging[0].data.shape
            # An odd step does not fall in with the rows of a volume, or with alternating readouts.
            some = frame.imaging[:: len(frame.imaging) * length // _JUDGED_SAMPLES | 1]
            samples = np.hstack([readout.data for readout in some if len(readout.data) == coil_count])
            self._has_decided = samples.shape[1] >= _FEWEST_SAMPLES and bool(samples.any())
            if (
                self._has_decided
                and np.isfinite(samples).all()
                and (gains := channel_weights(samples)).min() < 1
            ):
                yield ChannelWeights(gains)
        yield frame
