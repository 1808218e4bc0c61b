"""`ksteer scan`: the virtual scanner or a real console against a server, following its plans."""

import argparse
import sys
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.settings import declared_settings
from ksteer_sequences.protocol import TRAIN_SEQUENCES, Protocol, TrainProtocol, Trains
from ksteer_sequences.scan_settings import Loop, Motion, Physics
from ksteer_server.commands.options import add_config, add_force, add_settings
from ksteer_server.commands.scan_console import (
    add_console_options,
    console_of,
    console_scanner,
    interrupted_by_signals,
    refuse_options,
)
from ksteer_server.commands.scan_outputs import console_outputs, virtual_outputs
from ksteer_server.setting_options import add_setting_options, configured_hardware, given_settings

if TYPE_CHECKING:
    from ksteer_gadgets.mrd.messages import Image
    from ksteer_sequences.recording import Recording
    from ksteer_sequences.scanner import ScanRecord, VirtualScanner
    from ksteer_sequences.server_link import Destination
    from ksteer_sequences.subject import Subject
    from ksteer_sequences.train_scanner import TrainScanner

HELP = "Run the virtual scanner, or a console, against a server, following its plans."
USAGE = "[options]"
COMMON = (
    "--server --own-server --chain --set --object --recorded --play --console "
    "--matrix -o --raw --force --sequence --coils --noise --averages"
)
EXAMPLES = """\
ksteer scan --own-server --set target_error=0.05 -o enough.png
ksteer scan --own-server --sequence tse --matrix 64 --slices 3 --averages 8 \\
    --noise 0.2 --set target_snr=8 -o averaged.png"""

# What a chain needs in order to have something to show, by a word in its name.
_EXPERIMENTS: dict[str, dict[str, Any]] = {
    "focuss": {"sequence": "radial-gre"},
    "angles": {"sequence": "radial-gre"},
    "keyhole": {"scout": "full", "frames": 6, "uptake": 0.5},
    "lfgp": {"scout": "full", "frames": 6, "uptake": 0.5},
    "stcr": {"frames": 8, "uptake": 0.5, "motion_px": 1.0},
    "fmri": {"scout": "none", "frames": 20, "activation": 0.05},
}
_APPLY_TO_RECORDINGS = {"noise", "seed", "tr_ms", "shot_readouts", "navigators"}
_APPLY_TO_TRAINS = {"sequence", "scout", "paced", "deadline_ms", "coils", "noise", "seed"} | {
    name for name in declared_settings(Motion) if "spike" not in name
}
_REPORTED_META = ("EstimatedError", "EstimatedSnr", "RepeatedReadouts", "MotionMm", "SpoiledShots")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--server", default="127.0.0.1:9002", metavar="HOST:PORT", help="default %(default)s")
    where.add_argument("--own-server", action="store_true", help="start a server for this scan alone")
    config = parser.add_mutually_exclusive_group()
    config.add_argument(
        "--chain",
        help="a chain of ksteer's or Gadgetron's (default: planned-pocs, or planned-focuss for a radial "
        "sequence); a dynamic chain brings frames and a changing object with it",
    )
    config.add_argument(
        "--chain-xml", type=Path, metavar="CHAIN.xml", help="a Gadgetron chain to send as text"
    )
    add_settings(parser)
    add_config(parser)
    parser.add_argument(
        "--feedback",
        metavar="HOST:PORT",
        help="where plans come from (default: the server's host, on the port that it announces); "
        "or in band: image, waveform, 1028; or none, for a fixed pattern",
    )
    parser.add_argument("--server-key", type=Path, metavar="FILE", help="CURVE: the server's public key")
    parser.add_argument("--secret-key", type=Path, metavar="FILE", help="CURVE: this scanner's secret key")
    scanned = parser.add_mutually_exclusive_group()
    scanned.add_argument(
        "--object", default="head", help="head (default), shepp-logan, or a NIfTI, DICOM, .npy or MRD file"
    )
    scanned.add_argument(
        "--recorded",
        type=Path,
        metavar="FULL.h5",
        help="play a fully sampled scan (MRD or twix) at --tr-ms (default 10), adding any --noise given",
    )
    add_console_options(parser, scanned)
    parser.add_argument("--slice", type=int, metavar="N", help="of the recording (default: the middle one)")
    parser.add_argument("--matrix", metavar="N", help="short for --rows N --columns N")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="IMAGES.h5",
        help="save the images, in any format that replay writes",
    )
    parser.add_argument("--raw", type=Path, metavar="RAW.h5", help="save the raw data, scout included")
    add_force(parser)
    add_setting_options(parser, "loop", Loop)
    add_setting_options(parser, "physics", Physics)
    add_setting_options(parser, "motion within a frame", Motion)
    add_setting_options(
        parser, "mprage and tse (unpaced, with 8 coils, through default or supervised)", Trains
    )
    add_setting_options(parser, "protocol (matrix and field of view default to an object file's)", Protocol)


