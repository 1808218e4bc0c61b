"""`ksteer plan`: the loop for a stock Pulseq interpreter, which cannot change a running sequence."""

import argparse
import math
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.settings import declared_settings
from ksteer_sequences.protocol import (
    ANGLE_SEQUENCES,
    LINE_SEQUENCES,
    TRAIN_SEQUENCES,
    Hardware,
    Protocol,
    TrainProtocol,
)
from ksteer_server.atomic import atomic_output, refuse_existing
from ksteer_server.commands.options import add_force, add_sequence_file, add_settings
from ksteer_server.setting_options import add_setting_options, configured_hardware, given_settings

if TYPE_CHECKING:
    from ksteer_gadgets.planning.plan import Plan
    from ksteer_gadgets.planning.reference import Reference

HELP = "Plan lines or angles from a reference, a scout or a first scan, and write them as a Pulseq sequence."
USAGE = "[lines | angles] [options]"
COMMON = "--reference --scout --top-up --write-scout --count --set -o --seq --force"
EXAMPLES = """\
ksteer plan lines --reference full.h5 -o plan.json --seq scan.seq
ksteer plan --top-up scan.dat scan.seq --seq more.seq"""

_GRADIENT_LIMITS = ("max_gradient_mt_per_m", "max_slew_t_per_m_s")
_SETTING_NAMES = {"lines": ("line_count", "line_method"), "angles": ("spoke_count", "angle_method")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=("lines", "angles"), nargs="?", help="not needed with --top-up")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--reference",
        type=Path,
        help="a fully sampled Cartesian scan (MRD or twix), or a NIfTI, DICOM or .npy image",
    )
    source.add_argument("--scout", type=Path, metavar="RAW", help="the raw data of a scout")
    source.add_argument(
        "--top-up",
        nargs=2,
        type=Path,
        metavar=("RAW", "SEQ"),
        help="a first scan and its .seq: plan its spoiled shots again, and what --set target_error=E needs",
    )
    source.add_argument("--from-plan", type=Path, metavar="PLAN.json", help="an existing plan, for --seq")
    source.add_argument(
        "--write-scout", type=Path, metavar="SCOUT.seq", help="write the scout sequence and stop"
    )
    parser.add_argument(
        "--scout-seq", type=Path, metavar="SCOUT.seq", help="the sequence that --scout came from"
    )
    parser.add_argument(
        "--slice", type=int, metavar="N", help="slice of the reference (default: the middle one)"
    )
    parser.add_argument("--count", metavar="N", help="lines or spokes (default: a quarter of the matrix)")
    parser.add_argument(
        "--method",
        help="lines: spread (default), eq12, anneal, central, random; "
        "angles: density (default), placidi, derivative, entropy, uniform",
    )
    add_settings(parser, "a setting of plan-lines or plan-angles")
    parser.add_argument("-o", "--output", type=Path, metavar="PLAN.json", help="default: print the plan")
    parser.add_argument(
        "--seq", type=Path, metavar="OUT.seq", help="also write a sequence that follows the plan"
    )
    parser.add_argument(
        "--sequence", choices=(*LINE_SEQUENCES, *ANGLE_SEQUENCES), help="default: gradient echo"
    )
    add_sequence_file(parser)
    add_force(parser)
    add_setting_options(parser, "protocol (matrix and field of view default to the reference's)", Protocol)


