"""What a Pulseq sequence acquires, in MRD's terms: the encoding, and each readout's counters and path."""

import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pypulseq as pp

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.layout.placeholder import GRADIENTS, PLACED_BY
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import INFERRED_FOV, Encoding, Limit, Space
from ksteer_sequences.pulseq.definitions import SCOUT_DEFINITION
from ksteer_sequences.seq_echo_trains import (
    GRID_TOLERANCE,
    is_evenly_sampled,
    lines_in,
    unlabelled_navigators,
    whole_steps,
)
from ksteer_sequences.seq_fov import NO_IMAGE, inferred_fov_m, stated_fov_m

_COUNTERS = {
    "SLC": "slice",
    "REP": "repetition",
    "AVG": "average",
    "ECO": "contrast",
    "PHS": "phase",
    "SET": "set",
}
_MOST_SAMPLES = 35_000_000
"""Enough for 256³ with twofold oversampling. Each takes about 100 bytes."""
_LINE, _PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
_ASIDE = flags.NOISE | flags.NAVIGATOR | flags.PHASE_CORRECTION


@dataclass
class Sampling:
    """One readout: an ADC event, or one line of an event that spans an echo train."""

    event: int
    samples: slice
    """Of that event."""
    shot: int
    """Numbers the excitation before it."""
    trajectory: np.ndarray
    """(sample, 2) as (kx, ky) in cycles per pixel."""
    since_excitation_s: np.ndarray
    dephasing_s: np.ndarray
    """For each sample, the time since the excitation or, after a refocusing pulse, from the echo."""
    end_s: float
    """Since the start of the sequence."""
    fields: dict[str, Any] = field(default_factory=dict)
    """For its acquisition header: counters, flags, centre sample and dwell time."""

    def part(self, samples: slice) -> "Sampling":
        return replace(
            self,
            samples=samples,
            since_excitation_s=self.since_excitation_s[samples],
            dephasing_s=self.dephasing_s[samples],
            fields=dict(self.fields),
        )


@dataclass
class Layout:
    encoding: Encoding
    readouts: list[Sampling]
    event_sizes: list[int]
    """The samples of each ADC event."""
    duration_s: float
    needs_trajectory: bool

    @property
    def imaging(self) -> list[Sampling]:
        return [readout for readout in self.readouts if not readout.fields["flags"] & _ASIDE]


