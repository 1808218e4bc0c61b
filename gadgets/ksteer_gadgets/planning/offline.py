"""One plan from a reference or a recorded scout, made by the same gadgets that run in the loop."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ksteer_gadgets.algorithms.fourier import to_image
from ksteer_gadgets.chain import check_settings
from ksteer_gadgets.chains import find_chain
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.arrays import trajectory_readouts
from ksteer_gadgets.mrd.header import Encoding, Header, Space
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.mrd.messages import HeaderXml, Readout
from ksteer_gadgets.planning.angle_planner import PlanAngles
from ksteer_gadgets.planning.line_planner import PlanLines
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.planning.planner import Planner
from ksteer_gadgets.planning.reference import Reference

_PLANNERS: dict[str, type[Planner]] = {"lines": PlanLines, "angles": PlanAngles}


def plan_from_reference(
    kind: str,
    reference: Reference | None,
    settings: Mapping[str, object] | None = None,
    shape: tuple[int, int] | None = None,
    fov_mm: tuple[float, float] = (0, 0),
) -> Plan:
    """Plan "lines" or "angles" for a scan of `shape` and `fov_mm` (y, x), by default the reference's.

    Without a reference, the settings must describe a pattern.
    """
    shape = shape or (reference.shape if reference else None)
    if shape is None:
        raise KsteerError("a plan needs a reference or a matrix size")
    space = Space((1, *shape), (1, *fov_mm))
    plans: list[Plan] = []
    scan = Scan(Header(encodings=[Encoding(encoded=space, recon=space)]), publish_plan=plans.append)
    planner = _start(kind, scan, settings or {}, reference)
    if not plans:
        raise KsteerError("there is nothing to plan from: give a reference or a pattern")
    # The blind method decides as it goes, so its spokes are taken from the reference one step at a time.
    while plans[-1].more:
        for readout in _spokes(plans[-1], planner.reference_kspace()[0]):
            planner.process(readout)
    if len(plans) > 1:
        return replace(plans[0], angles=[angle for plan in plans for angle in plan.angles or ()], more=False)
    return plans[0]


def plan_from_scout(
    kind: str, messages: Iterable[Any], settings: Mapping[str, object], warn: Callable[[str], None]
) -> tuple[Plan, tuple[int, int], tuple[float, float]]:
    """The first plan that follows a scout's raw data, with the scout's matrix and field of view."""
    plans: list[Plan] = []
    planner = None

    def report(text: str) -> None:
        if "ignored" in text:
            raise KsteerError(f"this is not a scout for {kind}: {text.partition('ignored: ')[2]}")
        if text.startswith("WARNING"):
            warn(text)

    for message in messages:
        if isinstance(message, HeaderXml):
            header = replace(parse_header(message.xml), measurement_id="scout", user_parameters={})
            planner = _start(kind, Scan(header, report=report, publish_plan=plans.append), settings)
        elif planner and isinstance(message, Readout) and message.head.flags & flags.RT_FEEDBACK:
            planner.process(message)
        if planner and plans:
            if plans[0].more:
                raise KsteerError("the entropy method uses no scout; give it a reference")
            return replace(plans[0], scan="", frame=0, slice=0), *planner.grid
    raise KsteerError("the raw data holds no complete scout; a stock interpreter's data needs its .seq file")


def _start(
    kind: str, scan: Scan, settings: Mapping[str, object], reference: Reference | None = None
) -> Planner:
    chain = find_chain(f"plan-{kind}")
    check_settings(chain, settings)
    declared = chain.settings
    values = {name: declared[name].parse(value) for name, value in settings.items()}
    # Offline, annealing needs no deadline, and without one a seed always gives the same plan.
    if kind == "lines":
        values.setdefault("anneal_deadline_ms", declared["anneal_deadline_ms"].maximum)
    planner = _PLANNERS[kind](scan=scan, reference=reference, **values)
    planner.start()
    return planner


def _spokes(plan: Plan, kspace: np.ndarray) -> list[Readout]:
    from ksteer_gadgets.algorithms.nufft import Nufft

    samples = 2 * max(kspace.shape[1:])
    points = np.outer(np.exp(1j * np.array(plan.angles)), np.arange(samples) / samples - 0.5)
    trajectory = np.stack([points.real, points.imag], axis=-1)
    spokes = Nufft(trajectory, kspace.shape[1:]).forward(to_image(kspace))
    return [readout.replace(flags=0) for readout in trajectory_readouts(spokes, trajectory)]
