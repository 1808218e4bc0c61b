"""For each method on one thread: the share of time inside FFTs, and growth with ten times the work."""

import os
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

os.environ.update(KSTEER_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import finufft
import numpy as np
import pyfftw
import scipy.fft
from numpy.fft import _pocketfft

from benchmarks.cases import coil_images, noisy, random_rows, spokes
from benchmarks.support import print_table
from ksteer_gadgets.algorithms.compute.fused import start_compiling
from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.algorithms.nufft import Nufft
from ksteer_gadgets.chain import run_chain
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header, trajectory_readouts
from ksteer_gadgets.mrd.messages import Readout
from ksteer_sequences.phantoms import head_slice

_METHODS = ("direct", "pocs", "focuss", "keyhole", "lfgp", "stcr")
_BASE = {"frames": 6, "coils": 3, "size": 96}
_TENFOLD = {"frames": 60, "coils": 30, "size": 304}
_fft_seconds = [0.0]


def _timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def timed(*arguments: Any, **options: Any) -> Any:
        started_s = time.perf_counter()
        result = function(*arguments, **options)
        _fft_seconds[0] += time.perf_counter() - started_s
        return result

    return timed


def _watch_ffts() -> None:
    """Every transform in ksteer goes through one of these."""
    for name in ("fft2", "fftn", "ifftn"):
        setattr(scipy.fft, name, _timed(getattr(scipy.fft, name)))
    _pocketfft._raw_fft = _timed(_pocketfft._raw_fft)  # type: ignore[attr-defined]
    finufft.Plan.execute = _timed(finufft.Plan.execute)
    pyfftw.FFTW = type("TimedFFTW", (pyfftw.FFTW,), {"execute": _timed(pyfftw.FFTW.execute)})


def _series(method: str, frames: int, coils: int, size: int) -> Iterator[Readout]:
    """A head slice in which one patch pulses."""
    head = head_slice((size, size))
    for frame in range(frames):
        image = head.copy()
        image[size // 3 : size // 2, size // 3 : size // 2] *= 1 + 0.5 * np.sin(frame)
        if method == "focuss":
            path = spokes(np.pi * np.arange(size // 4) / (size // 4), size)
            samples = noisy(Nufft(path, head.shape).forward(coil_images(image, coils)), frame)
            yield from trajectory_readouts(samples, path, repetition=frame)
        else:
            is_full = method == "direct" or (method in ("keyhole", "lfgp") and frame == 0)
            rows = None if is_full else np.flatnonzero(random_rows(size, frame)).tolist()
            yield from line_readouts(
                noisy(to_kspace(coil_images(image, coils)), frame), rows, repetition=frame
            )


def _measure(method: str, frames: int, coils: int, size: int) -> tuple[float, float, float]:
    """Warm seconds, the FFTs' share of them, and the peak bytes allocated beyond the input."""
    readouts = list(_series(method, frames, coils, size))
    header = plain_header((size, size), "radial" if method == "focuss" else "cartesian")

    def run() -> tuple[float, float]:
        started_s, _fft_seconds[0] = time.perf_counter(), 0.0
        for _ in run_chain(method, header, readouts):
            pass
        seconds = time.perf_counter() - started_s
        return seconds, _fft_seconds[0] / seconds

    best = min(run() for _ in range(3))
    tracemalloc.start()
    run()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return *best, peak_bytes


def main() -> None:
    start_compiling()
    _watch_ffts()
    rows = []
    for method in _METHODS:
        seconds, share, peak_bytes = _measure(method, **_BASE)
        grown = [_measure(method, **_BASE | {name: value}) for name, value in _TENFOLD.items()]
        growths = [
            f"{more_s / seconds:.1f} / {more_bytes / peak_bytes:.1f}" for more_s, _, more_bytes in grown
        ]
        rows.append(
            (
                f"`{method}`",
                1000 * seconds,
                peak_bytes / 2**20,
                f"{share:.0%}",
                f"{grown[2][1]:.0%}",
                *growths,
            )
        )
    columns = ("Method", "ms", "MB", "In FFTs", "In FFTs at 304²", "10 x frames", "10 x coils", "10 x pixels")
    print_table("From 6 frames, 3 coils and 96²; growth as time / memory", columns, rows)


if __name__ == "__main__":
    main()
