"""Headers whose sizes are a template's, as the Pulseq interpreter writes for a sequence without labels.

Its line counter then merely counts ADC events, which is right only for a plain 2D scan in linear order.
"""

from dataclasses import replace

import numpy as np

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.gadget import Scan
from ksteer_gadgets.layout.counters import position, step_limit
from ksteer_gadgets.layout.echo import echo_sample, echo_step, energy
from ksteer_gadgets.layout.steps import counters_of, fitting_size
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import TICK_S, Encoding, Header, Limit, Space
from ksteer_gadgets.mrd.messages import Readout

PLACED_BY, GRADIENTS = "ksteer_placed_by", "gradients"
"""A trajectory parameter and its value, for counters that were worked out from a sequence's gradients."""
_TEMPLATE_TIMES_MS = ((100, 10), (50, 20))
_FEWEST_LINES = 8
_SHORTEST_TR_S = 2.5e-3
_LONGEST_PERIOD = 8
# Each limit lies well clear of what 25 real scans in linear order reached: 0.01, 0.19 and 0.52.
_EDGE_ENERGY = 0.2
"""The energy of the outer lines, over that of the strongest."""
_UNEVEN_LIKENESS = 0.3
"""A periodic swing in the correlation of neighbouring lines."""
_UNEVEN_ENERGY = 1.5
"""A periodic swing in the logarithm of their energy."""
_REMEDY = "replay with --seq and the Pulseq file that was run"


def is_placeholder(encoding: Encoding) -> bool:
    """Whether the header declares a single line and a centre elsewhere, as Pulseq's template does."""
    limit = encoding.limits.get("kspace_encoding_step_1")
    return bool(limit and limit.maximum == 0 and limit.center and encoding.trajectory == "cartesian")


def is_unplaced_pulseq(header: Header) -> bool:
    """Whether Pulseq's interpreter wrote the header, labels or not, and no `--seq` has replaced it."""
    encoding, kind = header.encodings[0], header.fields.get("sequenceParameters/sequence_type", "")
    if encoding.trajectory_parameters.get(PLACED_BY) == GRADIENTS:
        return False
    # A converted file does not name its sequence, but has no type and the template's TR and TE.
    is_template = not kind and (header.tr_ms, *header.te_ms) in _TEMPLATE_TIMES_MS
    is_named = "pulseq" in (kind + header.fields.get("measurementInformation/protocolName", "")).lower()
    return is_placeholder(encoding) or (header.is_siemens and (is_named or is_template))


def is_counted(readouts: list[Readout]) -> bool:
    """Whether the line counters are nothing but the order of arrival."""
    is_labelled = any(readout.head.flags & flags.REVERSE or position(readout)[1] for readout in readouts)
    return not is_labelled and bool((np.diff(counters_of(readouts, 1)) == 1).all())


def outgrows_header(readouts: list[Readout], encoding: Encoding) -> bool:
    """Whether an unbroken run of lines goes well beyond both the declared matrix and the declared limits."""
    lines, limit = np.unique(counters_of(readouts, 1)), step_limit(encoding, 1)
    bound = max(encoding.encoded.matrix[1], limit.maximum + 1 if limit else 0)
    return bound > 1 and len(lines) > bound + 2 and np.ptp(lines) < len(lines)


