"""The chains by name. Gadgets are named by import path, so that a scan loads only what it runs."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pkgutil import resolve_name

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Gadget
from ksteer_gadgets.settings import Setting, declared_settings

ENTRY_POINT_GROUP = "ksteer.chains"


@dataclass(frozen=True)
class ChainSpec:
    """Gadgets in order, as classes or as "module:Class", and the chain's own setting defaults."""

    description: str
    gadgets: Sequence[str | type[Gadget]]
    defaults: Mapping[str, object] = field(default_factory=dict)
    names_planner: bool = False

    @property
    def gadget_classes(self) -> list[type[Gadget]]:
        return [resolve_name(gadget) if isinstance(gadget, str) else gadget for gadget in self.gadgets]

    @property
    def settings(self) -> dict[str, Setting]:
        """Under each name that they answer to."""
        declared = (item for gadget in self.gadget_classes for item in declared_settings(gadget).values())
        return {name: item for item in declared for name in (item.field_name, item.name)}

    def share_of(self, settings: Mapping[str, object]) -> dict[str, object]:
        """The settings that this chain accepts, out of those configured for all chains."""
        declared, taken = self.settings, {}
        for name in settings.keys() & declared.keys():
            with contextlib.suppress(KsteerError):
                declared[name].parse(settings[name])
                taken[name] = settings[name]
        return taken

    @property
    def has_planner(self) -> bool:
        return self.names_planner or any(gadget.plans for gadget in self.gadget_classes)


def _own(*paths: str) -> tuple[str, ...]:
    return tuple(f"ksteer_gadgets.{path}" for path in paths)


_SORT = _own("prepare.sort:SortReadouts")
_RELABEL = _own("prepare.echoes:NumberEchoes", "prepare.cine:BinCardiacPhases")
_PREPARE = _own(
    "prepare.assemble:AssembleFrames",
    "prepare.content:CheckContent",
    "prepare.channels:FindNoisyChannels",
    "prepare.lay_out:LayOutFrames",
    "prepare.averages:MatchAverages",
    "prepare.align:AlignReadouts",
    "prepare.ghosts:CorrectGhosts",
    "prepare.kspace:FillKspace",
    "prepare.trajectory:StackTrajectories",
    "prepare.whiten:WhitenNoise",
    "prepare.gradient_delay:CorrectGradientDelay",
)
_OUTPUT = _own("output.fit:FitImages", "output.images:MakeImages")
_CHOOSE, _MERGE, _COMPRESS, _LINES, _ANGLES = _own(
    "recon.choose:ChooseMethod",
    "prepare.interleaved:MergeInterleaved",
    "prepare.compress:CompressCoils",
    "planning.line_planner:PlanLines",
    "planning.angle_planner:PlanAngles",
)
_STEER_LINES, _STEER_ANGLES, _CHECK, _REVIEW = _own(
    "loop.gadgets:SteerLines",
    "loop.gadgets:SteerAngles",
    "loop.reviewer:CheckShots",
    "loop.reviewer:ReviewFrames",
)
_DIRECT, _POCS, _WIENER, _FOCUSS, _KEYHOLE, _LFGP, _STCR, _FMRI = _own(
    "recon.direct:Direct",
    "recon.pocs:Pocs",
    "recon.wiener:Wiener",
    "recon.focuss:Focuss",
    "recon.keyhole:Keyhole",
    "recon.lfgp:Lfgp",
    "recon.stcr:Stcr",
    "recon.fmri:FmriDifference",
)
_PICKED = _CHOOSE, _DIRECT, _MERGE, _COMPRESS, _POCS, _FOCUSS


def reconstruction_chain(
    description: str,
    *gadgets: str | type[Gadget],
    planner: str | type[Gadget] | None = None,
    **defaults: object,
) -> ChainSpec:
    """A chain with the standard preparation before `gadgets` and the standard output after them."""
    planners = () if planner is None else (planner,)
    check = () if _REVIEW in gadgets else (_CHECK,)
    return ChainSpec(
        description,
        (*_SORT, *planners, *_RELABEL, *_PREPARE, *check, *gadgets, *_OUTPUT),
        defaults,
        bool(planner),
    )


