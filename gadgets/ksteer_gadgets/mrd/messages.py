"""MRD messages. The fixed headers are `ismrmrd`'s ctypes structures, which match the wire."""

import warnings
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ksteer_gadgets.deferred import deferred_init

# Importing `ismrmrd` would switch on every warning in the process, so it happens only here.
with warnings.catch_warnings(), deferred_init("ismrmrd"):
    import ismrmrd.acquisition
    import ismrmrd.hdf5
    import ismrmrd.image
    import ismrmrd.waveform

AcquisitionHeader, ImageHeader, WaveformHeader = (
    ismrmrd.acquisition.AcquisitionHeader,
    ismrmrd.image.ImageHeader,
    ismrmrd.waveform.WaveformHeader,
)
layouts = ismrmrd.hdf5
"""The same headers, and HDF5's records, as NumPy types."""

ReadoutHead: TypeAlias = Any
"""An `ismrmrd.AcquisitionHeader`; that package carries no type annotations."""

NO_TRAJECTORY = np.empty((0, 0), np.float32)


@dataclass(slots=True)
class Readout:
    """One acquisition. Change the arrays' shapes only through `replace`, which keeps the header true."""

    head: ReadoutHead
    data: np.ndarray
    """complex64 (coil, sample)."""
    trajectory: np.ndarray
    """float32 (sample, dimension); empty if there is none."""

    @classmethod
    def from_array(cls, data: np.ndarray, trajectory: np.ndarray | None = None, **fields: Any) -> "Readout":
        """Build a readout. `fields` name header fields or counters, such as `flags` or `slice`."""
        head = AcquisitionHeader()
        head.version = 1
        head.available_channels = data.shape[0]
        head.center_sample = data.shape[1] // 2
        return cls(head, data, NO_TRAJECTORY).replace(data, trajectory, **fields)

    def replace(
        self, data: np.ndarray | None = None, trajectory: np.ndarray | None = None, **fields: Any
    ) -> "Readout":
        """A copy with other samples, another trajectory or other header fields."""
        head = AcquisitionHeader.from_buffer_copy(self.head)
        data = np.ascontiguousarray(self.data if data is None else data, np.complex64)
        trajectory = np.ascontiguousarray(self.trajectory if trajectory is None else trajectory, np.float32)
        head.active_channels, head.number_of_samples = data.shape
        head.trajectory_dimensions = trajectory.shape[1] if trajectory.size else 0
        for name, value in fields.items():
            owner = head.idx if hasattr(head.idx, name) else head
            current = getattr(owner, name)
            setattr(owner, name, type(current)(*value) if np.ndim(value) else value)
        return Readout(head, data, trajectory)


@dataclass(slots=True)
class Image:
    """`head` is an `ismrmrd.ImageHeader`; its size and data type follow `data` when written."""

    head: Any
    data: np.ndarray
    """(channel, z, y, x)."""
    meta: dict[str, list[str]] = field(default_factory=dict)


@dataclass(slots=True)
class Waveform:
    """`head` is an `ismrmrd.WaveformHeader`; its sizes follow `data` when written."""

    head: Any
    data: np.ndarray
    """uint32 (channel, sample)."""


@dataclass(frozen=True, slots=True)
class ConfigName:
    name: str


@dataclass(frozen=True, slots=True)
class ConfigText:
    text: str


@dataclass(frozen=True, slots=True)
class HeaderXml:
    xml: bytes


@dataclass(frozen=True, slots=True)
class Text:
    text: str


@dataclass(frozen=True, slots=True)
class Feedback:
    """The unofficial message 1028."""

    name: str
    payload: bytes


@dataclass(frozen=True, slots=True)
class Query:
    correlation_id: int
    text: str


@dataclass(frozen=True, slots=True)
class Response:
    correlation_id: int
    text: str


@dataclass(frozen=True, slots=True)
class GadgetError:
    """Message 8, which only Gadgetron understands."""

    text: str


@dataclass(frozen=True, slots=True)
class NdArray:
    data: np.ndarray


@dataclass(frozen=True, slots=True)
class Close:
    """Ends the stream."""