def sampled_kspace(sequence: pp.Sequence, gradient_delay_s: float = 0.0) -> list[np.ndarray]:
    """For each ADC event, (sample, 3) in cycles per metre.

    pypulseq's `calculate_kspace` gives the same, but also samples every ramp, in many times the memory.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            # pypulseq's positive delay makes the gradients early.
            gradients = sequence.get_gradients(-gradient_delay_s)
        except Warning as fault:
            raise KsteerError(f"the sequence's gradients overlap, or outlast their blocks: {fault}") from None
    excitations_s, _, refocusings_s, _ = sequence.rf_times()
    pulses = sorted([(0.0, False), *((t, False) for t in excitations_s), *((t, True) for t in refocusings_s)])
    pulses_s, samples_s = np.array([time_s for time_s, _ in pulses]), sequence.adc_times()[0]
    positions, latest = np.zeros((len(samples_s), 3)), np.searchsorted(pulses_s, samples_s, "right") - 1
    for axis, gradient in enumerate(gradients):
        if gradient is not None:
            moment, span_s, origins = gradient.antiderivative(), gradient.x[[0, -1]], [0.0]
            # An excitation puts k at 0, and a refocusing pulse mirrors it.
            for (_, refocuses), area in zip(pulses, moment(pulses_s.clip(*span_s)), strict=True):
                origins.append(2 * area - origins[-1] if refocuses else area)
            positions[:, axis] = moment(samples_s.clip(*span_s)) - np.take(origins[1:], latest)
    sizes = [adc.num_samples for adc in _adc_events(sequence)]
    return np.split(positions, np.cumsum(sizes, dtype=int)[:-1])


def _adc_events(sequence: pp.Sequence) -> list[Any]:
    adcs = (sequence.get_block(index).adc for index, events in sequence.block_events.items() if events[5])
    return list(adcs)


def layout_of(sequence: pp.Sequence) -> Layout:
    """Lines come from the gradients, the other counters from the labels."""
    adcs = _adc_events(sequence)
    if not adcs:
        raise KsteerError("the sequence has no ADC event")
    if (total := sum(adc.num_samples for adc in adcs)) > _MOST_SAMPLES:
        raise KsteerError(
            f"the sequence's ADC events have {total} samples, over the limit of {_MOST_SAMPLES}"
        )
    labels = {
        name: np.broadcast_to(values, len(adcs))
        for name, values in sequence.evaluate_labels(evolution="adc").items()
    }
    readouts = _timed_readouts(sequence, adcs)
    is_scout = bool(sequence.definitions.get(SCOUT_DEFINITION))
    _label(readouts, labels, is_scout)
    if not _imaging(readouts):
        raise KsteerError("the sequence has only noise and navigator readouts")
    paths, stated_m = sampled_kspace(sequence), stated_fov_m(sequence)
    fov_m = (
        inferred_fov_m([paths[n] for n in _imaging(readouts)], _defined_matrix(sequence))
        if stated_m is None
        else stated_m
    )
    for path in paths:
        path *= fov_m
    may_be_lines = not is_scout and not str(sequence.definitions.get("Name", "")).startswith("ksteer-radial")
    lines = _as_lines(readouts, paths) if may_be_lines else None
    on_grid = lines is not None
    readouts = lines or readouts
    paths = [paths[readout.event][readout.samples] for readout in readouts]
    if on_grid:
        _mark_echo_trains(readouts, paths)
    imaging = _imaging(readouts)
    imaging_paths, shots = [paths[n] for n in imaging], np.array([readout.shot for readout in readouts])
    is_even = on_grid and is_evenly_sampled(imaging_paths)
    matrix = _matrix(sequence, imaging_paths, fov_m, on_grid, is_even)
    axes = 2 + _is_3d(imaging_paths)
    for readout, path in zip(readouts, paths, strict=True):
        readout.trajectory = (path[:, :axes] / matrix[:axes]).astype(np.float32)
        distance = np.abs(path[:, 0] + 1e-3) if on_grid else np.linalg.norm(path[:, :axes], axis=1)
        readout.fields["center_sample"] = int(np.argmin(distance))
    if "SLC" not in labels:
        _count_slices(sequence, readouts, shots, imaging)
    thickness_m = float(sequence.definitions.get("SliceThickness", fov_m[2])) if matrix[2] == 1 else fov_m[2]
    recon = Space(tuple(matrix[::-1].tolist()), (1e3 * thickness_m, 1e3 * fov_m[1], 1e3 * fov_m[0]))
    if on_grid:
        encoding = _place_lines(readouts, paths, imaging, recon, is_even)
    else:
        encoding = _count_shots(readouts, paths, imaging, recon)
    encoding.trajectory_parameters[PLACED_BY] = GRADIENTS
    if stated_m is None:
        encoding.trajectory_parameters[INFERRED_FOV] = 1
    encoding.limits["kspace_encoding_step_2"] = Limit(0, 0, 0)
    if matrix[2] > 1 and axes == 2:
        partitions, encoding.limits["kspace_encoding_step_2"] = _grid_indexes(imaging_paths, 2, matrix[2])
        for n, partition in zip(imaging, partitions, strict=True):
            readouts[n].fields[_PARTITION] = partition
        _place_guides(readouts, paths, matrix)
    if on_grid and not labels.keys() & _COUNTERS.keys() - {"SLC"}:
        _count_repeats(readouts, imaging)
    _finish([readouts[n] for n in imaging], encoding)
    sizes = [adc.num_samples for adc in adcs]
    return Layout(encoding, readouts, sizes, sum(sequence.block_durations.values()), not is_even)


def _imaging(readouts: list[Sampling]) -> list[int]:
    return [n for n, readout in enumerate(readouts) if not readout.fields["flags"] & _ASIDE]


def _as_lines(events: list[Sampling], paths: list[np.ndarray]) -> list[Sampling] | None:
    """One readout for each line, if all imaging events are lines along x, whole grid steps apart."""
    readouts: list[Sampling] = []
    for event, path in zip(events, paths, strict=True):
        lines = lines_in(path)
        if lines is None and not event.fields["flags"] & _ASIDE:
            return None
        readouts += [event] if lines is None else map(event.part, lines)
    ky = np.array([paths[readouts[n].event][readouts[n].samples][:, 1].mean() for n in _imaging(readouts)])
    return readouts if whole_steps(ky) else None


def _mark_echo_trains(readouts: list[Sampling], paths: list[np.ndarray]) -> None:
    """Flag reversed lines, and navigators that run both ways as being for phase correction."""
    for readout, path in zip(readouts, paths, strict=True):
        readout.fields["flags"] |= flags.REVERSE * bool(path[-1, 0] < path[0, 0])
    imaging = _imaging(readouts)
    for index in unlabelled_navigators([paths[n] for n in imaging], [readouts[n].shot for n in imaging]):
        readouts[imaging[index]].fields["flags"] |= flags.NAVIGATOR
    navigators = [readout for readout in readouts if readout.fields["flags"] & flags.NAVIGATOR]
    if any(readout.fields["flags"] & flags.REVERSE for readout in navigators):
        for readout in navigators:
            readout.fields["flags"] ^= flags.NAVIGATOR | flags.PHASE_CORRECTION


def _timed_readouts(sequence: pp.Sequence, adcs: list[Any]) -> list[Sampling]:
    """One for each ADC event, with its times."""
    excitations_s, _, refocusings_s, _ = sequence.rf_times()
    times = np.split(sequence.adc_times()[0], np.cumsum([adc.num_samples for adc in adcs], dtype=int)[:-1])
    starts_s = [times_s[0] for times_s in times]
    shots = np.searchsorted(excitations_s, starts_s) - 1
    readouts = []
    for event, (adc, times_s, shot) in enumerate(zip(adcs, times, shots.tolist(), strict=True)):
        excited_s = echo_s = excitations_s[shot] if shot >= 0 else times_s[0]
        first, last = np.searchsorted(refocusings_s, [echo_s, times_s[0]]) if len(refocusings_s) else (0, 0)
        for refocusing_s in refocusings_s[first:last]:
            echo_s = 2 * refocusing_s - echo_s
        fields = {"sample_time_us": adc.dwell * 1e6}
        timing = (times_s - excited_s, np.abs(times_s - echo_s), times_s[-1])
        readouts.append(Sampling(event, slice(None), shot, np.empty((0, 2)), *timing, fields))
    return readouts


def _label(readouts: list[Sampling], labels: dict[str, np.ndarray], is_scout: bool) -> None:
    for n, readout in enumerate(readouts):
        values = {name: int(column[n]) for name, column in labels.items()}
        readout.fields |= {counter: values.get(label, 0) for label, counter in _COUNTERS.items()}
        readout.fields["segment"] = values.get("SEG", 0)
        if not all(0 <= readout.fields[counter] < 1 << 16 for counter in (*_COUNTERS.values(), "segment")):
            raise KsteerError(f"a label of the sequence's readout {n} is outside 0 to 65535")
        kind = 0
        if values.get("NOISE"):
            kind = flags.NOISE
        elif is_scout:
            kind = flags.RT_FEEDBACK
        elif values.get("NAV"):
            kind = flags.NAVIGATOR
        elif values.get("REF"):
            kind = flags.CALIBRATION_AND_IMAGING if values.get("IMA") else flags.CALIBRATION
        readout.fields["flags"] = kind


def _count_slices(
    sequence: pp.Sequence, readouts: list[Sampling], shots: np.ndarray, imaging: list[int]
) -> None:
    """Without labels, slices differ in their excitation's frequency."""
    frequencies_hz = sequence.rf_times()[1][0].round(1)
    if len(frequencies_hz):
        known_hz = np.unique(frequencies_hz[shots[imaging]])
        for readout, index in zip(readouts, np.searchsorted(known_hz, frequencies_hz[shots]), strict=True):
            readout.fields["slice"] = int(index)


