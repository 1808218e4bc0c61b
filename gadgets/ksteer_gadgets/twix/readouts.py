"""Siemens' measurement data blocks as MRD readouts."""

import ctypes
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.limits import Limits
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.messages import NO_TRAJECTORY, AcquisitionHeader, Readout
from ksteer_gadgets.mrd.wire import StreamCutError
from ksteer_gadgets.twix import mdh_def, quat
from ksteer_gadgets.twix.protocol import Protocol

_FLAGS = {
    "NOISEADJSCAN": flags.NOISE,
    "FIRSTSCANINSLICE": flags.FIRST_IN_SLICE,
    "LASTSCANINSLICE": flags.LAST_IN_SLICE,
    "LASTSCANINMEAS": flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT,
    "RETRO_ENDOFMEAS": flags.LAST_IN_MEASUREMENT,
    "PATREFSCAN": flags.CALIBRATION,
    "PATREFANDIMASCAN": flags.CALIBRATION_AND_IMAGING,
    "REFLECT": flags.REVERSE,
    "PHASCOR": flags.PHASE_CORRECTION,
    "RTFEEDBACK": flags.NAVIGATOR | flags.RT_FEEDBACK,
    "HPFEEDBACK": flags.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": flags.DUMMY,
    "RAWDATACORRECTION": flags.SURFACE_COIL_CORRECTION,
    "REFPHASESTABSCAN": flags.PHASE_STABILISATION,
    "PHASESTABSCAN": flags.PHASE_STABILISATION,
}
_END, _SYNC = (1 << mdh_def.mask_dict[name] for name in ("ACQEND", "SYNCDATA"))
_SAMPLE_BYTES = 8


def read_readouts(
    file: BinaryIO, end: int, is_vb: bool, protocol: Protocol, noise_dwell_us: float | None, limits: Limits
) -> Iterator[Readout]:
    """From the file's position to the block that ends the measurement. It is cut if byte `end` is first.

    VB software repeats the whole block header before each channel; later software has a short one there.
    """
    header_type = mdh_def.VB17_header if is_vb else mdh_def.Scan_header
    header_bytes = ctypes.sizeof(header_type)
    channel_bytes = header_bytes if is_vb else ctypes.sizeof(mdh_def.Channel_header)
    position, dwell_us, gains = file.tell(), protocol.dwell_us, protocol.raw_data_correction
    while position + header_bytes <= end:
        file.seek(position)
        block = header_type.from_buffer_copy(_exactly(file, header_bytes))
        if block.EvalInfoMask & _END:
            return
        if block.EvalInfoMask & _SYNC:
            position += max(int(mdh_def.get_dma_len(block)), header_bytes)
            continue
        coils, samples = block.UsedChannels, block.SamplesInScan
        if not (coils and samples):
            raise KsteerError(f"the twix file is damaged: the readout at byte {position} is empty")
        limits.check("max_coils", coils, "a readout's channel count")
        position += 0 if is_vb else header_bytes
        size = coils * (channel_bytes + samples * _SAMPLE_BYTES)
        limits.check("max_message_mb", size, "a readout")
        file.seek(position)
        channels = np.frombuffer(_exactly(file, size), np.complex64).reshape(coils, -1)
        position += size
        head = _head(block)
        head.sample_time_us = dwell_us
        if head.flags & flags.NOISE:
            # No file states this. A sequence's own noise readout lasts 7.68 ms, on a raster of 0.1 µs.
            head.sample_time_us = noise_dwell_us or 76800 // samples / 10
        data = channels[:, -samples:].copy()
        if head.flags & flags.SURFACE_COIL_CORRECTION and gains is not None and len(gains) == coils:
            data *= gains[:, None]
            head.flags &= ~flags.SURFACE_COIL_CORRECTION
        yield Readout(head, data, NO_TRAJECTORY)
    raise StreamCutError("the measurement has no end marker")


def _exactly(file: BinaryIO, count: int) -> bytes:
    raw = file.read(count)
    if len(raw) < count:
        raise StreamCutError("the file ends within a readout")
    return raw


@lru_cache(256)
def _flags(mask: int) -> int:
    found = 0
    for name, flag in _FLAGS.items():
        found |= flag * (mask >> mdh_def.mask_dict[name] & 1)
    return found & ~flags.CALIBRATION if found & flags.CALIBRATION_AND_IMAGING else found


def _head(block: Any) -> Any:
    head, counter, place = AcquisitionHeader(), block.Counter, block.SliceData
    head.version, head.flags = 1, _flags(block.EvalInfoMask)
    head.measurement_uid, head.scan_counter = block.MeasUID, block.ScanCounter
    head.acquisition_time_stamp, head.physiology_time_stamp[0] = block.TimeStamp, block.PMUTimeStamp
    head.number_of_samples, head.center_sample = block.SamplesInScan, block.CenterCol
    head.available_channels = head.active_channels = block.UsedChannels
    head.discard_pre, head.discard_post = block.CutOff.Pre, block.CutOff.Post
    head.position[:] = place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra
    # Siemens puts the quaternion's scalar first, and phase encoding before the readout.
    scalar, *vector = place.Quaternion.tolist()
    head.phase_dir[:], head.read_dir[:], head.slice_dir[:] = quat.quaternion_to_directions((*vector, scalar))
    if isinstance(block, mdh_def.Scan_header):
        head.patient_table_position[:] = block.PTABPosX, block.PTABPosY, block.PTABPosZ
    else:
        head.patient_table_position[2] = block.PTABPosNeg
    idx = head.idx
    idx.kspace_encode_step_1, idx.kspace_encode_step_2 = counter.Lin, counter.Par
    idx.average, idx.slice, idx.contrast, idx.phase = counter.Ave, counter.Sli, counter.Eco, counter.Phs
    idx.repetition, idx.set, idx.segment = counter.Rep, counter.Set, counter.Seg
    idx.user[:5] = counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide
    idx.user[5:7] = block.CenterLin, block.CenterPar
    return head
