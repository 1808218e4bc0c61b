"""Which lines each shot of `mprage` and `tse` acquires."""

import math
from typing import NamedTuple

import numpy as np

from ksteer_sequences.protocol import TrainProtocol

IMAGING, GUIDE, SCOUT = "imaging", "guide", "scout"
_SCOUT_SIZE, _CENTRE_LINES = (20, 24), 24
_GUIDES = ((5, 2), (-2, 6), (-4, -5), (3, -4))
"""(kz, ky): far enough out to show a turn, and well within the scout."""
GOLDEN_SHARE = (3 - math.sqrt(5)) / 2


class Line(NamedTuple):
    """In steps from the centre of k-space."""

    kz: int
    ky: int
    role: str = IMAGING


class Shot(NamedTuple):
    lines: list[Line | None]
    """None is a pulse without a readout."""
    segment: int = 0
    average: int = 0


def scout_lines(protocol: TrainProtocol) -> list[Line]:
    """Of a volume with guide lines, row by row."""
    if not (protocol.partitions > 1 and protocol.navigators):
        return []
    depth, height = np.minimum(_SCOUT_SIZE, (protocol.partitions, protocol.rows))
    return [Line(kz, ky, SCOUT) for ky in _steps(height) for kz in _steps(depth)]


def guide_lines(protocol: TrainProtocol) -> list[Line]:
    """A slice has one, the centre line."""
    if protocol.partitions == 1:
        return [Line(0, 0, GUIDE)] * protocol.navigators
    reach = np.maximum(np.array([protocol.partitions, protocol.rows]) // 2 - 3, 0)
    return [Line(kz, ky, GUIDE) for kz, ky in np.clip(_GUIDES, -reach, reach).tolist()] * protocol.navigators


def mprage_shots(protocol: TrainProtocol) -> list[Shot]:
    """Each runs through kz, and has a guide line before the end of each quarter."""
    rows, partitions, guides = _rows(protocol), _steps(protocol.partitions), guide_lines(protocol)
    stride = round(GOLDEN_SHARE * len(rows)) * (protocol.order == "spread")
    trains = []
    for first in range(len(rows)):
        train: list[Line | None] = [Line(kz, rows[(first + stride * kz) % len(rows)]) for kz in partitions]
        for number, guide in reversed(list(enumerate(guides, 1))):
            train.insert(max(number * len(partitions) // len(guides) - 1, 0), guide)
        trains.append(train)
    return _averaged(trains, protocol)


def tse_shots(protocol: TrainProtocol, centre_echo: int) -> list[Shot]:
    """The centre of k-space falls on this imaging echo, and neighbouring lines on neighbouring echoes."""
    lines = [Line(kz, ky) for ky in _rows(protocol) for kz in _steps(protocol.partitions)]
    length, guides = protocol.echo_train_length, guide_lines(protocol)
    count, is_late = math.ceil(len(lines) / length), 2 * centre_echo >= length
    nearer = count * (length - 0.5 - centre_echo if is_late else centre_echo + 0.5)
    # The echoes spread both ways from one line, placed so that so many are nearer to it than the centre.
    distances = np.abs(np.arange(len(lines)) - lines.index(Line(0, 0)) + (nearer / 2) * bool(centre_echo))
    ordered: list[Line | None] = [lines[index] for index in np.argsort(distances, kind="stable")]
    ordered += [None] * (count * length - len(lines))
    trains = [ordered[first::count][:: -1 if is_late else 1] for first in range(count)]
    is_volume = protocol.partitions > 1
    return _averaged([[*train, *guides] if is_volume else [*guides, *train] for train in trains], protocol)


def tse_scout(protocol: TrainProtocol, length: int) -> list[Shot]:
    """Later echoes lie further out, so that their decay only blurs."""
    lines: list[Line | None] = [*sorted(scout_lines(protocol), key=lambda line: math.hypot(line.kz, line.ky))]
    count = math.ceil(len(lines) / length)
    return [Shot([*lines[first::count], None][:length]) for first in range(count)]


def _rows(protocol: TrainProtocol) -> list[int]:
    """Without a scout, the centre is fully sampled."""
    half_width = 0 if scout_lines(protocol) else _CENTRE_LINES // 2
    return [
        ky
        for ky in _steps(protocol.rows)
        if ky % protocol.acceleration == 0 or -half_width <= ky < half_width
    ]


def _steps(size: int) -> range:
    return range(-(size // 2), size - size // 2)


def _averaged(trains: list[list[Line | None]], protocol: TrainProtocol) -> list[Shot]:
    return [
        Shot(train, number, number // len(trains)) for number, train in enumerate(trains * protocol.averages)
    ]
