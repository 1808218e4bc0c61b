"""A radial series at the scanner's pace: 12 coils, 25 spokes a frame, TR 2.5 ms."""

import time
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import map_coordinates

from benchmarks.cases import coil_images, noisy, spokes
from benchmarks.serving import opening, run_scan, warm_server
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.focuss import focuss
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.mrd.arrays import plain_header, trajectory_readouts
from ksteer_gadgets.mrd.messages import Close, Readout
from ksteer_gadgets.mrd.wire import encode
from ksteer_sequences.phantoms import head_slice

_COILS, _SPOKES, _TR_S = 12, 25, 2.5e-3
_FRAME_S = _SPOKES * _TR_S
_FRAMES = 500
_CYCLE = 20
"""Frames after which motion, angles and noise repeat."""
_TURNS = 5
"""The spokes turn from frame to frame, filling each other's gaps in this many."""
_SIZES = (128, 160, 192, 256)
_RUNS = 3

_Frame = tuple[np.ndarray, np.ndarray, np.ndarray]


def frame_cycle(size: int) -> list[_Frame]:
    """Truth, trajectory and samples of a head slice that sways by 2 pixels in 128 and swells by a fifth."""
    head, (y, x) = head_slice((size, size)), np.mgrid[:size, :size] - size / 2
    swelling = 0.2 * np.exp(-(x**2 + y**2) / (size / 4) ** 2)
    frames = []
    for index in range(_CYCLE):
        beat = np.sin(2 * np.pi * index / _CYCLE)
        moved = [
            y * (1 + beat * swelling) + beat * size / 64 + size / 2,
            x * (1 + beat * swelling) + size / 2,
        ]
        truth = map_coordinates(head, moved).clip(0)
        trajectory = spokes(np.pi * (np.arange(_SPOKES) + index % _TURNS / _TURNS) / _SPOKES, 2 * size)
        frames.append(
            (
                truth,
                trajectory,
                noisy(Nufft(trajectory, truth.shape).forward(coil_images(truth, _COILS)), index),
            )
        )
    return frames


def readouts_of(cycle: list[_Frame], frame: int) -> list[Readout]:
    _, trajectory, samples = cycle[frame % _CYCLE]
    return trajectory_readouts(samples, trajectory, repetition=frame)


def _measure(port: int, size: int) -> tuple[tuple[object, ...], bool]:
    cycle = frame_cycle(size)
    encoded = [list(map(encode, readouts_of(cycle, frame))) for frame in range(_FRAMES)]
    completed_s: list[float] = []

    def paced() -> Iterator[bytes]:
        yield opening("focuss", plain_header((size, size), "radial"))
        due_s = time.perf_counter()
        for frame in encoded:
            for readout in frame:
                due_s += _TR_S
                time.sleep(max(0, due_s - time.perf_counter()))
                yield readout
            # When it was due, not when it was sent: a server that pushes back is late.
            completed_s.append(due_s)
        yield encode(Close())

    reply = run_scan(port, paced())
    lag_ms = 1000 * (np.array(reply.arrivals_s) - completed_s)
    live = np.mean([relative_error(image, cycle[t % _CYCLE][0]) for t, image in enumerate(reply.images)])
    offline = np.mean(
        [relative_error(focuss(samples, path, truth.shape), truth) for truth, path, samples in cycle]
    )
    on_time = float(np.mean(lag_ms <= 1000 * _FRAME_S))
    keeps_up = on_time >= 0.99 and live <= 1.1 * offline
    early_ms, late_ms = (float(np.median(part)) for part in (lag_ms[50:150], lag_ms[-100:]))
    row = (
        f"{size}²",
        f"{on_time:.1%}",
        float(np.percentile(lag_ms, 95)),
        early_ms,
        late_ms,
        float(live),
        float(offline),
    )
    return (*row, "yes" if keeps_up else "no"), bool(keeps_up)


def main() -> None:
    rows = []
    with warm_server() as server:
        for size in _SIZES:
            runs = [_measure(server.port, size) for _ in range(_RUNS)]
            rows += [row for row, _ in runs]
            if not all(keeps_up for _, keeps_up in runs):
                break
    lags = ("Lag at 95%, ms", "Median lag, frames 50-150", "Last 100")
    columns = ("Matrix", f"Within {1000 * _FRAME_S:g} ms", *lags, "Error", "Offline error", "Keeps up")
    print_table(f"Live radial series, {_FRAMES} frames", columns, rows)


if __name__ == "__main__":
    main()