_BUILT_IN = {
    "default": reconstruction_chain(
        "Picks direct, pocs or focuss from the data, and says which.", _REVIEW, *_PICKED, spoiled_shots="warn"
    ),
    "direct": reconstruction_chain("FFT or gridding, then root sum of squares.", _DIRECT),
    "pocs": reconstruction_chain(
        "Projections onto convex sets, for undersampled Cartesian data.", _REVIEW, _MERGE, _COMPRESS, _POCS
    ),
    "sense": reconstruction_chain(
        "Unregularised SENSE, for any trajectory.", _MERGE, _COMPRESS, *_own("recon.sense:Sense")
    ),
    "grappa": reconstruction_chain(
        "GRAPPA: linear and fast, for regular undersampling.",
        _MERGE,
        _COMPRESS,
        *_own("recon.grappa:Grappa"),
        virtual_coils=24,
    ),
    "wiener": reconstruction_chain("Linear extrapolation of the missing lines.", _WIENER),
    "focuss": reconstruction_chain(
        "PR-FOCUSS, for undersampled radial and spiral data.", _REVIEW, _COMPRESS, _FOCUSS
    ),
    "keyhole": reconstruction_chain("Fills missing lines from the fully sampled first repetition.", _KEYHOLE),
    "lfgp": reconstruction_chain("Local-field extrapolation against the first repetition.", _LFGP),
    "stcr": reconstruction_chain("Spatial and temporal TV with reordering, over a series.", _COMPRESS, _STCR),
    "fmri": reconstruction_chain("The signed difference between two states of a series.", _COMPRESS, _FMRI),
    "supervised": ChainSpec(
        "Closed loop for a sequence with its own order: a verdict after each shot, then like default.",
        (
            *_SORT,
            *_RELABEL,
            *_own("loop.supervisor:Supervise"),
            *_PREPARE,
            *_own("loop.reviewer:ReviewAverages"),
            *_PICKED,
            *_OUTPUT,
        ),
        {"spoiled_shots": "warn"},
        names_planner=True,
    ),
    "planned-pocs": reconstruction_chain(
        "Closed loop: planned lines, then pocs.", _REVIEW, _COMPRESS, _POCS, planner=_STEER_LINES
    ),
    "planned-wiener": reconstruction_chain(
        "Closed loop: planned lines, then wiener.", _WIENER, planner=_LINES, line_method="eq12"
    ),
    "planned-focuss": reconstruction_chain(
        "Closed loop: planned angles, then focuss.", _REVIEW, _COMPRESS, _FOCUSS, planner=_STEER_ANGLES
    ),
    "planned-keyhole": reconstruction_chain(
        "Closed loop: planned lines, then keyhole.",
        _KEYHOLE,
        planner=_LINES,
        line_method="eq12",
        replan="follow-change",
    ),
    "planned-lfgp": reconstruction_chain("Closed loop: planned lines, then lfgp.", _LFGP, planner=_LINES),
    "planned-stcr": reconstruction_chain(
        "Closed loop: planned lines, then stcr.", _COMPRESS, _STCR, planner=_LINES
    ),
    "planned-fmri": reconstruction_chain(
        "Closed loop: planned lines, then fmri.", _COMPRESS, _FMRI, planner=_LINES, replan="hold"
    ),
    "plan-lines": ChainSpec("The line planner alone, ahead of Gadgetron's own gadgets.", (_LINES,)),
    "plan-angles": ChainSpec("The angle planner alone, ahead of Gadgetron's own gadgets.", (_ANGLES,)),
}


@cache
def _installed() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {point.name.lower(): point.value for point in entry_points(group=ENTRY_POINT_GROUP)}


def chain_names() -> list[str]:
    return list(dict.fromkeys([*_BUILT_IN, *_installed()]))


def chain_key(name: str) -> str:
    """Clients name chains as Gadgetron does, with `.xml`."""
    return name.strip().lower().removesuffix(".xml") or "default"


def find_chain(name: str) -> ChainSpec:
    """Look a name up. It is only ever a key: never a module or a path."""
    key = chain_key(name)
    if key in _BUILT_IN:
        return _BUILT_IN[key]
    if key in _installed():
        return resolve_name(_installed()[key])
    raise KsteerError(f"unknown chain {name[:60]!r}; the chains are {', '.join(chain_names())}")
