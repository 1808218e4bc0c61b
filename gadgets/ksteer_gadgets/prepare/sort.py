"""Separates imaging readouts from noise and from everything else a scanner sends."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.noise import NoiseAccumulator, NoiseCovariance, recall_noise, remember_noise

_SET_ASIDE = {
    flags.DUMMY: "dummy",
    flags.NAVIGATOR: "navigator",
    flags.HP_FEEDBACK: "feedback",
    flags.SURFACE_COIL_CORRECTION: "surface coil correction",
    flags.PHASE_STABILISATION: "phase stabilisation",
}
_NOT_IMAGING = sum(_SET_ASIDE) | flags.NOISE


def non_imaging_kind(readout: Readout) -> str | None:
    """What a readout is, if neither an image nor a planner can use it."""
    set_flags = readout.head.flags & _NOT_IMAGING
    if readout.data.shape[1] < 2 or not len(readout.data):
        return next((kind for flag, kind in _SET_ASIDE.items() if set_flags & flag), "empty")
    if set_flags & flags.NOISE:
        return "noise"
    return next(kind for flag, kind in _SET_ASIDE.items() if set_flags & flag) if set_flags else None


def describe_counts(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in counts.items())


class SortReadouts(Gadget):
    """Sets non-imaging readouts aside and counts them. Noise becomes a covariance for whitening."""

    consumes = (Readout,)
    urgent = True

    def start(self) -> None:
        self._set_aside: Counter[str] = Counter()
        self._noise = NoiseAccumulator()
        self._has_begun = False

    def process(self, readout: Readout) -> Iterable[Any]:
        if kind := non_imaging_kind(readout):
            self._set_aside[kind] += 1
            if kind == "noise":
                self._noise.add(readout)
            return ()
        if self._has_begun:
            return (readout,)
        self._has_begun = True
        # Noise that comes later is not used: it would change the scale within a series.
        noise = self._noise.covariance(len(readout.data)) or self._remembered_noise()
        if noise is None:
            return (readout,)
        variance = np.diag(noise.at_dwell(readout.head.sample_time_us)).real.mean()
        self.scan.noise_std = float(np.sqrt(variance)) if 0 < variance < np.inf else None
        return noise, readout

    def _remembered_noise(self) -> NoiseCovariance | None:
        if not self.scan.header.noise_measurement_id:
            return None
        try:
            if self.scan.state_dir is None:
                raise LookupError("has not been received")
            return recall_noise(self.scan.state_dir, self.scan.header)
        except LookupError as reason:
            self.scan.warn(f"the noise scan that the header depends on {reason}; going on without whitening")
            return None

    def finish(self) -> Iterator[Any]:
        if self._set_aside:
            self.scan.note(f"readouts set aside: {describe_counts(self._set_aside)}")
        noise = self._noise.covariance()
        if noise and self.scan.state_dir and self.scan.header.measurement_id:
            try:
                remember_noise(self.scan.state_dir, self.scan.header, noise)
            except OSError as error:
                self.scan.warn(f"the noise scan could not be remembered: {error.strerror}")
        return iter(())
