"""What a readout is for, going by its flags, and when those flags cannot be right."""

from collections import Counter

from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.counters import encoding_of, position
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import Readout

IMAGING, NOISE, SCOUT, EMPTY = "imaging", "noise", "scout", "empty"
NAVIGATOR = "navigator"
REFERENCE, PHASE_CORRECTION, COIL_CORRECTION = "calibration", "phase correction", "surface coil correction"

_BY_PRECEDENCE = {
    flags.NOISE: NOISE,
    flags.DUMMY: "dummy",
    flags.PHASE_STABILISATION: "phase stabilisation",
    # Siemens also marks its EPI navigators as navigation and feedback data.
    flags.PHASE_CORRECTION: PHASE_CORRECTION,
    flags.NAVIGATOR: NAVIGATOR,
    flags.HP_FEEDBACK: "feedback",
    flags.RT_FEEDBACK: SCOUT,
    flags.CALIBRATION: REFERENCE,
    flags.SURFACE_COIL_CORRECTION: COIL_CORRECTION,
}
_ROLE_FLAGS = sum(_BY_PRECEDENCE)
_FEWEST_LINES = 8


def role_of(readout: Readout) -> str:
    set_flags = readout.head.flags
    if set_flags & flags.CALIBRATION_AND_IMAGING:
        set_flags &= ~flags.CALIBRATION
    role = IMAGING
    if set_flags & _ROLE_FLAGS:
        role = next(role for flag, role in _BY_PRECEDENCE.items() if set_flags & flag)
    return EMPTY if readout.data.shape[1] < 2 or not len(readout.data) else role


def describe_counts(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in counts.items())


def as_imaging(readout: Readout) -> Readout:
    return readout.replace(flags=readout.head.flags & ~_ROLE_FLAGS)


def mislabelled(readouts: list[Readout], scan: Scan) -> str | None:
    """If no readout is flagged as imaging: the role that the imaging readouts were wrongly given.

    That is the commonest role, provided that its counters step through k-space as an image's do.
    """
    if not readouts:
        return None
    role = Counter(map(role_of, readouts)).most_common(1)[0][0]
    alike = [readout for readout in readouts if role_of(readout) == role]
    # ksteer's own scouts number their columns and rings.
    if role == SCOUT and alike[0].trajectory.size:
        return None
    lines = {position(readout)[0] for readout in alike}
    rows = 0 if alike[0].trajectory.size else encoding_of(scan.header, alike[0]).encoded.matrix[1]
    if len(lines) < _FEWEST_LINES or 2 * (max(lines) - min(lines) + 1) < rows:
        return None
    # siemens_to_ismrmrd turns a note on the receiver's gain into this flag.
    is_expected = role == COIL_CORRECTION and scan.header.is_siemens
    scan.conclude(
        "Flags",
        f"the {role} readouts are taken as imaging",
        "no readout is marked as imaging, and these step through k-space",
        scan.note if is_expected else scan.warn,
    )
    return role


def gap_fillers(imaging: list[Readout], flagged: list[Readout], scan: Scan) -> list[Readout]:
    """Surface coil correction readouts that are really the frame's own, as in Siemens' turbo spin echo."""
    if (
        not scan.header.is_siemens
        or {readout.data.shape for readout in flagged} != {imaging[0].data.shape}
        or not {*map(position, flagged)}.isdisjoint(map(position, imaging))
    ):
        return []
    scan.conclude(
        "Flags",
        f"the {COIL_CORRECTION} readouts are taken as imaging, without the gain that Siemens gives them",
        "they hold the lines that the frame lacks, and only a twix protocol states that gain",
        scan.warn,
    )
    return flagged