def _is_3d(paths: list[np.ndarray]) -> bool:
    """Not a stack: kz changes within readouts, or between them by parts of a step."""
    kz = np.array([path[0, 2] for path in paths])
    return max(np.ptp(path[:, 2]) for path in paths) > 0.5 or (np.ptp(kz) > 0.5 and not whole_steps(kz))


def _defined_matrix(sequence: pp.Sequence) -> np.ndarray | None:
    defined = np.ravel(sequence.definitions.get("Matrix", ()))
    is_valid = defined.shape == (3,) and defined.dtype.kind in "fi" and (defined >= 1).all()
    return defined.astype(int) if is_valid else None


def _matrix(
    sequence: pp.Sequence, paths: list[np.ndarray], fov_m: np.ndarray, on_grid: bool, is_even: bool
) -> np.ndarray:
    """(x, y, z): as defined, else the smallest that holds the samples."""
    kz = np.array([path[0, 2] for path in paths])
    is_3d = _is_3d(paths)
    if is_3d and on_grid:
        raise KsteerError("the sequence's lines do not lie on whole partitions, which ksteer cannot place")
    if (defined := _defined_matrix(sequence)) is not None:
        return defined
    samples = np.concatenate(paths)
    matrix = 2 * np.ceil(np.abs(samples).max(axis=0) - GRID_TOLERANCE).astype(int)
    for axis in (1, 2) if on_grid else () if is_3d else (2,):
        indexes = np.floor(samples[:, axis] + 0.25)
        # An even grid may reach +N / 2 in place of -N / 2.
        matrix[axis] = 2 * np.abs(indexes).max() + (indexes.min() == -indexes.max())
    if on_grid and not is_even:
        # Ramp sampling ends only near the edge of k-space, so prefer square pixels if they nearly fit.
        reach, square = np.abs(samples[:, 0]).max(), round(matrix[1] * fov_m[0] / fov_m[1])
        matrix[0] = square if abs(2 * reach - square) < 3 else 2 * round(reach)
    if np.ptp(kz) <= 0.5 and not is_3d:
        matrix[2] = 1
    if min(matrix[:2]) < 2:
        raise KsteerError(NO_IMAGE)
    return np.maximum(matrix, 1)


