"""The verdict: what a sequence that keeps its own order is told after each shot. Its forms are public."""

import json
import math
import struct
from dataclasses import dataclass
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Feedback

VERSION = 1
GO_ON, REPEAT, STOP = range(3)
CARRIERS = ("1028", "nhlbi")
FEEDBACK_NAME = "KsteerVerdict"
_RECORD = struct.Struct("<HHIIiff")
_KEYS = ("version", "action", "frame", "judged", "shot", "snr", "motion_mm")
_NHLBI_NAME, _NHLBI_RECORD = "MyFeedback", struct.Struct("<?qqf")


@dataclass(frozen=True)
class Verdict:
    action: int
    """GO_ON, REPEAT or STOP."""
    frame: int
    """The repetition counter."""
    judged: int
    """Shots of this frame received so far, repeats included."""
    shot: int = -1
    """The shot to repeat, counted from 0 in the order of arrival."""
    snr: float = math.nan
    motion_mm: float = math.nan
    """Of the last shot."""
    scan: str = ""
    """Routes it over ZeroMQ, and is no part of the record."""

    @property
    def _values(self) -> tuple[float, ...]:
        return VERSION, self.action, self.frame, self.judged, self.shot, self.snr, self.motion_mm

    def to_bytes(self) -> bytes:
        return _RECORD.pack(*self._values)

    def to_json(self) -> str:
        """JSON has no NaN, so what is unknown is null."""
        values = (value if math.isfinite(value) else None for value in self._values)
        return json.dumps(dict(zip(_KEYS, values, strict=True)), separators=(",", ":"))

    @classmethod
    def from_bytes(cls, record: bytes) -> "Verdict":
        if len(record) != _RECORD.size:
            raise KsteerError(f"a verdict has {_RECORD.size} bytes, not {len(record)}")
        version, *values = _RECORD.unpack(record)
        verdict = cls(*values)
        if version != VERSION:
            raise KsteerError(f"the verdict has version {version}, not {VERSION}")
        if verdict.action > STOP or (verdict.action == REPEAT and not 0 <= verdict.shot < verdict.judged):
            raise KsteerError(f"the verdict's action {verdict.action} for shot {verdict.shot} has no meaning")
        return verdict

    @classmethod
    def from_json(cls, text: bytes | str) -> "Verdict":
        try:
            content = json.loads(text)
            record = _RECORD.pack(*(math.nan if content[key] is None else content[key] for key in _KEYS))
        except (ValueError, LookupError, TypeError, RecursionError, OverflowError, struct.error) as error:
            raise KsteerError(f"the verdict's JSON cannot be read: {error!r}") from None
        return cls.from_bytes(record)

    def carried(self, carrier: str) -> Feedback:
        """As message 1028. NHLBI's sequence compares the SNR with its own target, so unknown is 0 there."""
        if carrier == "nhlbi":
            snr = self.snr if math.isfinite(self.snr) else 0.0
            return Feedback(_NHLBI_NAME, _NHLBI_RECORD.pack(True, self.action, self.shot, snr))
        return Feedback(FEEDBACK_NAME, self.to_bytes())


def carried_verdict(message: Any) -> Verdict | None:
    """The verdict in a message from the server, or None if the message is something else."""
    is_verdict = isinstance(message, Feedback) and message.name == FEEDBACK_NAME
    return Verdict.from_bytes(message.payload) if is_verdict else None
