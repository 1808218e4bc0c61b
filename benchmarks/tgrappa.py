"""A time-interleaved series through a warm server: `grappa` beside `direct`, `default` and pygrappa."""

import time

import numpy as np

from benchmarks.cases import noisy
from benchmarks.serving import run_scan, scan_bytes, warm_server
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image, to_kspace
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import coil_sensitivities, head_slice, smooth_phase

SHAPE, COILS, ACCELERATION, FRAMES, RUNS = (144, 192), 15, 4, 120, 3
SCORED = range(20, FRAMES, 25)


def truth(frame: int, shape: tuple[int, int] = SHAPE) -> np.ndarray:
    """The head slice, with a disc that beats once in 20 frames."""
    y, x = np.indices(shape) - (np.array([60, 90]) * shape / SHAPE)[:, None, None]
    radius_px = (12 + 4 * np.sin(2 * np.pi * frame / 20)) * shape[0] / SHAPE[0]
    return head_slice(shape) + 0.4 * np.clip(radius_px - np.hypot(y, x), 0, 1)


def scan(shape: tuple[int, int], coil_count: int, folds: int) -> tuple[list[np.ndarray], list[Readout]]:
    """Each frame's zero-filled k-space, and all readouts."""
    coils = smooth_phase(shape) * coil_sensitivities(coil_count, shape)
    series, readouts = [], []
    for frame in range(FRAMES):
        acquired = np.arange(shape[0]) % folds == frame % folds
        series.append(noisy(to_kspace(truth(frame, shape) * coils), seed=frame) * acquired[:, None])
        readouts += line_readouts(series[-1], np.flatnonzero(acquired), repetition=frame)
    return series, readouts


def error(images: list[np.ndarray]) -> float:
    return float(np.mean([relative_error(image, truth(n)) for image, n in zip(images, SCORED, strict=True)]))


def with_pygrappa(series: list[np.ndarray]) -> list[object]:
    """Calibrated on the 32 central lines of the four newest frames, with its default regularisation."""
    from pygrappa import mdgrappa

    images, started_s = [], time.perf_counter()
    for frame in SCORED:
        centre = sum(series[frame - ACCELERATION + 1 : frame + 1])[:, SHAPE[0] // 2 - 16 : SHAPE[0] // 2 + 16]
        filled = mdgrappa(series[frame], centre, kernel_size=(2 * ACCELERATION - 1, 5), coil_axis=0)
        images.append(root_sum_of_squares(to_image(filled)))
    return ["pygrappa, in process", error(images), len(SCORED) / (time.perf_counter() - started_s), ""]


def main() -> None:
    series, readouts = scan(SHAPE, COILS, ACCELERATION)
    seconds: dict[str, list[float]] = {"direct": [], "grappa": [], "default": []}
    errors = {}
    with warm_server() as server:
        for chain in ["direct", "grappa"] * (RUNS + 1) + ["default"] * 2:
            reply = run_scan(server.port, [scan_bytes(chain, plain_header(SHAPE), readouts)])
            seconds[chain].append(reply.seconds)
            errors[chain] = error([reply.images[frame] for frame in SCORED])
    best = {chain: min(times) for chain, times in seconds.items()}
    rows = [
        [f"`{chain}`", errors[chain], FRAMES / best[chain], best[chain] / best["direct"]] for chain in best
    ]
    title = f"TGRAPPA: 192 x 144, {COILS} coils, R = {ACCELERATION}, {FRAMES} frames"
    print_table(title, ["Chain", "Error", "Frames/s", "Time / `direct`"], [*rows, with_pygrappa(series)])


if __name__ == "__main__":
    main()
