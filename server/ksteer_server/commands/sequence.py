"""`ksteer sequence`: Pulseq files of sequences that need no plan."""

import argparse
import sys
from pathlib import Path

from ksteer_sequences.protocol import TRAIN_SEQUENCES, Protocol, TrainProtocol, Trains
from ksteer_server.atomic import atomic_output, refuse_existing
from ksteer_server.commands.options import add_force, add_sequence_file
from ksteer_server.setting_options import add_setting_options, configured_hardware, given_settings

HELP = "Write an MPRAGE or a turbo spin echo as a Pulseq file."
USAGE = "{mprage,tse} -o SCAN.seq [options]"
COMMON = (
    "-o --matrix --fov-x-mm --slices --partitions --averages --acceleration --tr-ms --te-ms --config --force"
)
EXAMPLES = "ksteer sequence mprage -o scan.seq"

_USUAL = (
    "protocol (mprage: 1 mm over 256 x 256 x 176 mm, TR 2300 ms, 9°, with navigators, which in a volume are "
    "its scout and guide lines; tse: 20 slices at TR 4000 ms, or a volume at 1000 ms; its --flip-deg is the "
    "refocusing angle, 180°, and its --te-ms the effective TE, by default that of the middle echo)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=TRAIN_SEQUENCES)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="SCAN.seq")
    parser.add_argument("--matrix", metavar="N", help="short for --rows N --columns N")
    add_sequence_file(parser)
    add_force(parser)
    add_setting_options(parser, "shots", Trains)
    add_setting_options(parser, _USUAL, Protocol, without=("shot_readouts",))


def run(args: argparse.Namespace) -> int:
    from ksteer_sequences.pulseq import write_sequence
    from ksteer_sequences.pulseq.trains import rf_load, train_sequence

    def say(text: str) -> None:
        print(text, file=sys.stderr)

    refuse_existing(args.output, args.force)
    args = argparse.Namespace(
        **dict.fromkeys(("rows", "columns") if args.matrix else (), args.matrix) | vars(args)
    )
    protocol = TrainProtocol.usual(
        args.kind, **configured_hardware(args.config) | given_settings(args, TrainProtocol)
    )
    own, usual = (rf_load(args.kind, each) for each in (protocol, TrainProtocol.usual(args.kind)))
    with atomic_output(args.output, args.force) as partial:
        sequence = train_sequence(args.kind, protocol)
        write_sequence(
            sequence, partial, args.seq_version, allow_stimulation=args.allow_stimulation, report=say
        )
    energy = own.energy / usual.energy
    say(
        f"RF energy {energy:.2f} and mean RF power {energy * usual.duration_s / own.duration_s:.2f} times "
        f"the default {args.kind}'s; SAR is not checked"
    )
    say(f"wrote {args.output}: {' x '.join(map(str, protocol.volume_shape[::-1]))}")
    return 0
