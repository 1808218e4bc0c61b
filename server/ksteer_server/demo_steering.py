"""The demo's scans of plain anatomy: one stops at a target error, and one is corrected for motion."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import ConfigName, Image
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase
from ksteer_sequences.player import Player, ScanRecord
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop, Motion
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination

TARGET_ERROR = 0.03
_PROTOCOL = Protocol(shot_readouts=6)
_LOOP = Loop(deadline_ms=60_000, paced=False)
_LINES, _TWITCHES = 96, Motion(twitch_shots="2,7,11", twitch_px=3, twitch_deg=1)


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


@dataclass(frozen=True)
class Rescued:
    full: np.ndarray
    still: np.ndarray
    spoiled: np.ndarray
    dropped: np.ndarray
    repeated: np.ndarray
    record: ScanRecord

    def summary(self) -> str:
        repeated, spoiled, dropped, still = (
            relative_error(image, self.full)
            for image in (self.repeated, self.spoiled, self.dropped, self.still)
        )
        return (
            f"corrected, with {self.record.repeated_readouts} lines acquired again: error {repeated:.1%} "
            f"(doing nothing {spoiled:.1%}; dropping them {dropped:.1%}; a still scan {still:.1%})"
        )


def head_recording() -> Recording:
    """A real head slice under four simulated coils."""
    head = head_slice(_PROTOCOL.shape) * smooth_phase(_PROTOCOL.shape)
    kspace = to_kspace(head * coil_sensitivities(4, head.shape))
    noise = np.random.default_rng(0).normal(0, 0.003, (*kspace.shape, 2)) @ [1, 1j]
    return Recording(kspace + noise)


def stop_at_target(recording: Recording, port: int) -> Stopped:
    image, record = _steered(recording, port, _LOOP, None, {"target_error": TARGET_ERROR})
    full = root_sum_of_squares(recording.coil_images)
    return Stopped(full, image.data[0, 0], float(image.meta["EstimatedError"][0]), record)


def repeat_spoiled(recording: Recording, port: int) -> Rescued:
    image, record = _steered(
        recording, port, replace(_LOOP, count=_LINES), _TWITCHES, {"repeat_spoiled": True}
    )
    lines = list(dict.fromkeys(line for plan in record.plans for line in plan.lines or ()))

    def open_loop(motion: Motion | None, spoiled_shots: str) -> np.ndarray:
        player = Player(recording, _PROTOCOL, _LOOP, motion)
        readouts = player.play(Plan(lines=lines)).readouts
        settings = {"spoiled_shots": spoiled_shots, "correct_motion": False}
        return next(run_chain("pocs", player.header, readouts, settings)).data[0, 0]

    return Rescued(
        root_sum_of_squares(recording.coil_images),
        open_loop(None, "ignore"),
        open_loop(_TWITCHES, "ignore"),
        open_loop(_TWITCHES, "drop"),
        image.data[0, 0],
        record,
    )


def _steered(
    recording: Recording, port: int, loop: Loop, motion: Motion | None, settings: Mapping[str, object]
) -> tuple[Image, ScanRecord]:
    replies: list[Any] = []
    destination = Destination(port=port, config=ConfigName("planned-pocs"), settings=settings)
    record = VirtualScanner(recording, _PROTOCOL, loop, motion).run(destination, replies.append)
    if record.fallbacks:
        raise KsteerError(f"the loop did not close: {record.fallbacks[0].reason}")
    return next(reply for reply in replies if isinstance(reply, Image)), record
