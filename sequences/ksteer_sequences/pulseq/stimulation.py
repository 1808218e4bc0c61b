"""Peripheral nerve stimulation by the SAFE model (Hebrank and Gebhardt, ISMRM 2000), as in pypulseq.

pypulseq filters by convolution, which takes minutes for a spin echo, and tries one orientation only.
"""

import contextlib
import io
import re
import tempfile
from itertools import permutations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from pypulseq.utils.safe_pns_prediction import safe_example_hw, safe_hw_check
from pypulseq.utils.siemens.asc_to_hw import asc_to_hw
from pypulseq.utils.siemens.readasc import readasc
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.text import decode, one_line, read_bounded

Model = SimpleNamespace
"""pypulseq's description of a gradient coil, by physical axis."""

_OBLIQUE_COUNT = 200
_MEMORY_TIME_CONSTANTS = 6
_LARGEST_FILE_MB = 8
_PARAMETER = re.compile(r"\s*([\w.\[\]]*(?:flGSWD|flGScaleFactor)[\w\[\]]+)\s*=\s*([-+\d.,eE]+)")
_INCLUDE = re.compile(r"\s*\$include\s+\"?([^\"]+?)\"?\s*$", re.IGNORECASE)


def load_model(asc_file: str) -> Model:
    """From a Siemens `.asc` file and those that it includes; without one, pypulseq's example."""
    if not asc_file:
        return safe_example_hw()
    path = Path(asc_file)
    lines = _lines(path, set())
    try:
        # pypulseq's reader stops at any line that it does not understand, so it gets only the model's.
        with tempfile.NamedTemporaryFile("w") as plain, contextlib.redirect_stdout(io.StringIO()):
            for match in filter(None, map(_PARAMETER.match, lines)):
                print(f"{match[1]} = {float(match[2].replace(',', '.')):.12f}", file=plain, flush=True)
            parameters = readasc(plain.name)[0]
            model = asc_to_hw(parameters)
        # Without the gradient scales, pypulseq would guess them.
        if "asGPAParameters" not in parameters:
            raise KeyError("the gradient scales asGPAParameters[0].sGCParameters.flGScaleFactorX, Y and Z")
        safe_hw_check(model)
    except KeyError as error:
        lacking = error.args[0] if isinstance(error.args[0], str) else "a time constant or a weight"
        raise KsteerError(f"{path} holds no whole stimulation model: it lacks {lacking}") from None
    except (ValueError, RuntimeError, TypeError) as error:
        raise KsteerError(f"{path} holds no usable stimulation model: {error}") from None
    if not all(0 <= value < np.inf for axis in _axes(model) for value in vars(axis).values()) or not all(
        axis.stim_limit and axis.g_scale and axis.tau1 and axis.tau2 and axis.tau3 for axis in _axes(model)
    ):
        raise KsteerError(f"{path} holds no usable stimulation model: its values must be above zero")
    return model


def _lines(path: Path, seen: set[Path]) -> list[str]:
    """A file's own lines, then those of the files that it includes."""
    seen.add(path.resolve())
    lines = decode(read_bounded(path, _LARGEST_FILE_MB)).splitlines()
    for name in [match[1] for line in lines if (match := _INCLUDE.match(line))]:
        if not (included := path.parent / name).is_file():
            raise KsteerError(f"{path} includes {one_line(name, 100)}, which is not there; copy it beside it")
        if included.resolve() not in seen:
            lines += _lines(included, seen)
    return lines


def _axes(model: Model) -> tuple[SimpleNamespace, ...]:
    return model.x, model.y, model.z


def memory_s(model: Model) -> float:
    """After a pause this long, the model has forgotten the gradients before it."""
    return _MEMORY_TIME_CONSTANTS * 1e-3 * max(max(a.tau1, a.tau2, a.tau3) for a in _axes(model))


def peak_stimulation(slew_t_per_m_s: np.ndarray, raster_s: float, model: Model) -> tuple[float, float]:
    """As a fraction of the limit: with x, y and z as written, and at the worst orientation found.

    The slew rate is (axis, time). All six assignments of axes are tried on the whole of it, and oblique
    orientations on the time before the highest peak.
    """
    squares = [_response(slew_t_per_m_s, raster_s, axis) ** 2 for axis in _axes(model)]
    totals = [squares[0][x] + squares[1][y] + squares[2][z] for x, y, z in permutations(range(3))]
    highest = max(totals, key=np.max)
    rotations = Rotation.random(_OBLIQUE_COUNT, 0).as_matrix().astype(np.float32)
    peak, before = int(highest.argmax()), round(memory_s(model) / raster_s)
    turned = rotations @ slew_t_per_m_s[:, max(peak - before, 0) : peak + before // 8]
    oblique = sum(_response(turned[:, n], raster_s, axis) ** 2 for n, axis in enumerate(_axes(model)))
    return float(np.sqrt(totals[0].max())), float(np.sqrt(max(highest.max(), np.max(oblique))))


def _response(slew_t_per_m_s: np.ndarray, raster_s: float, axis: SimpleNamespace) -> np.ndarray:
    def low_pass(values: np.ndarray, time_constant_ms: float) -> np.ndarray:
        share = raster_s / (time_constant_ms * 1e-3 + raster_s)
        # The offset keeps a decaying output from becoming denormal, which is very slow.
        return lfilter([share], [1, share - 1], values + 1e-12)

    weighted = (
        axis.a1 * np.abs(low_pass(slew_t_per_m_s, axis.tau1))
        + axis.a2 * low_pass(np.abs(slew_t_per_m_s), axis.tau2)
        + axis.a3 * np.abs(low_pass(slew_t_per_m_s, axis.tau3))
    )
    return weighted * (axis.g_scale / axis.stim_limit)
