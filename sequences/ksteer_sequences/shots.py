"""How a plan's readouts are grouped into shots, for Pulseq sequences and recordings alike."""

from typing import NamedTuple

from ksteer_gadgets.errors import KsteerError
from ksteer_sequences.protocol import Protocol

_LAST_SEGMENT = 65535


class Step(NamedTuple):
    segment: int
    entry: int | None
    """Index into the plan's lines or angles; None for a navigator."""


def shot_steps(count: int, protocol: Protocol, first_segment: int = 0) -> list[Step]:
    """One step for each readout of a plan with `count` entries, navigators included."""
    steps = []
    for entry in range(count):
        shot, place = divmod(entry, protocol.shot_readouts)
        if protocol.navigators and not place:
            steps.append(Step(first_segment + shot, None))
        steps.append(Step(first_segment + shot, entry))
    if steps[-1].segment > _LAST_SEGMENT:
        raise KsteerError(f"a frame may have at most {_LAST_SEGMENT + 1} shots; raise shot_readouts")
    return steps
