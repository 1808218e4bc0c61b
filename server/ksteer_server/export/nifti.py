"""NIfTI: (x, y, slice, frame), with an affine in RAS millimetres."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.header import TICK_S, time_of_day
from ksteer_gadgets.mrd.messages import Image
from ksteer_server.export.series import (
    frame_order,
    height_mm,
    main_series,
    stored_header,
    values,
    voxel_to_patient,
)

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_TOLERANCE_MM = 0.02
_SCANNER_COORDINATES = 1


def write_nifti(store: Path, path: Path, report: Callable[[str], None]) -> None:
    by_slice: dict[int, list[Image]] = defaultdict(list)
    for image in main_series(store, report):
        by_slice[image.head.slice].append(image)
    if len({len(frames) for frames in by_slice.values()}) > 1:
        raise KsteerError(
            "the slices have unequal numbers of frames, which NIfTI cannot hold; write .h5 or .dcm"
        )
    first = next(iter(by_slice.values()))[0]
    slices = sorted(by_slice.values(), key=lambda frames: (height_mm(frames[0], first), frames[0].head.slice))
    header = stored_header(store)
    affine = _LPS_TO_RAS @ _stack_geometry([frames[0] for frames in slices], header.table_position_mm, report)
    volumes = [np.stack([values(image) for image in sorted(frames, key=frame_order)]) for frames in slices]
    array = np.concatenate(volumes, axis=1).T
    nifti = nibabel.Nifti1Image(array[..., 0] if array.shape[3] == 1 else array, affine)
    nifti.set_sform(affine, _SCANNER_COORDINATES)
    nifti.set_qform(affine, _SCANNER_COORDINATES)
    step_s = _time_step_s(sorted(slices[0], key=frame_order), header.tr_ms)
    nifti.header["pixdim"][4] = step_s or 1
    nifti.header.set_xyzt_units("mm", "sec" if step_s else None)
    nibabel.save(nifti, path)


def _time_step_s(frames: list[Image], tr_ms: float | None) -> float | None:
    """Between cardiac phases or repetitions, by their time stamps, or else the header's TR."""
    heads = list(
        {(frame.head.repetition, frame.head.phase): frame.head for frame in reversed(frames)}.values()
    )
    tr_s = (tr_ms or 0) / 1000 or None
    if len({head.phase for head in heads}) > 1:
        stamps = [head.physiology_time_stamp[0] for head in heads if head.repetition == heads[0].repetition]
        if len(set(stamps)) > 1:
            return float(np.ptp(stamps) * TICK_S / (len(stamps) - 1))
    stamps = [head.acquisition_time_stamp for head in heads]
    if len(set(stamps)) < 2 or not time_of_day(max(stamps)):
        return tr_s
    ticks = -np.diff(stamps)
    step_s = float(ticks[np.abs(ticks - np.quantile(ticks, 0.5, method="lower")) <= 1].mean() * TICK_S)
    # The stamps are coarse, so a TR that agrees with them is the better figure.
    return tr_s if tr_s and abs(step_s - tr_s) <= TICK_S else step_s if step_s > 0 else tr_s


def _stack_geometry(
    slices: list[Image], table_mm: tuple[float, ...], report: Callable[[str], None]
) -> np.ndarray:
    """One matrix for all slices, which must be parallel and evenly spaced."""
    matrices = np.array([voxel_to_patient(image, table_mm) for image in slices])
    stack = matrices[0].copy()
    if len(slices) == 1:
        return stack
    steps_mm = np.diff(matrices[:, :3, 3], axis=0)
    is_parallel = np.allclose(matrices[:, :3, :3], stack[:3, :3], atol=1e-3)
    if not is_parallel or not np.allclose(steps_mm, steps_mm[0], atol=_TOLERANCE_MM):
        raise KsteerError("the slices are not parallel and evenly spaced, as NIfTI needs; write .h5 or .dcm")
    if np.linalg.norm(steps_mm[0]) < _TOLERANCE_MM:
        report("WARNING: all slices have the same position; the NIfTI file stacks them by their thickness")
    elif (depth := slices[0].data.shape[1]) == 1:
        stack[:3, 2] = steps_mm[0]
    elif not np.allclose(steps_mm[0], depth * stack[:3, 2], atol=_TOLERANCE_MM):
        raise KsteerError("the slabs overlap or leave gaps, which NIfTI cannot hold; write .h5 or .dcm")
    return stack
