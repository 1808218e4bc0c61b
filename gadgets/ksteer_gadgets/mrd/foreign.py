"""Names the files that ksteer does not read, and says how to convert them."""

from collections.abc import Collection
from pathlib import Path

_MRD_2_NDJSON = (
    "MRD version 2 as NDJSON. Make it binary with the mrd-python that wrote it: "
    "`with mrd.NDJsonMrdReader(FILE) as r, mrd.BinaryMrdWriter(OUT) as w: r.copy_to(w)`"
)
_MRD_2_HDF5 = (
    "MRD version 2 as HDF5. Make it binary with the C++ tool from github.com/ismrmrd/mrd: "
    "`mrd_hdf5_to_stream FILE | ksteer replay - -o OUT.h5`"
)
_GE, _SCAN_ARCHIVE, _PHILIPS, _BRUKER = (
    f"{kind}. Convert it with {vendor}_to_ismrmrd from github.com/ismrmrd"
    for kind, vendor in (
        ("GE raw data (a P-file)", "ge"),
        ("GE raw data (a ScanArchive)", "ge"),
        ("Philips raw data", "philips"),
        ("Bruker raw data", "bruker"),
    )
)
_ARRAYS = "; ksteer_gadgets.mrd.arrays makes MRD readouts from arrays"
_PHILIPS_EXPORT = (
    "a Philips export (.list/.data or .cpx), for which ksteer knows no converter. Export the scan as "
    f".raw/.lab/.sin instead, or read it in Python{_ARRAYS}"
)
_IMAGE = "an image, not raw data; `ksteer plan --reference` and `ksteer scan --object` take images"
_SIGNATURES = (
    (0, (b'{"yardl"',), _MRD_2_NDJSON),
    (34, (b"GE_MED_NMR", b"INVALIDNMR"), _GE),
    (0, (b"##TITLE",), _BRUKER),
    (128, (b"DICM",), f"DICOM: {_IMAGE}"),
    (344, (b"n+1\0",), f"NIfTI: {_IMAGE}"),
    (0, (b"MATLAB",), f"a MATLAB file{_ARRAYS}"),
    (0, (b"\x93NUMPY",), f"a NumPy array{_ARRAYS}"),
    (0, (b"# Pulseq",), "a Pulseq sequence; give it as --seq, beside its raw data"),
    (0, (b"\x1f\x8b", b"PK\x03\x04"), "compressed (gzip or zip); unpack it first"),
)
_SUFFIXES = {
    ".7": _GE,
    ".cfl": f"a BART array{_ARRAYS}",
    **dict.fromkeys((".raw", ".lab", ".sin"), _PHILIPS),
    **dict.fromkeys((".list", ".data", ".cpx"), _PHILIPS_EXPORT),
}
START_BYTES = 512


def is_bruker(path: Path) -> bool:
    """Its files are bare samples, which may begin like anything."""
    return path.name in ("fid", "ser") or path.name.startswith("rawdata.job")


def foreign_kind(path: Path, start: bytes) -> str | None:
    """What a file is, by its first `START_BYTES` or else by its name."""
    for offset, marks, kind in _SIGNATURES:
        if start.startswith(marks, offset):
            return kind
    # Later GE software keeps its mark elsewhere in the header.
    if b"GE_MED_NMR" in start:
        return _GE
    return _BRUKER if is_bruker(path) else _SUFFIXES.get(path.suffix.lower())


def foreign_hdf5_kind(path: Path, names: Collection[str]) -> str | None:
    """What an HDF5 file is, by the names at its top level or else by its own."""
    if "Mrd" in names:
        return _MRD_2_HDF5
    is_archive = {"ArchiveMetaData", "DownloadData.xml", "Header.xml"} & set(names)
    return _SCAN_ARCHIVE if is_archive or path.name.startswith("ScanArchive") else None
