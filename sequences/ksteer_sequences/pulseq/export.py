"""From a plan to a checked Pulseq sequence, and to a file for a stock interpreter."""

import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Tell
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.protocol import ANGLE_SEQUENCES, LINE_SEQUENCES, Protocol
from ksteer_sequences.pulseq.definitions import recorded_protocol
from ksteer_sequences.pulseq.epi import echo_planar
from ksteer_sequences.pulseq.straight import gradient_echo, radial

_STIMULATION_WARNING, _STIMULATION_LIMIT = 0.9, 1.0


def build_sequence(
    plan: Plan, protocol: Protocol, kind: str | None = None, first_segment: int = 0
) -> pp.Sequence:
    """The plan's frame and slice as `gre` or `epi` (lines), or `radial-gre` or `radial-se` (angles)."""
    kinds = LINE_SEQUENCES if plan.lines else ANGLE_SEQUENCES
    kind = kind or kinds[0]
    if kind not in kinds:
        planned = "lines" if plan.lines else "angles"
        raise KsteerError(f"a plan of {planned} needs the sequence {' or '.join(kinds)}, not {kind}")
    if plan.part and protocol.dummy_shots and not protocol.probes:
        protocol = replace(protocol, dummy_shots=0)
    if plan.angles:
        return radial(plan.angles, protocol, plan.frame, plan.slice, first_segment, kind == "radial-se")
    lines = plan.lines or []
    if plan.matrix not in (None, protocol.rows) or max(lines) >= protocol.rows:
        rows = plan.matrix or f"at least {max(lines) + 1}"
        raise KsteerError(f"the plan is for {rows} rows, but the protocol has {protocol.rows}")
    return (echo_planar if kind == "epi" else gradient_echo)(
        lines, protocol, plan.frame, plan.slice, first_segment
    )


def write_sequence(
    sequence: pp.Sequence,
    path: Path,
    version: str = "1.4",
    *,
    allow_stimulation: bool | None = False,
    report: Tell = lambda text: print(text, file=sys.stderr),
) -> None:
    """Write Pulseq format 1.4, which interpreters of 1.4 and 1.5 both read, or 1.5.

    `report` is told what the sequence demands. Predicted stimulation above the limit is refused,
    unless allowed; None stands for a command that offers no such choice.
    """
    from ksteer_sequences.pulseq.demands import demands_of  # scipy.signal is slow to import.

    passed, faults = sequence.check_timing()
    if not passed:
        first = faults[0]
        raise KsteerError(
            f"the sequence fails Pulseq's timing check: {first.error_type} in block {first.block}, "
            f"{first.event} {first.field}"
        )
    demands = demands_of(sequence, recorded_protocol(sequence).get("asc_file", ""))
    if demands.worst_stimulation > _STIMULATION_LIMIT and not allow_stimulation:
        raise KsteerError(
            f"the sequence may stimulate nerves: {demands}; lower --max-slew-t-per-m-s or "
            "--max-gradient-mt-per-m" + ", or give --allow-stimulation" * (allow_stimulation is not None)
        )
    report(str(demands))
    if demands.worst_stimulation > _STIMULATION_WARNING:
        report(f"WARNING: predicted stimulation reaches {demands.worst_stimulation:.0%} of the limit")
    # pypulseq appends ".seq" to any other name.
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder) / "written.seq"
        sequence.write(str(written), check_timing=False, v141_compat=version == "1.4")
        shutil.copyfile(written, path)
