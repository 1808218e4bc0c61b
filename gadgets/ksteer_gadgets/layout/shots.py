"""Which readouts of a frame were acquired together, as one shot."""

import numpy as np

from ksteer_gadgets.frames import FrameInfo
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import ReadoutHead

_FEWEST_SHOTS = 3
_USUAL_SHOT_READOUTS = 8


def own_labels(heads: list[ReadoutHead], info: FrameInfo) -> np.ndarray:
    """The segment counters, unless the shots have been found as they arrived."""
    if info.supervision:
        return info.supervision.shot_numbers[[head.scan_counter for head in heads]]
    return np.array([head.idx.segment for head in heads])


def shot_labels(heads: list[ReadoutHead], info: FrameInfo, scan: Scan) -> np.ndarray | None:
    """For imaging readouts in the order of arrival. A shot is a run of them with one segment counter.

    None if the counters give no shots. A steered frame must be checked anyway, so it is cut into even runs.
    """
    if not info.steering and any(head.flags & flags.REVERSE for head in heads):
        return None
    segments = own_labels(heads, info)
    count = np.count_nonzero(np.diff(segments)) + 1
    # Counters that come again are no shots: Siemens uses them for the echoes of a train.
    is_running = count == len(set(segments.tolist()))
    if not info.steering:
        return segments if is_running and count >= _FEWEST_SHOTS else None
    ledger = info.steering.ledger
    is_first_part = ledger.follows_plan and len(heads) <= len(ledger.parts[0].entries) and ledger.is_open
    if is_running and (count > 1 or (is_first_part and info.steering.goal.target_error)):
        return segments
    scan.conclude(
        "Shots",
        f"every {_USUAL_SHOT_READOUTS} readouts are taken as a shot, and navigators are not used",
        "the segment counters give no shots",
        scan.note,
    )
    return np.arange(len(heads)) // _USUAL_SHOT_READOUTS
