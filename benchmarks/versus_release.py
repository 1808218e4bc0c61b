"""Time and error as shares of the release's: `python -m benchmarks.versus_release [PART...]`.

The two take turns, after a round that compiles their kernels. Times are medians.
"""

import contextlib
import itertools
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import live_series, plan_latency, tgrappa, volume
from benchmarks.cases import line_cases
from benchmarks.release import RELEASE, launchers
from benchmarks.serving import run_scan, scan_bytes, warm_server
from benchmarks.support import DATA_DIR, print_table, run_processes
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.arrays import plain_header
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.hdf5_writer import Hdf5Writer
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.mrd.messages import HeaderXml, Image

_LIVE_FRAMES, _PLANS = 100, 200

Run = Callable[[], tuple[float, float]]
"""Gives seconds and an error, which is NaN where there is no truth."""
Row = list[object]


def compare(name: str, old: Run, new: Run, rounds: int, share: float, error_ratio: float = 1.02) -> Row:
    results = [(old(), new()) for _ in range(1 + rounds)][1:]
    (old_s, old_error), (new_s, new_error) = np.median(results, axis=0).tolist()
    times = [f"{new_s:.3g} / {old_s:.3g}", f"{new_s / old_s:.2f}", share]
    if np.isnan(old_error):
        return [name, *times, "", "", ""]
    return [name, *times, f"{new_error:.3g} / {old_error:.3g}", f"{new_error / old_error:.3f}", error_ratio]


def replayed(launcher: list[str], path: Path, truths: Sequence[np.ndarray] | None) -> Run:
    def run() -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as name:
            command = [sys.executable, "-m", "ksteer_server", "replay", str(path.absolute()), "-o", "out.h5"]
            seconds = run_processes(Path(name), [*launcher, *command]).seconds
            images = [each.data for each in read_messages(Path(name, "out.h5")) if isinstance(each, Image)]
        if truths is None:
            return seconds, np.nan
        pairs = zip(images, truths, strict=True)
        return seconds, float(np.mean([relative_error(image.squeeze(), truth) for image, truth in pairs]))

    return run


def cold_starts(versions: list[list[str]], _: Path) -> Iterator[Row]:
    if not DATA_DIR.exists():
        print("The cold starts need the public data folder; set KSTEER_DATA.")
        return
    for name, truths in (
        ("mrd/brain_4ch_r4.h5", [next(line_cases()).truth]),
        ("mrd/heart_radial_12ch_25spokes.h5", None),
        ("scanner/product_gre.dat", None),
    ):
        runs = (replayed(each, DATA_DIR / name, truths) for each in versions)
        yield compare(f"Replay of `{Path(name).name}`", *runs, 7, 0.7)


def streamed(port: int, scan: bytes, truths: Sequence[np.ndarray]) -> Run:
    """The time of one frame on a warm server. The truths repeat."""

    def run() -> tuple[float, float]:
        reply = run_scan(port, [scan])
        errors = list(map(relative_error, reply.images, itertools.cycle(truths)))
        return reply.seconds / len(errors), float(np.mean(errors))

    return run


@contextlib.contextmanager
def warm_ports(versions: list[list[str]]) -> Iterator[list[int]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(warm_server(launcher=each)).port for each in versions]


def interleaved(versions: list[list[str]], folder: Path) -> Iterator[Row]:
    shape, path = (96, 96), folder / "interleaved.h5"
    header, readouts = plain_header(shape), tgrappa.scan(shape, 16, 3)[1]
    truths = [tgrappa.truth(frame, shape) for frame in range(tgrappa.FRAMES)]
    with warm_ports(versions) as ports:
        old, new = (streamed(port, scan_bytes("default", header, readouts), truths) for port in ports)
        yield compare("A frame of an interleaved series: 96², 16 coils, R = 3", old, new, 3, 0.4, 1.05)
        linear = streamed(ports[1], scan_bytes("grappa", header, readouts), truths)
        yield compare("The same, over the present `grappa`", linear, new, 3, 2, 1)
    with Hdf5Writer(path) as writer:
        for message in (HeaderXml(header_to_xml(header)), *readouts):
            writer.write(message)
    yield compare(
        "Replay of its 120 frames", *(replayed(each, path, truths) for each in versions), 3, 0.4, 1.05
    )


def live(versions: list[list[str]], _: Path) -> Iterator[Row]:
    with warm_ports(versions) as ports:
        for size in (128, 192):
            cycle = live_series.frame_cycle(size)
            readouts = (each for n in range(_LIVE_FRAMES) for each in live_series.readouts_of(cycle, n))
            scan = scan_bytes("focuss", plain_header((size, size), "radial"), readouts)
            runs = (streamed(port, scan, [frame[0] for frame in cycle]) for port in ports)
            yield compare(f"A frame of the live radial series at {size}²", *runs, 3, 0.6)


def whole_volume(versions: list[list[str]], folder: Path) -> Iterator[Row]:
    truths = [volume.write_scan(path := folder / "volume.h5")]
    yield compare("Replay of the volume", *(replayed(each, path, truths) for each in versions), 3, 0.5)


def reviews(versions: list[list[str]], _: Path) -> Iterator[Row]:
    def run(launcher: list[str]) -> tuple[float, float]:
        printed = subprocess.check_output([*launcher, sys.executable, "-m", "benchmarks.review_time"])
        seconds, error = map(float, printed.split())
        return seconds, error

    yield compare("A review of steered spokes", *(partial(run, each) for each in versions), 3, 0.5)


def line_plans(versions: list[list[str]], _: Path) -> Iterator[Row]:
    def run(port: int, bare: socket.socket, method: str) -> tuple[float, float]:
        return plan_latency.measure(port, bare, "lines", {"line_method": method}, _PLANS)[0] / 1000, np.nan

    with plan_latency.bare_echo() as bare, warm_ports(versions) as (old, new):
        default = partial(run, new, bare, "spread")
        yield compare("The default line plan, over Eq. 12", partial(run, old, bare, "eq12"), default, 3, 1)


PARTS = {part.__name__: part for part in (cold_starts, interleaved, live, whole_volume, reviews, line_plans)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        both = list(launchers().values())
        rows = [row for name in sys.argv[1:] or PARTS for row in PARTS[name](both, Path(scratch))]
    columns = ("Work", "Time, s", "Share", "Target", "Error", "Ratio", "Limit")
    print_table(f"The present code / release {RELEASE}", columns, rows)