def run(args: argparse.Namespace) -> int:
    from ksteer_gadgets.chains import chain_names, find_chain
    from ksteer_gadgets.mrd.messages import Image, Text

    if args.config and args.config.suffix.lower() != ".toml":
        # Earlier releases called --chain-xml so.
        if args.chain or args.chain_xml:
            raise KsteerError("--config takes a .toml file here; give only one of --chain and --chain-xml")
        args.chain_xml, args.config = args.config, None
    console = console_of(args)
    name = args.chain or (args.chain_xml.name if args.chain_xml else "")
    usual = next((values for word, values in _EXPERIMENTS.items() if word in name), {})
    sequence = str(getattr(args, "sequence", "tse" if "supervised" in name else "")).lower()
    if is_train := sequence in TRAIN_SEQUENCES:
        usual = {"sequence": sequence, "coils": 8, "paced": False}
        is_supervised = {"target_snr", "repeat_spoiled"} & dict(args.set).keys()
        name = name or ("supervised" if is_supervised else "default")
        args.chain = None if args.chain_xml else name
    elif "supervised" in name:
        raise KsteerError(f"{sequence} follows plans, not verdicts; the chain supervised takes tse or mprage")
    recording = _recording(args)
    if recording and recording.trajectory is not None:
        usual = {"sequence": "radial-gre"} | usual
    if args.feedback is None and name in chain_names() and not find_chain(name).has_planner:
        args.feedback = "none"
    if args.feedback == "none":
        usual = {"scout": "none"} | usual
    args = argparse.Namespace(
        **usual | dict.fromkeys(("rows", "columns") if args.matrix else (), args.matrix) | vars(args)
    )
    paths = [path.resolve() for path in (args.output, args.raw, args.recorded) if path]
    if len(set(paths)) < len(paths):
        raise KsteerError("-o, --raw and --recorded need different files")
    loop, physics = Loop(**given_settings(args, Loop)), Physics(**given_settings(args, Physics))
    scanner: Any
    findings: list[str] = []
    with ExitStack() as stack:
        if console:
            stack.enter_context(interrupted_by_signals())
            save_image, save_raw = stack.enter_context(
                console_outputs(args.output, args.raw, args.force, console)
            )
            scanner = console_scanner(args, console, loop)
        else:
            scanner = (
                _train_scanner(args, loop, physics) if is_train else _scanner(args, recording, loop, physics)
            )
            save_image, save_raw = stack.enter_context(virtual_outputs(args.output, args.raw, args.force))
        save_image(scanner.header_xml)

        def on_received(message: Any) -> None:
            if isinstance(message, Image):
                findings.append(_findings(message))
            if isinstance(message, Text):
                print(message.text.strip(), file=sys.stderr)
            save_image(message)

        destination = _destination(stack, args, loop, _implied_settings(name, loop, physics))
        record = scanner.run(destination, on_received, save_raw)
    if console:
        print(console)
    if is_train:
        print(f"{record}; received {len(findings)} image{'s' * (len(findings) != 1)}")
        print(*filter(None, findings), sep="\n")
    else:
        _report(record, findings, expected_plans=args.feedback != "none")
    return 0


def _scanner(
    args: argparse.Namespace, recording: "Recording | None", loop: Loop, physics: Physics
) -> "VirtualScanner":
    from ksteer_sequences.scanner import VirtualScanner

    motion, given = (
        given_settings(args, Motion),
        configured_hardware(args.config) | given_settings(args, Protocol),
    )
    refuse_options(
        given_settings(args, Trains).keys() | motion.keys() & {"motion_file", "neck_stays"},
        f"--sequence {loop.sequence}",
    )
    subject, protocol = (recording, Protocol(**given)) if recording else _subject(args.object, physics, given)
    return VirtualScanner(subject, protocol, loop, Motion(**motion))


def _train_scanner(args: argparse.Namespace, loop: Loop, physics: Physics) -> "TrainScanner":
    from ksteer_gadgets.planning.reference import load_reference
    from ksteer_sequences.head import drawn_head, head_from_image
    from ksteer_sequences.train_scanner import TrainScanner

    given = given_settings(args, Physics) | given_settings(args, Loop) | given_settings(args, Motion)
    refuse_options(
        given.keys() - _APPLY_TO_TRAINS | ({"recorded"} if args.recorded else set()),
        f"--sequence {loop.sequence}",
    )
    protocol = TrainProtocol.usual(
        loop.sequence, **configured_hardware(args.config) | given_settings(args, TrainProtocol)
    )
    shape = protocol.volume_shape
    if args.object == "head":
        head = drawn_head(shape, (shape[0] * protocol.thickness_mm, *protocol.fov_mm[1:]))
    elif len(images := load_reference(Path(args.object)).images) > 1:
        head = head_from_image(images[:, 0], shape)
    else:
        raise KsteerError(f"{loop.sequence} scans a whole head, and {args.object} holds one slice")
    return TrainScanner(head, protocol, loop, physics, Motion(**given_settings(args, Motion)))


