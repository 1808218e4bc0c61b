"""The parts of the XML header that ksteer uses. Sizes are (z, y, x), like arrays."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Limit(NamedTuple):
    """An encoding counter's inclusive range."""

    minimum: int
    maximum: int
    center: int | None = None


class Space(NamedTuple):
    """A grid. A size that the header leaves out is 0."""

    matrix: tuple[int, int, int]
    fov_mm: tuple[float, float, float]


@dataclass(kw_only=True)
class Encoding:
    encoded: Space
    recon: Space
    trajectory: str = "cartesian"
    limits: dict[str, Limit] = field(default_factory=dict)
    """By element name, such as `kspace_encoding_step_1` or `slice`."""
    trajectory_parameters: dict[str, int | float | str] = field(default_factory=dict)
    calibration_mode: str = ""


@dataclass(kw_only=True)
class Header:
    encodings: list[Encoding]
    measurement_id: str = ""
    noise_measurement_id: str = ""
    coil_labels: list[str] = field(default_factory=list)
    larmor_frequency_hz: int = 63_870_000
    tr_ms: float | None = None
    user_parameters: dict[str, int | float | str] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict, repr=False)
    """Other values by path, such as `subjectInformation/patientName`. Never log these."""
    oddities: list[str] = field(default_factory=list)
    """What the reader had to forgive."""
