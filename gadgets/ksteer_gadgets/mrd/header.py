"""The parts of the XML header that ksteer uses. Sizes are (z, y, x), like arrays."""

import datetime
from dataclasses import dataclass, field
from typing import NamedTuple

TICK_S = 2.5e-3
"""MRD fixes no unit for time stamps. This is Siemens', the only common one."""
INFERRED_FOV = "ksteer_inferred_fov"
"""A trajectory parameter, set where a sequence did not state its field of view."""
INCOMPLETE_PARAMETER = "ksteer_incomplete"
"""A user parameter of the raw data that a scan left when it ended early."""
_DAY_S = 24 * 3600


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
    acceleration: tuple[int, int] = (1, 1)
    """Along (z, y)."""
    multiband_factor: int = 1
    trajectory_units: str | None = None
    """MRD has no field for this, so only the user can declare it."""

    @property
    def has_separate_reference(self) -> bool:
        return self.calibration_mode in ("separate", "external")


@dataclass(kw_only=True)
class Header:
    encodings: list[Encoding]
    measurement_id: str = ""
    noise_measurement_id: str = ""
    coil_labels: list[str] = field(default_factory=list)
    larmor_frequency_hz: int = 63_870_000
    tr_ms: float | None = None
    te_ms: list[float] = field(default_factory=list)
    """By contrast."""
    flip_angle_deg: float | None = None
    later_flip_angles_deg: list[float] = field(default_factory=list)
    """Of the sets after the first, where they differ."""
    ti_ms: list[float] = field(default_factory=list)
    """By set."""
    table_position_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Added to a position from the isocentre, it gives the position in the frame of reference."""
    user_parameters: dict[str, int | float | str] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict, repr=False)
    """Other values by path, such as `subjectInformation/patientName`. Never log these."""
    oddities: list[str] = field(default_factory=list)
    """Departures from the schema that the reader tolerated."""

    @property
    def is_siemens(self) -> bool:
        return "siemens" in self.fields.get("acquisitionSystemInformation/systemVendor", "").lower()


def coil_order(stored: list[str], wanted: list[str]) -> list[int] | None:
    """Where the wanted coil labels are among the stored ones; None if they cannot all be told."""
    if stored == wanted:
        return list(range(len(stored)))
    is_known = wanted and set(wanted) <= set(stored) and len(set(stored)) == len(stored)
    return [stored.index(label) for label in wanted] if is_known else None


def time_of_day(stamp: int) -> datetime.time | None:
    """From ticks since midnight. None for a stamp that is not set, or is in another unit."""
    if not 0 < stamp * TICK_S < _DAY_S:
        return None
    return (datetime.datetime.min + datetime.timedelta(seconds=stamp * TICK_S)).time()
