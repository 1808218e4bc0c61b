"""The protocol among a sequence's definitions, so that a later scan can take it over."""

from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pypulseq as pp

from ksteer_gadgets.settings import declared_settings
from ksteer_sequences.protocol import Protocol, TrainProtocol

SCOUT_DEFINITION = "KsteerScout"
NAME_PREFIX = "ksteer-"
_STANDARD = ("rows", "columns", "fov_x_mm", "fov_y_mm", "thickness_mm")
"""What `Matrix`, `FOV` and `SliceThickness` hold."""


def _key(name: str) -> str:
    return "Ksteer" + name.title().replace("_", "")


def record_protocol(sequence: pp.Sequence, protocol: Protocol, name: str) -> None:
    thickness_mm, fov_y_mm, fov_x_mm = protocol.fov_mm
    sequence.set_definition("Name", NAME_PREFIX + name)
    depth_mm = thickness_mm * protocol.slices * (partitions := vars(protocol).get("partitions", 1))
    sequence.set_definition("FOV", [fov_x_mm * 1e-3, fov_y_mm * 1e-3, depth_mm * 1e-3])
    sequence.set_definition("Matrix", [protocol.columns, protocol.rows, partitions])
    sequence.set_definition("SliceThickness", thickness_mm * 1e-3)
    for setting, value in vars(protocol).items():
        if setting not in _STANDARD and value not in (None, ""):
            # A definition is one line of ASCII, whatever a file is called.
            plain = quote(bytes(Path(value).absolute())) if setting == "asc_file" else value
            sequence.set_definition(_key(setting), plain if isinstance(plain, str) else float(plain))


def recorded_protocol(sequence: pp.Sequence) -> dict[str, Any]:
    """The settings of its protocol that a sequence states. Those that were left to ksteer are absent."""
    definitions = sequence.definitions
    found: dict[str, Any] = {}
    if np.shape(matrix := definitions.get("Matrix")) == (3,):
        found |= {"columns": matrix[0], "rows": matrix[1]}
    if np.shape(fov_m := definitions.get("FOV")) == (3,):
        found |= {"fov_x_mm": round(1e3 * fov_m[0], 6), "fov_y_mm": round(1e3 * fov_m[1], 6)}
    if isinstance(thickness_m := definitions.get("SliceThickness"), float):
        found["thickness_mm"] = round(1e3 * thickness_m, 6)
    declared = declared_settings(TrainProtocol)
    found |= {name: definitions[_key(name)] for name in declared if _key(name) in definitions}
    if "asc_file" in found:
        found["asc_file"] = unquote(str(found["asc_file"]), errors="surrogateescape")
    texts = {name: f"{value:.9g}" if isinstance(value, float) else value for name, value in found.items()}
    return {name: declared[name].parse(text) for name, text in texts.items()}
