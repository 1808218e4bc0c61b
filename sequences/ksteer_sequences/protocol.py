"""What a sequence is built for: geometry, timing and the scanner's hardware limits."""

from dataclasses import dataclass, replace
from typing import Any

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.settings import setting

LINE_SEQUENCES = ("gre", "epi")
ANGLE_SEQUENCES = ("radial-gre", "radial-se")
TRAIN_SEQUENCES = ("mprage", "tse")
"""These keep an order of their own, and follow no plan."""
_HEAD_WIDTH_MM, _USUAL_SLICES = 176, 20


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """A scanner's limits. Those of the gradients hold for their vector, and so at any slice orientation."""

    max_gradient_mt_per_m: float = setting(30.0, "Hardware: gradient limit.", minimum=1)
    max_slew_t_per_m_s: float = setting(80.0, "Hardware: slew rate limit.", minimum=1)
    gradient_raster_us: int = setting(10, "Hardware: gradient raster time.", minimum=1, maximum=100)
    rf_dead_time_us: int = setting(100, "Hardware: time needed before a pulse.", minimum=0, maximum=10000)
    rf_ringdown_us: int = setting(30, "Hardware: time needed after a pulse.", minimum=0, maximum=10000)
    adc_dead_time_us: int = setting(10, "Hardware: time needed around a readout.", minimum=0, maximum=10000)
    asc_file: str = setting("", "Hardware: the Siemens .asc file with the gradients' stimulation model.")


@dataclass(frozen=True, kw_only=True)
class Protocol(Hardware):
    """What is left at `None` gets a value that suits the sequence."""

    rows: int = setting(256, "Matrix size along y, the phase-encoding direction.", minimum=4, maximum=2048)
    columns: int = setting(256, "Matrix size along x, the readout direction.", minimum=4, maximum=2048)
    fov_x_mm: float = setting(256.0, "Field of view along x.", minimum=1, maximum=1000)
    fov_y_mm: float | None = setting(None, "Field of view along y; auto: square pixels.", minimum=1)
    thickness_mm: float = setting(5.0, "Slice thickness.", minimum=0.1, maximum=100)
    slices: int = setting(1, "Number of adjacent slices.", minimum=1, maximum=256)
    oversampling: int = setting(2, "Readout oversampling factor.", minimum=1, maximum=8)
    flip_deg: float | None = setting(
        None, "Flip angle; auto: 15 for gradient echo, else 90.", minimum=0.1, maximum=180
    )
    te_ms: float | None = setting(None, "Echo time (EPI: of the first line); auto: shortest.", minimum=0)
    tr_ms: float | None = setting(
        None, "Repetition time; auto: 10, but 500 for spin echo and 2000 for EPI; 0: shortest.", minimum=0
    )
    echo_spacing_ms: float | None = setting(
        None, "EPI and tse: time between echoes; auto: shortest.", minimum=0
    )
    dwell_us: float | None = setting(
        None, "Time between samples; auto: 4, or more if the gradients need it.", minimum=0.1, maximum=1000
    )
    dummy_shots: int | None = setting(
        None,
        "Excitations without a readout before frame 0; auto: to a steady state, in any frame.",
        minimum=0,
        maximum=10000,
    )
    shot_readouts: int = setting(
        8,
        "Lines or spokes per shot (segment). EPI is one shot.",
        minimum=1,
        maximum=65535,
    )
    navigators: bool = setting(False, "Begin each shot with the centre line, or a spoke along x.")
    probes: int | None = None
    """Makes the sequence one run of a console. It settles whatever came before, then takes so many
    readouts without in-plane gradients, and one more at its end, which show the field."""

    @classmethod
    def covering(cls, shape: tuple[int, int], fov_mm: tuple[float, float] | None, **given: Any) -> "Protocol":
        """With an image's matrix and field of view (y, x), where `given` does not say otherwise."""
        protocol = replace(cls(rows=shape[0], columns=shape[1]), **given)
        if not fov_mm or min(fov_mm) <= 0:
            fov_mm = protocol.fov_x_mm * shape[0] / shape[1], protocol.fov_x_mm
        fov_x_mm = given.get("fov_x_mm", fov_mm[1])
        return replace(
            protocol, fov_x_mm=fov_x_mm, fov_y_mm=protocol.fov_y_mm or fov_x_mm * fov_mm[0] / fov_mm[1]
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def fov_mm(self) -> tuple[float, float, float]:
        """(z, y, x) of one slice."""
        return self.thickness_mm, self.fov_y_mm or self.fov_x_mm * self.rows / self.columns, self.fov_x_mm

    @property
    def pixels_per_m(self) -> tuple[float, float]:
        """(x, y): turns cycles per pixel into Pulseq's cycles per metre."""
        return 1e3 * self.columns / self.fov_mm[2], 1e3 * self.rows / self.fov_mm[1]

    def slice_position_mm(self, index: int) -> float:
        return (index - (self.slices - 1) / 2) * self.thickness_mm


@dataclass(frozen=True, kw_only=True)
class Trains:
    """What `mprage` and `tse` need beyond a `Protocol`."""

    partitions: int = setting(
        1, "Matrix size along z; above 1, tse is 3D. For mprage, auto: cubic voxels.", minimum=1, maximum=512
    )
    acceleration: int = setting(
        1, "Acquire every R-th line along y; for mprage, auto: 2.", minimum=1, maximum=8
    )
    order: str = setting(
        "linear",
        "mprage: a shot takes one ky, or is spread over all, which leaves smaller gaps after a turn.",
        choices=("linear", "spread"),
    )
    ti_ms: float = setting(900.0, "mprage: time from the inversion to the centre of k-space.", minimum=0)
    echo_train_length: int = setting(12, "tse: imaging echoes after each excitation.", minimum=1, maximum=512)
    averages: int = setting(1, "Times that all of k-space is acquired.", minimum=1, maximum=1024)


@dataclass(frozen=True, kw_only=True)
class TrainProtocol(Protocol, Trains):
    """In a volume, `thickness_mm` is a partition's."""

    @classmethod
    def usual(cls, kind: str, **given: Any) -> "TrainProtocol":
        """A whole head, where `given` does not say otherwise."""
        protocol = cls(**given)
        cubic = 2 * max(round(_HEAD_WIDTH_MM * protocol.columns / protocol.fov_x_mm / 2), 1)
        usual: dict[str, Any] = {"slices": _USUAL_SLICES, "tr_ms": 4000.0}
        if kind == "mprage":
            usual = {"partitions": cubic, "acceleration": 2, "tr_ms": 2300.0, "navigators": True}
        elif protocol.partitions > 1:
            usual = {"tr_ms": 1000.0}
        if (partitions := (usual | given).get("partitions", 1)) > 1:
            usual["thickness_mm"] = _HEAD_WIDTH_MM / partitions
        protocol = cls(**usual | {name: value for name, value in given.items() if value is not None})
        if kind == "mprage" and partitions == 1:
            raise KsteerError("mprage is a volume, and needs more than one partition")
        if partitions > 1 and protocol.slices > 1:
            raise KsteerError("a volume has one slab; give either --partitions or --slices")
        return protocol

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.partitions * self.slices, self.rows, self.columns
