"""Plans a second scan for a stock interpreter: the loop's policy, applied to a whole first scan."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from ksteer_gadgets.chain import Chain
from ksteer_gadgets.chains import find_chain, reconstruction_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.frames import CartesianFrame, CartesianVolume, MovedVolume
from ksteer_gadgets.gadget import Gadget, Scan, Tell, ignore
from ksteer_gadgets.layout import roles
from ksteer_gadgets.layout.counters import encoding_of, is_cartesian
from ksteer_gadgets.loop import policy
from ksteer_gadgets.loop.gadgets import Steer, plan_content
from ksteer_gadgets.loop.ledger import Goal, Ledger, Part
from ksteer_gadgets.loop.messages import Steering
from ksteer_gadgets.loop.reviewer import ReviewFrames
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_gadgets.planning.plan import Plan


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
    spec = find_chain("planned-pocs" if has_lines else "planned-focuss")
    settings = {"repeat_spoiled": True, **(settings or {})}
    planner = next(g for g in Chain(spec, Scan(header), settings).gadgets if isinstance(g, Steer))
    sampling, count = planner.sampling(0)
    coordinates = list(map(sampling.coordinate, imaging))
    arrived = [line + planner.row_offset for line in coordinates] if has_lines else coordinates
    ledger = Ledger(sampling, *images.pop()[:2], coordinates=coordinates, arrived=arrived)
    ledger.parts.append(Part(list(dict.fromkeys(arrived))))
    goal = Goal(
        target_error=planner.target_error or None,
        ceiling=count or sampling.full_count,
        repeat_share=planner.repeat_spoiled,
        is_top_up=True,
    )
    spec = replace(spec, gadgets=[gadget for gadget in spec.gadget_classes if not gadget.plans])
    for _ in Chain(spec, Scan(header, report), spec.share_of(settings)).run(
        [Steering(ledger, goal), *readouts]
    ):
        pass
    if ledger.finding and ledger.finding.has_moved:
        raise KsteerError("the subject moved and stayed there, so a top-up would not fit; repeat the scan")
    part = policy.next_part(ledger, ledger.finding, goal) if ledger.finding else None
    if part is None:
        return None
    estimate = "" if part.estimated_error is None else f"; the estimated error is {part.estimated_error:.3f}"
    report(f"{len(part.again)} spoiled readouts are to be repeated, and {len(part.new)} added{estimate}")
    return Plan(slice=ledger.slice, **plan_content(sampling, part, goal.target_error))


def lost_shots(
    header: Header, messages: Iterable[Any], settings: Mapping[str, object], report: Tell = ignore
) -> list[tuple[int, int]]:
    """The slice and segment of each shot that `default` could not correct."""
    spec = reconstruction_chain("", ReviewFrames, _SpoiledShots, spoiled_shots="warn")
    scan = Scan(header, report, is_recording=True, methods={"pocs": None})
    found = [shots for shots in Chain(spec, scan, settings).run(messages) if isinstance(shots, list)]
    if not found:
        raise KsteerError("the shots of this scan could not be checked; it needs navigators or several coils")
    return sorted({shot for shots in found for shot in shots})


class _SpoiledShots(Gadget):
    """Ends a chain with what was found in each frame whose shots could be checked."""

    consumes = (CartesianFrame, CartesianVolume, MovedVolume)

    def process(
        self, frame: CartesianFrame | CartesianVolume | MovedVolume
    ) -> Iterator[list[tuple[int, int]]]:
        if "MotionMm" in (meta := frame.info.meta):
            labels = meta.get("SpoiledShots", "").replace(",", " ").split()
            yield [(frame.info.series.slice, int(label)) for label in labels]