def run(args: argparse.Namespace) -> int:
    if not (args.kind or args.top_up):
        raise KsteerError("say what to plan: lines or angles")
    outputs = [path for path in (args.output, args.seq, args.write_scout) if path]
    inputs = [path for path in (args.reference, args.scout, args.scout_seq, args.from_plan) if path]
    inputs += args.top_up or []
    for path in outputs:
        refuse_existing(path, args.force)
        if [other.resolve() for other in outputs + inputs].count(path.resolve()) > 1:
            raise KsteerError(f"{path} is named twice; each output needs a file of its own")
    if args.scout_seq and not args.scout:
        raise KsteerError("--scout-seq goes with --scout")
    given = configured_hardware(args.config) | given_settings(args, Protocol)
    if args.write_scout:
        return _write_scout(args, Protocol(**given))
    plan, protocol = _top_up(args) if args.top_up else _plan(args, given)
    if plan is None:
        _say("the scan needs no top-up, so nothing is written")
        return 0
    if isinstance(plan, list):
        return _write_shots(args, plan, protocol)
    with ExitStack() as stack:
        if args.seq:
            from ksteer_sequences.pulseq import build_sequence

            sequence = build_sequence(plan, protocol, args.sequence)
            if args.top_up:
                _check_joinable(args.top_up[1], sequence)
            _write(sequence, stack.enter_context(atomic_output(args.seq, args.force)), args)
        if args.output:
            stack.enter_context(atomic_output(args.output, args.force)).write_text(plan.to_json() + "\n")
    if not args.output:
        print(plan.to_json())
    what = f"{len(plan)} {'lines' if plan.lines else 'spokes'}" + (f" ({plan.method})" if plan.method else "")
    _say(what + "".join(f", wrote {path}" for path in outputs))
    return 0


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _write(sequence: Any, path: Path, args: argparse.Namespace) -> None:
    from ksteer_sequences.pulseq import write_sequence

    write_sequence(sequence, path, args.seq_version, allow_stimulation=args.allow_stimulation, report=_say)


def _write_scout(args: argparse.Namespace, protocol: Protocol) -> int:
    from ksteer_sequences.pulseq import column_scout, ring_scout

    if args.output or args.seq:
        raise KsteerError("--write-scout makes no plan; run the scout, then give its raw data as --scout")
    sequence = (
        column_scout(protocol, min(8, protocol.columns)) if args.kind == "lines" else ring_scout(protocol)
    )
    with atomic_output(args.write_scout, args.force) as partial:
        _write(sequence, partial, args)
    _say(f"wrote {args.write_scout}")
    return 0


def _write_shots(args: argparse.Namespace, shots: list[tuple[int, int]], protocol: Any) -> int:
    from ksteer_sequences.pulseq.trains import train_sequence

    if args.output:
        raise KsteerError(f"{args.sequence} keeps its own order, so its top-up has no plan; give only --seq")
    if args.seq:
        _check_joinable(args.top_up[1], sequence := train_sequence(args.sequence, protocol, shots))
        with atomic_output(args.seq, args.force) as partial:
            _write(sequence, partial, args)
    names = (f"{shot}" + f" of slice {index}" * (protocol.slices > 1) for index, shot in shots)
    _say(
        f"shots to repeat: {', '.join(names)}; " + (f"wrote {args.seq}" if args.seq else "--seq writes them")
    )
    return 0


def _settings(args: argparse.Namespace) -> dict[str, object]:
    if not args.kind and (args.count or args.method):
        raise KsteerError("--count and --method go with lines or angles")
    chosen = zip(_SETTING_NAMES[args.kind or "lines"], (args.count, args.method), strict=True)
    return dict(args.set) | {name: value for name, value in chosen if value is not None}


def _top_up(args: argparse.Namespace) -> tuple["Plan | list[tuple[int, int]] | None", Protocol]:
    """With the first scan's whole protocol, so that the two have one contrast."""
    from ksteer_sequences.top_up import plan_top_up

    raw, seq = args.top_up
    plan, sequence, recorded = plan_top_up(args.kind, raw, seq, _settings(args), _say)
    if sequence in TRAIN_SEQUENCES:
        if changed := sorted(given_settings(args, Protocol).keys() - declared_settings(Hardware).keys()):
            raise KsteerError(f"a top-up of {sequence} keeps the first scan's {changed[0]}")
        args.sequence = sequence
        return plan, TrainProtocol(**_after(args, recorded))
    args.sequence = args.sequence or sequence
    return plan, Protocol(**_after(args, recorded))


