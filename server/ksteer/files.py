"""From a raw file to its images, in memory."""

import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from ksteer_gadgets.config import load_config
from ksteer_gadgets.mrd import messages
from ksteer_server.export.series import stored_header, stored_images, voxel_to_patient
from ksteer_server.replay.single import ReplayOptions, replay


@dataclass(slots=True)
class Image(messages.Image):
    """`data` is (channel, z, y, x), `meta` holds lists of text by name, and `head` is ISMRMRD's."""

    affine: np.ndarray = field(default_factory=lambda: np.eye(4))
    """From indexes (x, y, z, 1) to the patient's coordinates in mm: left, posterior, superior."""

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """Along (z, y, x), like the axes of `data`."""
        return tuple(np.linalg.norm(self.affine[:3, 2::-1], axis=0).tolist())


def reconstruct(
    path: str | PathLike[str],
    chain: str = "default",
    settings: Mapping[str, object] | None = None,
    *,
    seq: str | PathLike[str] | None = None,
    group: str | None = None,
    report: Callable[[str], None] | None = None,
    **more_settings: object,
) -> list[Image]:
    """The images of a raw file, as `ksteer replay` would write them.

    Args:
        path: Siemens twix, ISMRMRD (version 1 or 2) or fastMRI.
        chain: One of those that `ksteer chains` lists.
        settings: The chain's. They may also be given as keywords, such as `output="complex"`.
        seq: The Pulseq file that was played.
        group: The HDF5 group, or the twix measurement from 1, in a file with several.
        report: Hears each note and warning. Without it, the warnings become Python's.
    """
    options = ReplayOptions(
        chain=chain,
        settings={**(settings or {}), **more_settings},
        seq=None if seq is None else Path(seq),
        group=group,
        config=load_config(),
    )
    said: list[str] = []
    with tempfile.TemporaryDirectory(prefix="ksteer-") as folder:
        replay(path, [store := Path(folder) / "images.h5"], options, report or said.append)
        table_mm = stored_header(store).table_position_mm
        images = [
            Image(each.head, each.data, each.meta, voxel_to_patient(each, table_mm))
            for each in stored_images(store)
        ]
    for text in said:
        if text.startswith("WARNING: "):
            warnings.warn(text.removeprefix("WARNING: "), stacklevel=2)
    return images