def sized_by_readouts(readouts: list[Readout], encoding: Encoding, scan: Scan) -> Encoding:
    """The encoding with the matrix that the readouts span. Of the header, only the field of view is kept."""
    if len(set(map(position, readouts))) < _FEWEST_LINES:
        raise KsteerError(
            f"the header is Pulseq's placeholder, and the counters number no image's lines; {_REMEDY}"
        )
    limits, matrix = dict(encoding.limits), []
    for step in (2, 1):
        echo = echo_step(readouts, step)
        low, high = int(echo.counters[0]), int(echo.counters[-1])
        centre, size = (low + high + 1) // 2, high + 1 - low
        if echo.rules_out(centre, max(3, size // 16)):
            centre, size = echo.counter, fitting_size(low, high, echo.counter)
        limits[f"kspace_encoding_step_{step}"] = Limit(low, high, centre)
        matrix.append(size)
    depth, rows = matrix
    strongest = max(readouts, key=energy).data
    samples, centre = strongest.shape[1], echo_sample(strongest[None])
    if abs(centre - samples // 2) > samples // 8:
        samples = fitting_size(0, samples - 1, centre)
    depth_mm, height_mm, width_mm = encoding.recon.fov_mm if all(encoding.recon.fov_mm) else (1, 1, 1)
    # Nothing states the oversampling, so take the factor that makes pixels squarest.
    factor = max(round(samples / (rows * width_mm / height_mm)), 1)
    columns = round(samples / factor)
    scan.limits.check("max_matrix", max(depth, rows, samples), "the matrix that the readouts span")
    cause = "is Pulseq's placeholder" if is_placeholder(encoding) else "declares fewer lines than arrived"
    scan.conclude("Matrix", f"taking {columns} x {rows} from the readouts", f"the header {cause}", scan.warn)
    return replace(
        encoding,
        encoded=Space((depth, rows, samples), (depth_mm, height_mm, width_mm * factor)),
        recon=Space((depth, rows, columns), (depth_mm, height_mm, width_mm)),
        limits=limits,
    )


def require_linear_order(readouts: list[Readout], sized: Encoding) -> None:
    """Refuse counted readouts that are not one image's lines from one edge of k-space to the other."""
    if doubt := _doubt(readouts, sized):
        raise KsteerError(f"the header is Pulseq's placeholder, and {doubt}; {_REMEDY}")


def require_lines(readouts: list[Readout]) -> None:
    """Refuse spokes and the like, which a Pulseq sequence may number under a Cartesian header."""
    if len(readouts) >= _FEWEST_LINES and not readouts[0].trajectory.size and _all_cross_centre(readouts):
        raise KsteerError(f"the header says Cartesian, but every readout holds an echo; {_REMEDY}")


def _all_cross_centre(readouts: list[Readout]) -> bool:
    echo = echo_step(readouts, 1)
    if (
        len(echo.counters) < _FEWEST_LINES
        or np.quantile(echo.energies, 0.25) < _EDGE_ENERGY * echo.energies.max()
    ):
        return False
    # Noise alone is even from line to line too, but also along each line.
    profile = np.abs(max(readouts, key=energy).data).sum(axis=0)
    return bool(profile.max() > 8 * np.median(profile))


def _doubt(readouts: list[Readout], sized: Encoding) -> str | None:
    if len({readout.data.shape for readout in readouts}) > 1:
        return "the readouts differ in size"
    stamps = [readout.head.acquisition_time_stamp for readout in readouts]
    if stamps[0] and np.mean(np.diff(stamps).clip(0, 2)) * TICK_S < 0.9 * _SHORTEST_TR_S:
        return "the readouts follow each other as in an echo train"
    energies = np.array(list(map(energy, readouts)))
    peak, count = int(energies.argmax()), len(energies)
    is_outer = np.abs(np.arange(count) - peak) > count // 4
    if (
        not count // 8 <= peak < count - count // 8
        or energies[is_outer].max() > _EDGE_ENERGY * energies[peak]
    ):
        return "the signal does not rise to one echo and fall again"
    (_, rows, columns), (_, height_mm, width_mm) = sized.recon
    if not 0.7 < (width_mm / columns) / (height_mm / rows) < 1.4:
        return f"{count} readouts of {readouts[0].data.shape[1]} samples do not fit its field of view"
    data = np.stack([readout.data for readout in readouts])[~is_outer].astype(np.complex128)
    data /= np.sqrt(energies[~is_outer].clip(1e-300))[:, None, None]
    likeness = _correlations(data[1:], data[:-1])
    if (
        _swing(likeness) > _UNEVEN_LIKENESS
        or _swing(np.diff(np.log(energies[~is_outer] + 1e-300), 2) / 2) > _UNEVEN_ENERGY
    ):
        return "several echoes, slices or segments take turns"
    turned = max(
        _correlations(data[1:], np.roll(data[:-1, :, ::-1], shift, -1)).mean() for shift in range(-2, 4)
    )
    if max(turned - 0.1, _correlations(data[2:], data[:-2]).mean() - _UNEVEN_LIKENESS) > likeness.mean():
        return "the readouts alternate in direction or origin"
    return None


def _correlations(lines: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.abs((lines * others.conj()).sum(axis=(1, 2)))


def _swing(values: np.ndarray) -> float:
    """The range of the pattern that repeats most strongly."""
    periods = range(2, min(_LONGEST_PERIOD, len(values) // 4) + 1)
    return max((np.ptp([values[start::n].mean() for start in range(n)]) for n in periods), default=0.0)