def _check_joinable(first_seq: Path, second: Any) -> None:
    from ksteer_sequences.seq_files import read_sequence
    from ksteer_sequences.seq_join import check_joinable

    check_joinable(read_sequence(first_seq), second)


def _plan(args: argparse.Namespace, given: dict[str, Any]) -> tuple["Plan", Protocol]:
    from ksteer_gadgets.planning import offline
    from ksteer_gadgets.planning.plan import LARGEST_PLAN_BYTES, Plan
    from ksteer_gadgets.text import read_bounded

    settings = _settings(args)
    if args.from_plan:
        if settings:
            raise KsteerError("--from-plan takes the plan as it is, without --count, --method or --set")
        plan = Plan.from_json(read_bounded(args.from_plan, LARGEST_PLAN_BYTES >> 20))
        if getattr(plan, args.kind) is None:
            raise KsteerError(f"{args.from_plan} is not a plan of {args.kind}")
        return plan, replace(Protocol(rows=plan.matrix or Protocol.rows), **given)
    if args.scout:
        plan, shape, fov_mm = offline.plan_from_scout(args.kind, _scout_messages(args), settings, _say)
        return plan, Protocol.covering(shape, fov_mm, **_after_scout(args))
    reference = _reference(args)
    if reference is None and "pattern_period_px" not in settings:
        raise KsteerError("give --reference, --scout, or for lines a pattern (--set pattern_period_px=P)")
    protocol = (
        Protocol.covering(reference.shape, reference.fov_mm, **given) if reference else Protocol(**given)
    )
    plan = offline.plan_from_reference(args.kind, reference, settings, protocol.shape, protocol.fov_mm[1:])
    return plan, protocol


def _after_scout(args: argparse.Namespace) -> dict[str, Any]:
    """The scout's slices and limits, where no flag says otherwise."""
    from ksteer_gadgets.mrd.files import read_messages
    from ksteer_gadgets.mrd.header_xml import parse_header
    from ksteer_sequences.pulseq.definitions import recorded_protocol
    from ksteer_sequences.seq_files import read_sequence

    recorded: dict[str, Any] = {}
    if args.scout_seq:
        recorded = recorded_protocol(read_sequence(args.scout_seq))
    elif args.scout.is_file():
        encoding = parse_header(next(read_messages(args.scout)).xml).encodings[0]
        recorded = {"thickness_mm": encoding.recon.fov_mm[0]} if encoding.recon.fov_mm[0] else {}
    carried = {*declared_settings(Hardware), "thickness_mm", "slices"}
    settings = _after(args, {name: value for name, value in recorded.items() if name in carried})
    if args.seq and not settings.keys() & set(_GRADIENT_LIMITS):
        _say("WARNING: neither the scout nor the configuration states gradient limits, so the defaults apply")
    return settings


def _after(args: argparse.Namespace, recorded: dict[str, Any]) -> dict[str, Any]:
    """Flags beat an earlier scan's settings, which beat the configuration's unless those are stricter."""
    site = configured_hardware(args.config)
    stricter = {
        name: site[name] for name in _GRADIENT_LIMITS if site.get(name, math.inf) < recorded.get(name, 0)
    }
    return site | recorded | stricter | given_settings(args, Protocol)


def _reference(args: argparse.Namespace) -> "Reference | None":
    from ksteer_gadgets.planning.reference import load_reference

    return load_reference(args.reference, _say).choose_slices(1, args.slice) if args.reference else None


def _scout_messages(args: argparse.Namespace) -> Iterable[Any]:
    from ksteer_gadgets.mrd.files import read_messages

    if args.scout_seq is None:
        return read_messages(args.scout, report=_say)
    from ksteer_sequences.seq_labels import apply_sequence

    return apply_sequence(read_messages(args.scout, report=_say), args.scout_seq)
