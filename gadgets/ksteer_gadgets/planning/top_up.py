"""Plans a second scan for a stock interpreter: spoiled shots again, and what a target error needs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import find_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan, Upstream, ignore
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import encoding_of, is_cartesian
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.frame_loop import Part
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.steered import SteerAngles, SteeredPlanner, SteerLines
from ksteer_gadgets.steering import Review, Steering

_ENDS = flags.LAST_IN_SLICE | flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT


def top_up(
    header: Header,
    readouts: Iterable[Readout],
    settings: Mapping[str, object] | None = None,
    report: Callable[[str], None] = ignore,
) -> Plan | None:
    """None if the scan needs nothing more. The settings are those of planned-pocs or planned-focuss."""
    readouts = [r for r in readouts if isinstance(r, Readout)]
    imaging = [r for r in readouts if roles.role_of(r) == roles.IMAGING]
    images = {
        (i.slice, i.repetition, i.contrast, i.phase, i.set, i.kspace_encode_step_2)
        for i in (r.head.idx for r in imaging)
    }
    if len(images) != 1:
        raise KsteerError(f"a top-up is planned for one frame of one slice, and this scan has {len(images)}")
    has_lines = is_cartesian(encoding_of(header, imaging[0]), imaging)
    chain = find_chain("planned-pocs" if has_lines else "planned-focuss")
    planner = _TopUpLines if has_lines else _TopUpAngles
    chain = replace(chain, gadgets=[planner if gadget.plans else gadget for gadget in chain.gadget_classes])
    plans: list[Plan] = []
    scan = Scan(header, report, publish_plan=plans.append)
    for _ in Chain(chain, scan, {"repeat_spoiled": True, **(settings or {})}).run(readouts):
        pass
    return plans[0] if plans else None


class _TopUp(SteeredPlanner):
    """Holds the scan back, to have it reviewed as one part."""

    def begin_steering(self) -> None:
        self._readouts: list[Readout] = []

    def process(self, message: Readout) -> Iterable[Any]:
        self._readouts.append(replace(message, head=copy(message.head)))
        self._readouts[-1].head.flags &= ~_ENDS
        return ()

    def finish(self) -> Iterator[Any]:
        self._imaging = [readout for readout in self._readouts if roles.role_of(readout) == roles.IMAGING]
        yield Steering(self.target_error or None, self.repeat_spoiled, self.ceiling)
        yield from self._readouts
        yield Review(head=self._imaging[-1].head, part=0, is_only=True)

    def hear(self, message: Upstream) -> None:
        if not isinstance(message, Review):
            return
        entries = {id(readout.head): self.acquired_entry(readout) for readout in self._imaging}
        taken = list(dict.fromkeys(entries.values()))
        again = list(dict.fromkeys(entries[id(head)] for head in message.spoiled))
        if message.has_moved:
            raise KsteerError(
                "the subject moved and stayed there, so a top-up would not fit; repeat the scan"
            )
        new, error, target = [], None, self.target_error
        if target and (forecast := message.forecast):
            error = forecast.error(taken)
            order = forecast.choose(taken, max(self.ceiling - len(taken), 0), -1)
            count = next((n for n in range(len(order)) if forecast.error(taken + order[:n]) <= target), None)
            new = order[:count]
        estimate = f"; the estimated error is {error:.3f}" if error is not None else ""
        self.scan.note(f"{len(again)} spoiled readouts are to be repeated, and {len(new)} added{estimate}")
        if again or new:
            part = Part([*again, *new], False, again, error)
            self.send(message.head.idx.slice, 0, 0, self.plan_content(part), False)


class _TopUpLines(_TopUp, SteerLines):
    pass


class _TopUpAngles(_TopUp, SteerAngles):
    pass