def _grid_indexes(paths: list[np.ndarray], axis: int, size: int) -> tuple[list[int], Limit]:
    """Each path's counter, and the range to declare."""
    positions = np.array([path[len(path) // 2, axis] for path in paths])
    indexes = np.rint(positions - positions[0]) + np.floor(positions[0] + 0.25) + size // 2
    is_past_edge = bool(indexes.max() == size and size % 2 == 0)
    if indexes.min() < is_past_edge or indexes.max() >= size + is_past_edge:
        raise KsteerError("the sequence samples outside the Matrix that it defines")
    return indexes.astype(int).tolist(), Limit(int(is_past_edge), size - 1 + is_past_edge, size // 2)


def _place_lines(
    readouts: list[Sampling], paths: list[np.ndarray], imaging: list[int], recon: Space, is_even: bool
) -> Encoding:
    (partitions, rows, columns), (z_mm, y_mm, x_mm) = recon
    for readout in readouts:
        readout.fields[_LINE] = rows // 2
    lines, limit = _grid_indexes([paths[n] for n in imaging], 1, rows)
    for n, line in zip(imaging, lines, strict=True):
        readouts[n].fields[_LINE] = line
    samples = round(columns / np.abs(np.diff(paths[imaging[0]][:, 0])).mean()) if is_even else columns
    is_epi = not is_even or any(readout.fields["flags"] & flags.PHASE_CORRECTION for readout in readouts)
    return Encoding(
        encoded=Space((partitions, rows, samples), (z_mm, y_mm, x_mm * samples / columns)),
        recon=recon,
        trajectory="epi" if is_epi else "cartesian",
        limits={"kspace_encoding_step_1": limit},
    )


def _place_guides(readouts: list[Sampling], paths: list[np.ndarray], matrix: np.ndarray) -> None:
    """A volume's navigators need not cross the centre."""
    for readout, path in zip(readouts, paths, strict=True):
        if readout.fields["flags"] & flags.NAVIGATOR:
            steps = (np.floor(path[len(path) // 2] + 0.25) + matrix // 2).clip(0, matrix - 1).astype(int)
            readout.fields |= {_LINE: int(steps[1]), _PARTITION: int(steps[2])}


def _count_shots(
    readouts: list[Sampling], paths: list[np.ndarray], imaging: list[int], recon: Space
) -> Encoding:
    """Number the readouts of each image in the order they come."""
    seen: Counter[tuple[int, ...]] = Counter()
    for n in imaging:
        key = (*_image_key(readouts[n]), readouts[n].fields["average"], round(paths[n][0, 2] + 0.25))
        readouts[n].fields[_LINE] = seen[key] % (1 << 16)
        seen[key] += 1
    # A spoke lies on one line through the centre, so its two coordinates are proportional.
    is_radial = all(np.linalg.svd(paths[n][:, :2], compute_uv=False)[-1] < 1 for n in imaging)
    limits = {"kspace_encoding_step_1": Limit(0, max(seen.values()) - 1, 0)}
    return Encoding(encoded=recon, recon=recon, trajectory="radial" if is_radial else "other", limits=limits)


def _count_repeats(readouts: list[Sampling], imaging: list[int]) -> None:
    """Without labels, a line that comes again is the next echo within a shot, else the next frame."""
    echoes: Counter[tuple[int, ...]] = Counter()
    frames: Counter[tuple[int, ...]] = Counter()
    for readout in (readouts[n] for n in imaging):
        fields = readout.fields
        place = fields["slice"], fields[_LINE], fields.get(_PARTITION, 0), fields["flags"] & flags.CALIBRATION
        fields["contrast"] = echo = echoes[*place, readout.shot]
        fields["repetition"] = frames[*place, echo]
        echoes[*place, readout.shot] += 1
        frames[*place, echo] += 1
    for later, readout in pairwise(reversed(readouts)):
        if readout.fields["flags"] & flags.PHASE_CORRECTION:
            readout.fields["repetition"] = later.fields["repetition"]


def _image_key(readout: Sampling) -> tuple[int, ...]:
    return tuple(readout.fields[counter] for counter in _COUNTERS.values() if counter != "average")


def _finish(readouts: list[Sampling], encoding: Encoding) -> None:
    """Mark each image's first and last readout, and declare the counters' ranges."""
    for order, flag in ((readouts[::-1], flags.FIRST_IN_SLICE), (readouts, flags.LAST_IN_SLICE)):
        for readout in {_image_key(readout): readout for readout in order}.values():
            readout.fields["flags"] |= flag
    for counter in _COUNTERS.values():
        encoding.limits[counter] = Limit(0, max(readout.fields[counter] for readout in readouts), 0)
