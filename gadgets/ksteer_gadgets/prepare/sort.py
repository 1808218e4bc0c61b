"""Separates imaging readouts from noise and from everything else a scanner sends."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.layout import roles
from ksteer_gadgets.limits import MEGABYTE
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.prepare.noise import (
    NoiseAccumulator,
    NoiseCovariance,
    longest,
    recall_noise,
    remember_noise,
)
from ksteer_gadgets.prepare.parts import held_bytes

_PASSED_ON = (roles.IMAGING, roles.SCOUT, roles.REFERENCE, roles.PHASE_CORRECTION)


class SortReadouts(Gadget):
    """Sets non-imaging readouts aside and counts them. Noise becomes a covariance for whitening.

    Until one imaging readout has come, the others are kept, in case their flags prove wrong.
    """

    consumes = (Readout,)
    urgent = True

    def start(self) -> None:
        self._set_aside: Counter[str] = Counter()
        self._noise = NoiseAccumulator()
        self._has_begun = False
        self._doubted: list[Readout] | None = []
        self._room_bytes = self.scan.limits.max_frame_mb * MEGABYTE
        self._false_role: str | None = None
        self._has_navigators, self._last_number = False, -1

    def process(self, readout: Readout) -> Iterable[Any]:
        role = roles.role_of(readout)
        if role == self._false_role:
            readout, role = roles.as_imaging(readout), roles.IMAGING
        if role == roles.IMAGING:
            self._doubted = None
        elif role == roles.NOISE:
            self._noise.add(readout)
        elif self._doubted is not None and role != roles.EMPTY:
            self._doubted.append(readout)
            self._room_bytes -= held_bytes(readout)
        if role in _PASSED_ON:
            readout = self._numbered(readout, role)
            passed = (readout,) if self._has_begun else self._begin(readout)
        else:
            self._set_aside[role] += 1
            # Navigators show motion, and Siemens' coil correction readouts may be lines that a frame lacks.
            is_useful = role == roles.NAVIGATOR or (
                role == roles.COIL_CORRECTION and self.scan.header.is_siemens
            )
            passed = (readout,) if is_useful else ()
        # A coil correction scan has no repetitions, so readouts in a second repetition must be imaging data.
        is_series = role == roles.COIL_CORRECTION and readout.head.idx.repetition
        if self._doubted and (is_series or self._room_bytes < 0):
            return (*passed, *self._reconsider())
        return passed

    def _numbered(self, readout: Readout, role: str) -> Readout:
        """Lines find their phase-correction readouts by `scan_counter`, which many writers leave at 0."""
        self._has_navigators |= role == roles.PHASE_CORRECTION
        if self._has_navigators and readout.head.scan_counter <= self._last_number:
            readout = readout.replace(scan_counter=self._last_number + 1)
        self._last_number = max(self._last_number, readout.head.scan_counter)
        return readout

    def _begin(self, readout: Readout) -> tuple[Any, ...]:
        self._has_begun = True
        # Noise that comes later is not used: it would change the scale within a series.
        own = self._noise.covariance(len(readout.data))
        scans = [noise for noise in (own, self._remembered_noise(own)) if noise]
        noise = longest(*(noise for noise in scans if len(noise.matrix) == len(readout.data))) or longest(
            *scans
        )
        if noise is None:
            return (readout,)
        variance = np.diag(noise.at_dwell(readout.head.sample_time_us)).real.mean()
        self.scan.noise_std = float(np.sqrt(variance)) if 0 < variance < np.inf else None
        return noise, readout

    def _reconsider(self) -> Iterator[Any]:
        doubted, self._doubted = self._doubted or [], None
        self._false_role = roles.mislabelled(doubted, self.scan)
        self._set_aside.pop(self._false_role or "", None)
        for readout in doubted:
            if roles.role_of(readout) == self._false_role:
                yield from self.process(readout)

    def _remembered_noise(self, own: NoiseCovariance | None) -> NoiseCovariance | None:
        if not self.scan.header.noise_measurement_id:
            return None
        try:
            if self.scan.state_dir is None:
                raise LookupError("has not been received")
            return recall_noise(self.scan.state_dir, self.scan.header)
        except LookupError as reason:
            if own is None:
                self.scan.warn(
                    f"the noise scan that the header depends on {reason}; going on without whitening"
                )
            return None

    def finish(self) -> Iterator[Any]:
        # In a stream that was cut, the imaging readouts may have been yet to come.
        if not self.scan.is_cut:
            yield from self._reconsider()
        if self._set_aside:
            self.scan.note(f"readouts set aside: {roles.describe_counts(self._set_aside)}")
        noise = self._noise.covariance()
        if noise and self.scan.state_dir and self.scan.header.measurement_id:
            try:
                remember_noise(self.scan.state_dir, self.scan.header, noise)
            except OSError as error:
                self.scan.warn(f"the noise scan could not be remembered: {error.strerror}")
