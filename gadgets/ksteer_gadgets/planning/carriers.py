"""Plans inside the MRD stream, for a sequence that cannot open a second connection.

Every carrier holds the plan's JSON. Images and waveforms put its length in bytes first, as 32 bits.
"""

from typing import Any

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Feedback, Image, ImageHeader, Waveform, WaveformHeader
from ksteer_gadgets.planning.plan import Plan

CARRIERS = ("image", "waveform", "1028")
IMAGE_SERIES = 9000
IMAGE_SHAPE = (128, 128)
WAVEFORM_ID = 1100
FEEDBACK_NAME = "KsteerPlan"
_REAL_IMAGE_TYPE = 3


def carry(plan: Plan, carrier: str, number: int = 1) -> Image | Waveform | Feedback:
    """The message for the `number`-th plan of a scan."""
    text = plan.to_json().encode()
    if carrier == "1028":
        return Feedback(FEEDBACK_NAME, text)
    counted = len(text).to_bytes(4, "little") + text
    if carrier == "waveform":
        words = np.frombuffer(counted + bytes(-len(counted) % 4), "<u4")
        if len(words) > 65535:
            raise KsteerError(f"a plan of {len(plan)} readouts does not fit into a waveform")
        head = WaveformHeader()
        head.version, head.waveform_id, head.scan_counter = 1, WAVEFORM_ID, number
        return Waveform(head, words[None])
    # Stock clients abort when the size changes within a series, and Gadgetron rescales integer
    # images unless they are typed as real.
    capacity = 2 * IMAGE_SHAPE[0] * IMAGE_SHAPE[1]
    if len(counted) > capacity:
        raise KsteerError(f"a plan of {len(plan)} readouts does not fit into the carrier image")
    head = ImageHeader()
    head.version, head.image_type = 1, _REAL_IMAGE_TYPE
    head.image_series_index, head.image_index = IMAGE_SERIES, number % 65536
    head.slice, head.repetition = plan.slice, plan.frame
    return Image(head, np.frombuffer(counted.ljust(capacity, b"\0"), "<u2").reshape(1, 1, *IMAGE_SHAPE))


def carried_plan(message: Any) -> Plan | None:
    """The plan in a message from the server, or None if the message is not a carrier."""
    if isinstance(message, Feedback) and message.name == FEEDBACK_NAME:
        return Plan.from_json(message.payload)
    if (isinstance(message, Image) and message.head.image_series_index == IMAGE_SERIES) or (
        isinstance(message, Waveform) and message.head.waveform_id == WAVEFORM_ID
    ):
        counted = message.data.tobytes()
        return Plan.from_json(counted[4 : 4 + int.from_bytes(counted[:4], "little")])
    return None
