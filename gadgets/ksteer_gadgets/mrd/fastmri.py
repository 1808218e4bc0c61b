"""fastMRI's HDF5 layout: `kspace` as (slice, [coil,] readout, line), beside the scan's `ismrmrd_header`."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.mrd.arrays import line_readouts
from ksteer_gadgets.mrd.header import Encoding, Header, Limit, Space
from ksteer_gadgets.mrd.header_xml import header_to_xml, parse_header
from ksteer_gadgets.mrd.messages import HeaderXml

_SAME_PIXEL = 0.01


def is_fastmri(file: h5py.File) -> bool:
    return isinstance(file.get("kspace"), h5py.Dataset)


def fastmri_messages(file: h5py.File, limits: Limits) -> Iterator[tuple[Any, float]]:
    """The header and the acquired lines, each with the share of the file that has been read."""
    kspace = file["kspace"]
    if (
        "ismrmrd_header" not in file
        or kspace.ndim not in (3, 4)
        or kspace.dtype.kind != "c"
        or not kspace.size
    ):
        raise KsteerError(
            f"{file.filename} is not in fastMRI's layout, which has `ismrmrd_header` and a complex `kspace` "
            f"(slice, [coil,] readout, line); its `kspace` is {kspace.dtype} {kspace.shape}"
        )
    slice_count, *coils, sample_count, line_count = kspace.shape
    limits.check("max_coils", max(coils, default=1), "the channel count")
    limits.check("max_matrix", max(slice_count, sample_count, line_count), "the size of `kspace`")
    limits.check("max_frame_mb", kspace.nbytes / slice_count, "a slice's k-space")
    limits.check("max_text_mb", file["ismrmrd_header"].nbytes, "the header")
    xml = bytes(np.ravel(file["ismrmrd_header"][()])[0])
    limits.check("max_text_mb", len(xml), "the header")
    header = _describing(parse_header(xml, limits), slice_count, line_count)
    yield HeaderXml(header_to_xml(header)), 0.0
    thickness_mm = header.encodings[0].recon.fov_mm[0]
    for index in range(slice_count):
        lines = kspace[index].reshape(-1, sample_count, line_count).swapaxes(1, 2)
        # The padding, and the lines that a test set's mask leaves out, are zeros.
        rows = np.flatnonzero(lines.any(axis=(0, 2))).tolist() or None
        position_mm = (0, 0, (index - slice_count // 2) * thickness_mm)
        for readout in line_readouts(lines, rows, slice=index, position=position_mm):
            yield readout, (index + 1) / slice_count


def _describing(header: Header, slice_count: int, line_count: int) -> Header:
    """The header tells of the scan, whose lines have since been averaged and centred in a padded array."""
    (_, _, width), (_, height_mm, width_mm) = header.encodings[0].encoded
    recon = header.encodings[0].recon
    # fastMRI's own images are crops. Its headers' two pixel sizes differ by the rounding of the line count.
    cropped_mm = line_count * recon.fov_mm[1] / (recon.matrix[1] or 1)
    height_mm = cropped_mm if abs(cropped_mm - height_mm) < _SAME_PIXEL * height_mm else height_mm
    encoded = Space((1, line_count, width), (recon.fov_mm[0], height_mm, width_mm))
    limits = {
        "kspace_encoding_step_1": Limit(0, line_count - 1, line_count // 2),
        "slice": Limit(0, slice_count - 1, 0),
    }
    header.encodings, header.noise_measurement_id = (
        [Encoding(encoded=encoded, recon=recon, limits=limits)],
        "",
    )
    # The slices' true places are lost, so they share no frame of reference with other scans.
    header.fields.pop("measurementInformation/frameOfReferenceUID", None)
    return header
