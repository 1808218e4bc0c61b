"""Where the line and partition counters lie in k-space."""

from typing import NamedTuple

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan, ignore
from ksteer_gadgets.layout.counters import CENTRE_COUNTERS, position, step_limit
from ksteer_gadgets.layout.echo import Echo, echo_step
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout

NOUNS = {1: "line", 2: "partition"}
_AXES, _PLURALS = {1: "y", 2: "z"}, {1: "rows", 2: "partitions"}
_WIDEST_GAP = 16
"""The widest gap between counters that acceleration explains; a counter further out is invalid."""


class Axis(NamedTuple):
    """The grid of one encoding step. Counter `centre` lands on index `size // 2`."""

    size: int
    centre: int
    wraps: bool = False
    """The counters run from -size / 2 + 1 to +size / 2 about the centre, so the last wraps to the first row.
    """

    def indexes(self, counters: np.ndarray) -> np.ndarray:
        indexes = counters + self.size // 2 - self.centre
        return np.where(indexes == self.size, 0, indexes) if self.wraps else indexes

    def holds(self, counters: np.ndarray) -> bool:
        indexes = self.indexes(counters)
        return bool(indexes.min() >= 0 and indexes.max() < self.size)


def counters_of(readouts: list[Readout], step: int) -> np.ndarray:
    return np.array([position(readout)[step - 1] for readout in readouts])


def fitting_size(low: int, high: int, centre: int) -> int:
    """The smallest even grid that holds counters `low` to `high` about `centre`."""
    return 2 * max(centre - low, high + 1 - centre)


def step_axis(readouts: list[Readout], encoding: Encoding, step: int, given: int | None, scan: Scan) -> Axis:
    """The grid of step 1 or 2, from a frame's readouts. `given` is the user's centre."""
    noun, plural, topic = NOUNS[step], _PLURALS[step], f"{NOUNS[step].capitalize()}s"
    counters, limit = np.unique(counters_of(readouts, step)), step_limit(encoding, step)
    size = encoding.encoded.matrix[2 - step]
    if step == 2 and len(counters) == 1 and (size <= 2 or not counters[0]):
        if size > 1:
            reason = f"the header declares {size} partitions but only one arrived"
            scan.conclude(topic, "reconstructing a 2D image", reason, scan.warn)
        return Axis(1, int(counters[0]))
    if size <= 1:
        size = max(limit.maximum + 1 if limit else encoding.recon.matrix[2 - step], int(counters[-1]) + 1)
        field = f"encodedSpace/matrixSize/{_AXES[step]}"
        if size <= 1:
            raise KsteerError(f"header field {field} is too small for the {noun} counters")
        scan.conclude(topic, f"taking {size} {plural}", f"the header's {field} is unusable", scan.warn)
    bound = max(size, limit.maximum + 1 if limit else 0)
    if len(strays := counters[(counters >= bound) & (np.diff(counters, prepend=bound) > _WIDEST_GAP)]):
        raise KsteerError(f"{noun} counter {strays[0]} lies outside the encoded matrix of {size} {plural}")
    low, high = int(counters[0]), int(counters[-1])
    if limit and limit.maximum - limit.minimum <= size:
        low, high = min(low, limit.minimum), max(high, limit.maximum)
    centre, reason, is_declared = _centre(readouts, encoding, step, given, size, (low, high), scan)
    axis = Axis(size, centre)
    if not axis.holds(np.array([low, high])):
        axis, reason = _make_room(axis, low, high, echo_step(readouts, step), reason, given is not None)
        scan.limits.check("max_matrix", axis.size, f"the number of {plural}")
    outcome = f"{axis.size} {plural}, with {noun} {axis.centre} at the centre"
    is_plain = is_declared and axis[:2] == (size, centre)
    scan.conclude(
        topic, outcome, reason, ignore if is_plain else scan.note if axis.size == size else scan.warn
    )
    return axis