def _recording(args: argparse.Namespace) -> "Recording | None":
    if args.recorded is None:
        if args.slice is not None:
            raise KsteerError("--slice goes with --recorded; --slices sets the number of an object's slices")
        return None
    from ksteer_sequences.recording import load_recording

    given = given_settings(args, Physics) | given_settings(args, Protocol)
    refuse_options([*given.keys() - _APPLY_TO_RECORDINGS, *["matrix"] * bool(args.matrix)], "a recording")
    recording = load_recording(args.recorded, args.slice, lambda text: print(text, file=sys.stderr))
    return replace(recording, added_noise=given.get("noise", 0.0), seed=given.get("seed", 0))


def _subject(name: str, physics: Physics, given: dict[str, Any]) -> tuple["Subject", Protocol]:
    import numpy as np

    from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
    from ksteer_gadgets.planning.reference import load_reference
    from ksteer_sequences.phantoms import head_slice, scanned_shepp_logan
    from ksteer_sequences.subject import Subject

    if phantom := {"head": head_slice, "shepp-logan": scanned_shepp_logan}.get(name):
        protocol = Protocol(**given)
        return Subject(np.stack([phantom(protocol.shape)] * protocol.slices), physics), protocol
    reference = load_reference(Path(name), lambda text: print(text, file=sys.stderr))
    protocol = Protocol.covering(reference.shape, reference.fov_mm, **given)
    reference = reference.choose_slices(protocol.slices)
    images = to_image(reference.kspace(protocol.shape, protocol.fov_mm[1:])).swapaxes(0, 1)
    if len(images) > 1:
        return Subject(root_sum_of_squares(images), physics), protocol
    return Subject(images[0] if np.iscomplexobj(reference.images) else images[0].real, physics), protocol


def _implied_settings(chain: str, loop: Loop, physics: Physics) -> dict[str, object]:
    """What the experimenter knows beforehand, and would tell the server."""
    if "planned-fmri" not in chain:
        return {}
    return {
        "pattern_period_px": physics.stripe_period_px,
        "pattern_orientation_deg": physics.stripe_orientation_deg,
        "block_frames": physics.block_frames,
    }


def _destination(
    stack: ExitStack, args: argparse.Namespace, loop: Loop, implied: dict[str, object]
) -> "Destination":
    from ksteer_gadgets.mrd.connection import parse_address
    from ksteer_gadgets.mrd.messages import ConfigName, ConfigText
    from ksteer_gadgets.planning.carriers import CARRIERS
    from ksteer_gadgets.text import decode
    from ksteer_sequences.server_link import Destination

    chain = args.chain or ("planned-focuss" if loop.plans_angles else "planned-pocs")
    config = ConfigText(decode(args.chain_xml.read_bytes())) if args.chain_xml else ConfigName(chain)
    settings = implied | dict(args.set)
    feedback = args.feedback if args.feedback in (None, "none", *CARRIERS) else parse_address(args.feedback)
    if args.own_server:
        from ksteer_server.own_server import own_server

        host, port = "127.0.0.1", stack.enter_context(own_server()).port
    else:
        host, port = parse_address(args.server)
    return Destination(
        host=host,
        port=port,
        config=config,
        settings=settings,
        feedback=feedback,
        server_key_file=args.server_key,
        secret_key_file=args.secret_key,
    )


def _findings(image: "Image") -> str:
    """What the loop says of an image; empty if nothing."""
    from ksteer_gadgets.text import one_line

    found = ", ".join(f"{name} {' '.join(image.meta[name])}" for name in _REPORTED_META if name in image.meta)
    return found and one_line(f"frame {image.head.repetition}, slice {image.head.slice}: {found}")


def _report(record: "ScanRecord", findings: list[str], expected_plans: bool) -> None:
    readouts: Counter[str] = Counter()
    for plan in record.plans:
        readouts[f"{'lines' if plan.lines else 'spokes'} ({plan.method})"] += len(plan)
    acquired = ", ".join(f"{count} {kind}" for kind, count in readouts.items())
    received = f"{len(findings)} image{'s' * (len(findings) != 1)}"
    print(f"sent {record.scout_readouts} scout readouts, {acquired}; received {received}")
    print(
        f"charged {record.charged_readouts} readouts: {record.imaging_readouts} imaging, "
        f"{record.repeated_readouts} repeats, {record.navigator_readouts} navigators, "
        f"{record.scout_readouts} scout; scan time {record.scan_time_s:.2f} s, "
        f"of which {record.waited_s:.2f} s waiting for plans"
    )
    for line in filter(None, findings):
        print(line)
    if record.fallbacks and expected_plans:
        frame, slice_index, reason = record.fallbacks[0]
        print(
            f"WARNING: fell back to a fixed pattern {len(record.fallbacks)} of {len(record.plans)} times, "
            f"first in frame {frame}, slice {slice_index}: {reason}",
            file=sys.stderr,
        )
