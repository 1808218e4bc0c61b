"""Bounds on what one scan may ask for, set above real use."""

from dataclasses import dataclass

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.settings import setting

MEGABYTE = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Limits:
    max_message_mb: int = setting(256, "Largest readout, image or array on the wire.", minimum=1)
    max_text_mb: int = setting(8, "Largest header, configuration or text.", minimum=1)
    max_xml_depth: int = setting(32, "Deepest nesting of XML. Entities are always refused.", minimum=8)
    max_xml_elements: int = setting(50_000, "Most elements in one XML document.", minimum=100)
    max_coils: int = setting(256, "Most receive channels.", minimum=1)
    max_matrix: int = setting(8192, "Longest side of an encoded or reconstructed matrix.", minimum=16)
    max_frame_mb: int = setting(
        4096,
        "Largest k-space of one frame or volume, and most raw data held in unfinished frames.",
        minimum=1,
    )

    def check(self, name: str, amount: float, subject: str) -> None:
        """Refuse `amount` (bytes, for a limit in MB) if it is over the limit called `name`."""
        limit = getattr(self, name)
        in_megabytes = name.endswith("_mb")
        if amount > limit * (MEGABYTE if in_megabytes else 1):
            shown = f"{amount / MEGABYTE:.1f} MB" if in_megabytes else amount
            raise KsteerError(f"{subject} is {shown}, over the limit {name} = {limit}")


DEFAULT_LIMITS = Limits()
