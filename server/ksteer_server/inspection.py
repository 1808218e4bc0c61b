"""Summarises a raw file by running the real preparation on it, short of reconstructing."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import reconstruction_chain
from ksteer_gadgets.errors import KsteerError, describe
from ksteer_gadgets.frames import CartesianFrame, Frame, NonCartesianFrame
from ksteer_gadgets.gadget import Finding, Gadget, Scan
from ksteer_gadgets.layout import roles
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.files import MessageFile
from ksteer_gadgets.mrd.header import Space
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.output.geometry import fit_grid
from ksteer_gadgets.recon.choose import ChooseMethod
from ksteer_server.replay.source import open_scan

_COUNTERS = (
    "kspace_encode_step_1",
    "kspace_encode_step_2",
    "average",
    "slice",
    "contrast",
    "phase",
    "repetition",
    "set",
)
_VARIETIES = {flags.CALIBRATION_AND_IMAGING: "calibration and imaging", flags.REVERSE: "reversed imaging"}


@dataclass
class _Prepared:
    frame: Frame


class _HandOver(Gadget):
    consumes = (CartesianFrame, NonCartesianFrame)

    def process(self, frame: Frame) -> Iterator[_Prepared]:
        yield _Prepared(frame)


@dataclass
class Inspection:
    """`facts` and `notes` hold nothing about the patient."""

    facts: dict[str, str] = field(default_factory=dict)
    layout: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    refusal: str | None = None
    first_frame: Frame | None = None
    steps: list[int] = field(default_factory=list)
    """The line or spoke counter of each readout, in order."""


def inspect_file(file: MessageFile, seq: Path | None, settings: dict[str, str]) -> Inspection:
    found = Inspection()
    header_xml, messages = open_scan(file, seq)
    scan = Scan(parse_header(header_xml.xml), found.notes.append, is_recording=True)
    kinds: Counter[str] = Counter()
    seen: dict[str, set[Any]] = defaultdict(set)
    stream = _tally(messages, kinds, seen, found.steps)
    methods: Counter[str] = Counter()
    chain = Chain(reconstruction_chain("", ChooseMethod, _HandOver), scan, settings)
    try:
        for prepared in chain.run(stream):
            if isinstance(prepared, _Prepared):
                found.first_frame = found.first_frame or prepared.frame
                methods[str(prepared.frame.info.method)] += not (
                    prepared.frame.info.series.plane or prepared.frame.info.series.average
                )
    except KsteerError as error:
        found.refusal = describe(error)
        for _ in stream:
            pass
    found.facts["Format"] = file.kind + (f", cut: it ends without {file.ending}" if file.is_cut else "")
    for index, encoding in enumerate(scan.header.encodings):
        spaces = f"encoded {_describe(encoding.encoded)}, recon {_describe(encoding.recon)}"
        found.facts[f"Encoding {index}"] = f"{encoding.trajectory}, {spaces}"
    found.facts["Content"] = roles.describe_counts(kinds) or "nothing"
    found.facts |= {name: _span(values) for name, values in seen.items() if any(values)}
    if frame := found.first_frame:
        found.facts["Sampling"] = _sampling(frame)
        if frame.info.plane_count == 1:
            fit_grid(
                frame.info,
                (1, *(frame.mask.shape if isinstance(frame, CartesianFrame) else frame.shape))[-3:],
                scan,
            )
    found.facts["Method"] = (
        ", ".join(f"{name} (frames: {count})" for name, count in methods.items()) or "none"
    )
    found.layout = list(scan.findings)
    said = {f"{outcome}: {reason}" for _, outcome, reason in found.layout}
    found.notes = [note for note in found.notes if note not in said]
    return found


def _tally(
    messages: Iterable[Any], kinds: Counter[str], seen: dict[str, set[Any]], steps: list[int]
) -> Iterator[Any]:
    for message in messages:
        if not isinstance(message, Readout):
            kinds[f"{type(message).__name__.lower()}s"] += 1
        else:
            head, role = message.head, roles.role_of(message)
            if role == roles.IMAGING:
                role = next((name for flag, name in _VARIETIES.items() if head.flags & flag), role)
            kinds[f"{role} readouts"] += 1
        if isinstance(message, Readout) and role not in (roles.NOISE, roles.EMPTY):
            seen["Coils"].add(head.active_channels)
            seen["Samples"].add(head.number_of_samples)
            seen["Centre sample"].add(head.center_sample)
            seen["Trajectory columns"].add(head.trajectory_dimensions)
            for name in _COUNTERS:
                seen[name].add(getattr(head.idx, name))
            steps.append(head.idx.kspace_encode_step_1)
        yield message


def _describe(space: Space) -> str:
    matrix, fov_mm = (" x ".join(f"{size:.4g}" for size in sizes[::-1]) for sizes in space)
    return f"{matrix} ({fov_mm} mm)"


def _span(values: set[Any]) -> str:
    return str(min(values)) if len(values) == 1 else f"{min(values)} to {max(values)} ({len(values)} values)"


def _sampling(frame: Frame) -> str:
    if isinstance(frame, CartesianFrame):
        return (
            f"{frame.mask.any(axis=1).sum()} of {len(frame.mask)} lines, {frame.mask.mean():.0%} of k-space"
        )
    readouts, samples, _ = frame.trajectory.shape
    return f"{readouts} readouts of {samples} samples for {' x '.join(map(str, frame.shape[::-1]))} pixels"


def plot_sampling(found: Inspection, path: Path) -> None:
    """The first frame's k-space positions, and the order of acquisition."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5), layout="constrained")
    pattern, order = figure.subplots(1, 2)
    if isinstance(frame := found.first_frame, CartesianFrame):
        pattern.imshow(
            frame.mask, cmap="gray", vmin=0, vmax=1, extent=(-0.5, 0.5, 0.5, -0.5), interpolation="nearest"
        )
    elif frame:
        pattern.plot(*frame.trajectory[..., :2].reshape(-1, 2).T, ",")
        pattern.set(xlim=(-0.52, 0.52), ylim=(0.52, -0.52), aspect=1)
    pattern.set(title="First frame", xlabel="kx (cycles per pixel)", ylabel="ky (cycles per pixel)")
    order.plot(found.steps, ".", markersize=2)
    order.set(title="Order of acquisition", xlabel="readout", ylabel="line or spoke counter")
    figure.savefig(path, dpi=110)