def _centre(
    readouts: list[Readout],
    encoding: Encoding,
    step: int,
    given: int | None,
    size: int,
    span: tuple[int, int],
    scan: Scan,
) -> tuple[int, str, bool]:
    """The counter of k = 0, the reason, and whether that is simply what was declared."""
    if given is not None:
        return given, f"centre_{NOUNS[step]} is set", True
    (low, high), limit = span, step_limit(encoding, step)
    if limit and limit.center is not None and (limit.center or high <= size // 2):
        centre, reason = limit.center, "the header says so"
    else:
        centre, reason = size // 2 + max(min(high + 1 - size, low), 0), "the header gives no centre"
    carried = _carried_centre(readouts, step)
    disagrees = carried is not None and abs(carried - centre) > 1
    # Once lines fill the grid about the declared centre, another centre would only tilt the image's phase.
    if not disagrees and high - low + 1 == size and abs(centre - low - size // 2) <= 1:
        return centre, reason, True
    echo = echo_step(readouts, step)
    if carried and disagrees and _is_true_centre(carried, echo, scan):
        return carried, f"idx.user[{CENTRE_COUNTERS[step]}] says so, against the header's {centre}", False
    if not echo.rules_out(centre, max(3, size // 16)):
        return centre, reason, True
    # The echo peak may be a line or two off centre, so ignore it if it would move lines off the grid.
    nearest = int(np.clip(echo.counter, high + 1 - size + size // 2, low + size // 2))
    fits = high - low < size and abs(nearest - echo.counter) <= 2
    if not fits and high - low < size and Axis(size, centre).holds(np.array(span)):
        return centre, reason, True
    return nearest if fits else echo.counter, f"the echo is there, far from the header's {centre}", False


def _carried_centre(readouts: list[Readout], step: int) -> int | None:
    values = {readout.head.idx.user[CENTRE_COUNTERS[step]] for readout in (readouts[0], readouts[-1])}
    return (values.pop() or None) if len(values) == 1 else None


def _is_true_centre(carried: int, echo: Echo, scan: Scan) -> bool:
    """Other vendors may use that counter for anything, so there the echo must confirm it."""
    return not echo.rules_out(carried, 3) if scan.header.is_siemens else abs(echo.counter - carried) <= 1


def _make_room(axis: Axis, low: int, high: int, echo: Echo, reason: str, is_given: bool) -> tuple[Axis, str]:
    """For counters that overhang the grid when placed about its centre."""
    size, centre, _ = axis
    if high - low < size:
        nearest = int(np.clip(centre, high + 1 - size + size // 2, low + size // 2))
        if nearest == centre + 1 and high - low + 1 == size and (is_given or echo.counter == centre):
            return axis._replace(wraps=True), f"{reason}; the last counter is the first row's twin"
        if abs(nearest - centre) == 1 and not is_given:
            return Axis(size, nearest), f"the counters do not fit about the centre {centre}"
    # Some converters give the number acquired, rather than the grid, as the encoded size.
    return Axis(fitting_size(low, high, centre), centre), f"{reason}, and the counters do not fit {size}"


def reference_axis(readouts: list[Readout], imaging: Axis, step: int, scan: Scan) -> Axis:
    """A separate reference scan may be numbered from anywhere, but always surrounds k = 0."""
    echo = echo_step(readouts, step)
    low, high = int(echo.counters[0]), int(echo.counters[-1])
    middle, margin = (low + high + 1) // 2, (high - low) // 4
    if low + margin <= imaging.centre <= high - margin and not echo.rules_out(imaging.centre, 3):
        centre, reason = imaging.centre, "they are numbered like the image's"
    elif echo.rules_out(middle, 3):
        centre, reason = echo.counter, "their echo is there"
    else:
        centre, reason = middle, "they are numbered apart from the image's"
    if high > low:
        outcome = f"{NOUNS[step]}s {low} to {high}, with {centre} at the centre"
        scan.conclude("Reference", outcome, reason, ignore if centre == imaging.centre else scan.note)
    size = max(imaging.size, fitting_size(low, high, centre)) if high > low else imaging.size
    scan.limits.check("max_matrix", size, f"the number of reference {NOUNS[step]}s")
    return Axis(size, centre)
