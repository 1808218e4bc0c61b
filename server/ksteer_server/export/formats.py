"""Picks an exporter by the output's name."""

from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name

from ksteer_gadgets.errors import KsteerError

Exporter = Callable[[Path, Path, Callable[[str], None]], None]
"""Takes the MRD image file, the path to write, and somewhere to report to."""

MOTION_PLOT = "motion.png"
_HDF5 = (".h5", ".hdf5", ".mrd")
_EXPORTERS = {
    ".dcm": "dicom:write_dicom",
    ".nii": "nifti:write_nifti",
    ".nii.gz": "nifti:write_nifti",
    ".tsv": "motion:write_table",
    MOTION_PLOT: "motion:write_plot",
    ".png": "pictures:write_png",
    ".gif": "pictures:write_gif",
}


def exporter_for(path: Path) -> Exporter | None:
    """None for MRD's own format. A name without a suffix is a DICOM folder."""
    name = path.name.lower() if path.suffix else ".dcm"
    if name.endswith(_HDF5):
        return None
    for suffix, exporter in _EXPORTERS.items():
        if name.endswith(suffix):
            return resolve_name(f"ksteer_server.export.{exporter}")
    raise KsteerError(
        f"cannot tell the format of {path}; end it in one of {', '.join((*_HDF5, *_EXPORTERS))}"
    )
