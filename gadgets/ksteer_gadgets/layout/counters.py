"""Which counters place a readout, and which tell images apart."""

from collections import defaultdict

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.units import choose_units
from ksteer_gadgets.mrd.header import Encoding, Header, Limit
from ksteer_gadgets.mrd.messages import Readout

CENTRE_COUNTERS = {1: 5, 2: 6}
"""By encoding step, the user counter in which Siemens data carries the k-space centre."""
_USER_COUNTERS = 8


def encoding_of(header: Header, readout: Readout) -> Encoding:
    space = readout.head.encoding_space_ref
    if space >= len(header.encodings):
        raise KsteerError(
            f"a readout names encoding space {space}, but the header has only {len(header.encodings)}"
        )
    return header.encodings[space]


def step_limit(encoding: Encoding, step: int) -> Limit | None:
    """The declared range of encoding step 1 or 2. Writers that do not know it leave zeros."""
    limit = encoding.limits.get(f"kspace_encoding_step_{step}")
    return limit if limit and limit.maximum > limit.minimum else None


def declared_centre(encoding: Encoding, step: int) -> int:
    """The counter of k = 0 along encoding step 1 or 2, going by the header alone."""
    limit = step_limit(encoding, step)
    return (limit and limit.center) or encoding.encoded.matrix[2 - step] // 2


def position(readout: Readout) -> tuple[int, int]:
    return readout.head.idx.kspace_encode_step_1, readout.head.idx.kspace_encode_step_2


def is_cartesian(encoding: Encoding, readouts: list[Readout]) -> bool:
    """Whether the counters place the readouts, rather than their trajectory."""
    trajectory = readouts[0].trajectory
    if not trajectory.size or trajectory.shape[1] < 2:
        if encoding.trajectory == "spiral":
            raise KsteerError("the spiral readouts carry no trajectory; attach one, or replay with --seq")
        return encoding.trajectory in ("cartesian", "epi", "other")
    if encoding.trajectory not in ("cartesian", "epi", "other"):
        return False
    # Headers often keep the template's "cartesian": believe it only of readouts along kx.
    for readout in (readouts[0], readouts[len(readouts) // 3], readouts[-1]):
        if readout.trajectory.shape[1:] == trajectory.shape[1:]:
            span_x, span_y = np.ptp(readout.trajectory[:, :2], axis=0)
            if span_y > 0.05 * span_x:
                return False
    if encoding.trajectory == "other":
        return _is_echo_train(readouts, encoding)
    return len(readouts) == 1 or len({position(readout) for readout in readouts}) > 1


def _is_echo_train(readouts: list[Readout], encoding: Encoding) -> bool:
    """Whether lines run both ways along kx, and ky rises by one row with their counter."""
    if any(readout.trajectory.shape[1] < 2 for readout in readouts):
        return False
    paths = [readout.trajectory for readout in readouts]
    lines = np.array([position(readout)[0] for readout in readouts])
    if len({bool(path[-1, 0] > path[0, 0]) for path in paths}) < 2 or not np.ptp(lines):
        return False
    points = np.concatenate([path[[0, len(path) // 2, -1], :2] for path in paths])
    try:
        rows = points[1::3, 1] * choose_units(points, encoding)[1][1] * encoding.encoded.matrix[1]
    except KsteerError:
        # An unknown trajectory unit is reported later, by gridding.
        return False
    return bool(np.ptp(rows - lines) < 0.1)


def carries_kz(readouts: list[Readout], encoding: Encoding) -> bool:
    """Whether a third trajectory column places the readouts, and is neither weights nor a stack's own kz."""
    if any(readout.trajectory.shape[1] < 3 for readout in readouts):
        return False
    some = [readout.trajectory[:, :3] for readout in readouts[:: len(readouts) // 256 + 1]]
    points = np.concatenate(some)
    extent = np.abs(points[:, :2]).max()
    if not np.ptp(points[:, 2]) > 1e-3 * extent:
        return False
    is_signed = bool(points[:, 2].min() < -1e-3 * extent)
    if len({position(readout)[1] for readout in readouts}) > 1:
        return is_signed and max(np.ptp(path[:, 2]) for path in some) > 1e-3 * extent
    return is_signed or encoding.encoded.matrix[0] > 2


def declared_user_counters(scan: Scan) -> list[int]:
    """The user counters that the header says tell images apart."""
    header = scan.header
    names = {
        name for encoding in header.encodings for name, limit in encoding.limits.items() if limit.maximum
    }
    names.add(header.fields.get("sequenceParameters/diffusionDimension", ""))
    found = [number for number in _free_user_counters(header) if f"user_{number}" in names]
    for number in found:
        scan.conclude("Counters", f"idx.user[{number}] separates images", "the header declares it")
    return found


def _free_user_counters(header: Header) -> list[int]:
    taken = CENTRE_COUNTERS.values() if header.is_siemens else ()
    return [number for number in range(_USER_COUNTERS) if number not in taken]


def split_by_user_counters(readouts: list[Readout], scan: Scan) -> dict[tuple[int, ...], list[Readout]]:
    """Readouts in which lines repeat, by their user counters; empty if those tell no images apart."""
    numbers = _free_user_counters(scan.header)
    values = np.array([readout.head.idx.user[:] for readout in readouts])[:, numbers]
    places = np.array([(*position(readout), readout.head.idx.average) for readout in readouts])
    place_count = len(np.unique(places, axis=0))
    # A counter that is new at every readout, or follows the line, tells no images apart.
    useful = [
        column
        for column in range(len(numbers))
        if len(np.unique(np.column_stack([places, values[:, column]]), axis=0)) > place_count
        and np.unique(values[:, column], return_counts=True)[1].min() > max(2, place_count // 8)
    ]
    images = defaultdict(list)
    for readout, key in zip(readouts if useful else (), values[:, useful].tolist(), strict=False):
        images[tuple(key)].append(readout)
    for column in useful:
        outcome = f"idx.user[{numbers[column]}] separates images"
        scan.conclude("Counters", outcome, "lines repeat with only that counter changed", scan.note)
    return images
