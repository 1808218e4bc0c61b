"""The demo's scan of plain anatomy, which stops at a target error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import ConfigName, Image
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.player import ScanRecord
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination

TARGET_ERROR = 0.03
_PROTOCOL = Protocol(shot_readouts=6)
_LOOP = Loop(deadline_ms=60_000, paced=False)


@dataclass(frozen=True)
class Stopped:
    full: np.ndarray
    image: np.ndarray
    estimated_error: float
    record: ScanRecord

    def summary(self) -> str:
        return (
            f"stopped after {self.record.charged_readouts} of {len(self.full)} lines: "
            f"error {relative_error(self.image, self.full):.1%} (estimated {self.estimated_error:.1%})"
        )


def head_recording() -> Recording:
    """A real head slice under four simulated coils."""
    head = head_slice(_PROTOCOL.shape) * smooth_phase(_PROTOCOL.shape)
    kspace = to_kspace(head * coil_sensitivities(4, head.shape))
    noise = np.random.default_rng(0).normal(0, 0.003, (*kspace.shape, 2)) @ [1, 1j]
    return Recording(kspace + noise)


def stop_at_target(recording: Recording, port: int) -> Stopped:
    replies: list[Any] = []
    settings = {"target_error": TARGET_ERROR}
    destination = Destination(port=port, config=ConfigName("planned-pocs"), settings=settings)
    record = VirtualScanner(recording, _PROTOCOL, _LOOP).run(destination, replies.append)
    if record.fallbacks:
        raise KsteerError(f"the loop did not close: {record.fallbacks[0].reason}")
    image = next(reply for reply in replies if isinstance(reply, Image))
    full = root_sum_of_squares(recording.coil_images)
    return Stopped(full, image.data[0, 0], float(image.meta["EstimatedError"][0]), record)
