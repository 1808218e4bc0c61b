"""A frame's shots, and which of them do not fit the others."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ksteer_gadgets.algorithms.calibration import shot_checks
from ksteer_gadgets.algorithms.calibration.shot_motion import line_poses, spoke_poses
from ksteer_gadgets.algorithms.calibration.spokes import find_spokes
from ksteer_gadgets.algorithms.fourier import resize_centred, to_image, to_kspace
from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.layout.counters import position
from ksteer_gadgets.layout.repeats import path_numbers
from ksteer_gadgets.layout.samples import kept_samples
from ksteer_gadgets.layout.steps import Axis, counters_of
from ksteer_gadgets.layout.units import choose_units, image_grid
from ksteer_gadgets.mrd import flags
from ksteer_gadgets.mrd.header import Encoding
from ksteer_gadgets.mrd.messages import Readout

_FEWEST_SHOTS = 3
_MOST_FITTED_SHOTS = 96
"""The fit's time grows with the fourth power of their number."""


@dataclass
class Shots:
    segments: list[int]
    """Each shot's segment counter."""
    numbers: np.ndarray
    """For each readout, its shot."""
    entries: list[int]
    """For each readout, a number that only its repeats share."""
    is_spoiled: np.ndarray
    is_displaced: np.ndarray
    """By shot, like `is_spoiled`, but without spikes."""

    def names(self, shots: list[int]) -> str:
        return ", ".join(str(self.segments[shot]) for shot in shots)

    @property
    def trailing_stay(self) -> int:
        """How many of the last shots were displaced. The very last may be too short to show it."""
        return max(_run(self.is_displaced[::-1]), _run(self.is_displaced[-2::-1]))

    @property
    def leading_stay(self) -> int:
        return _run(self.is_displaced)


def _run(values: np.ndarray) -> int:
    return len(list(takewhile(bool, values)))


def find_shots(
    readouts: list[Readout], navigators: list[Readout], encoding: Encoding, lines: Axis | None
) -> Shots | None:
    """`lines` is None for a non-Cartesian frame. Gives None if there are no shots to compare."""
    counters = [readout.head.idx.segment for readout in readouts]
    numbers = np.cumsum(np.diff(counters, prepend=counters[0]) != 0)
    segments = [counters[index] for index in np.unique(numbers, return_index=True)[1]]
    # Repeating segments are no shots: Siemens uses them for the echoes of a train, or EPI's directions.
    if (
        not _FEWEST_SHOTS <= len(segments) == len(set(segments))
        or len({(r.data.shape, r.trajectory.shape) for r in readouts}) > 1
    ):
        return None
    kept = kept_samples(readouts[0])
    data = np.stack([readout.data[:, kept] for readout in readouts])
    if data.shape[2] < 16 or not np.isfinite(data).all():
        return None
    paths = (
        np.stack([readout.trajectory[kept, :2] for readout in readouts])
        if lines is None and readouts[0].trajectory.size
        else None
    )
    places = [(*position(r), r.head.idx.average) for r in readouts]
    if paths is not None:
        places = [(int(path), *place[1:]) for path, place in zip(path_numbers(paths), places, strict=True)]
    entries = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    spiked = shot_checks.spiked_samples(data)
    for entry in np.flatnonzero(np.bincount(entries) > 1):
        # A peak that the repeated readout shows too is signal, not a spike.
        spiked[entries == entry] &= ~spiked[entries == entry].all(axis=0)
    data = np.where(spiked[:, None], (np.roll(data, 2, -1) + np.roll(data, -2, -1)) / 2, data)
    agreeing = _by_navigators(navigators, segments, readouts[0])
    is_plane = len({place[1] for place in places}) == 1 and not any(
        r.head.flags & flags.REVERSE for r in readouts
    )
    # With several coils, navigators see every direction, and more surely than a fit to few lines does.
    is_navigated = lines is not None and {r.head.idx.segment for r in navigators} >= set(segments)
    if is_plane and not is_navigated and len(segments) <= _MOST_FITTED_SHOTS:
        poses = (
            _line_poses(data, readouts, numbers, encoding, lines)
            if lines
            else _spoke_poses(data, paths, numbers, encoding)
        )
        if poses is not None:
            agreeing &= shot_checks.agreeing_poses(poses)
    held = [set(entries[numbers == shot].tolist()) for shot in range(len(segments))]
    is_displaced = ~shot_checks.consistent_set(agreeing, held)
    is_spoiled = is_displaced.copy()
    is_spoiled[numbers[spiked.any(axis=1)]] = True
    return Shots(segments, numbers, entries.tolist(), is_spoiled, is_displaced)


def _by_navigators(navigators: list[Readout], segments: list[int], like: Readout) -> np.ndarray:
    """A shot without a usable navigator agrees with all."""
    agreeing = np.ones((len(segments),) * 2, bool)
    usable = (
        r
        for r in navigators
        if r.data.shape == like.data.shape and np.isfinite(r.data).all() and r.data.any()
    )
    by_segment = {readout.head.idx.segment: readout.data for readout in usable}
    if (
        len(shots := [shot for shot, segment in enumerate(segments) if segment in by_segment])
        >= _FEWEST_SHOTS
    ):
        agreeing[np.ix_(shots, shots)] = shot_checks.agreeing_navigators(
            np.array([by_segment[segments[shot]] for shot in shots])
        )
    return agreeing


def _line_poses(
    data: np.ndarray, readouts: list[Readout], numbers: np.ndarray, encoding: Encoding, lines: Axis
) -> np.ndarray | None:
    centre, width = readouts[0].head.center_sample - readouts[0].head.discard_pre, image_grid(encoding)[0][1]
    half = min(centre, data.shape[2] - centre)
    if half < 8:
        return None
    # Readouts longer than the image is wide are oversampled.
    oversampling = max(2 * max(centre, data.shape[2] - centre) / width, 1)
    profiles = resize_centred(
        to_image(data[..., centre - half : centre + half], (-1,)), (round(2 * half / oversampling),)
    )
    return line_poses(
        to_kspace(profiles, (-1,)), lines.indexes(counters_of(readouts, 1)), numbers, (lines.size, width)
    )


def _spoke_poses(
    data: np.ndarray, paths: np.ndarray | None, numbers: np.ndarray, encoding: Encoding
) -> np.ndarray | None:
    if paths is None or paths.shape[2] < 2 or find_spokes(paths) is None:
        return None
    try:
        factors = choose_units(paths, encoding, None)[1]
    except KsteerError:
        # An unknown trajectory unit is reported later, by gridding.
        return None
    return spoke_poses(data, paths * factors, numbers, image_grid(encoding)[0])
