"""The demo's two closed-loop scans, each beside the same scan with a fixed pattern."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import ConfigName, Image
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.scan_settings import Loop, Physics
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination
from ksteer_sequences.subject import Subject, grating

_PROTOCOL = Protocol()
_DEADLINE_MS = 60_000


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    method: str
    subject: Subject
    loop: Loop


@dataclass(frozen=True)
class Outcome:
    experiment: Experiment
    plan: Plan
    fixed_plan: Plan
    scout_readouts: int
    truth: np.ndarray
    zero_filled: np.ndarray
    planned: np.ndarray
    fixed: np.ndarray

    @property
    def unit(self) -> str:
        return "lines" if self.plan.lines else "spokes"

    def summary(self) -> str:
        planned, zero_filled, fixed = (
            relative_error(image, self.truth) for image in (self.planned, self.zero_filled, self.fixed)
        )
        return (
            f"{self.scout_readouts} scout readouts, then {len(self.plan)} planned {self.unit}: "
            f"error {planned:.1%} (zero-filled {zero_filled:.1%}; "
            f"{len(self.fixed_plan)} fixed {self.unit} {fixed:.1%})"
        )


def experiments() -> list[Experiment]:
    """A real head slice, with fine structure added of which the server is told nothing."""
    head = head_slice(_PROTOCOL.shape)
    striped = Subject(head[None], Physics(stripes=0.3))
    barred = Subject((head + 0.7 * grating(head.shape, 7, 35))[None], Physics())
    return [
        Experiment("cartesian", "Cartesian: a head slice with fine stripes", "pocs", striped, Loop(count=56)),
        Experiment(
            "radial",
            "Radial: a head slice with a grating",
            "focuss",
            barred,
            Loop(sequence="radial-gre", count=32),
        ),
    ]


def run_experiment(experiment: Experiment, port: int, images_path: Path, raw_path: Path) -> Outcome:
    closed_loop = Destination(port=port, config=ConfigName(f"planned-{experiment.method}"))
    loop = replace(experiment.loop, deadline_ms=_DEADLINE_MS)
    raw: list[Any] = []
    replies: list[Any] = []
    record = VirtualScanner(experiment.subject, _PROTOCOL, loop).run(closed_loop, replies.append, raw.append)
    if record.fallbacks:
        raise KsteerError(f"the {experiment.name} loop did not close: {record.fallbacks[0].reason}")
    for path, messages in ((images_path, [raw[0], *replies]), (raw_path, raw)):
        with Hdf5Writer(path) as writer:
            for message in messages:
                writer.write(message)

    # The comparison gets the scout's time as well, to spend on more lines or spokes.
    loop = replace(loop, scout="none", count=len(record.plans[0]) + record.scout_readouts, paced=False)
    open_loop = Destination(port=port, config=ConfigName(experiment.method), feedback="none")
    fixed_replies: list[Any] = []
    fixed = VirtualScanner(experiment.subject, _PROTOCOL, loop).run(open_loop, fixed_replies.append)
    return Outcome(
        experiment,
        record.plans[0],
        fixed.plans[0],
        record.scout_readouts,
        truth=np.abs(experiment.subject.image()),
        zero_filled=_pixels(list(run_chain("direct", parse_header(raw[0].xml), raw[1:]))),
        planned=_pixels(replies),
        fixed=_pixels(fixed_replies),
    )


def _pixels(messages: list[Any]) -> np.ndarray:
    return next(message.data[0, 0] for message in messages if isinstance(message, Image))
