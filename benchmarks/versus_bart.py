"""A warm server, from first byte to last image, beside BART (whole processes) and SigPy on the same data."""

import importlib.util
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import stcr_quality
from benchmarks.cases import SHAPE, Case, heart_cases, line_cases, phantom_cases, shepp_logan_case
from benchmarks.peers import run_bart, run_sigpy
from benchmarks.serving import run_scan, scan_bytes, warm_server
from benchmarks.support import OUTPUT_DIR, Cost, print_table, run_processes
from ksteer_gadgets.algorithms.fourier import resize_centred
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.header import Header

_RUNS, _PEER_RUNS = 7, 3
_SPEED_COLUMNS = ("Case", "Program", "Error", "Time, s", "Times ksteer's", "Peak memory, MB")
_PIXEL_SPARSE = "pics -e -i 100 -R I:0:0.0001"
_WAVELET = "pics -S -l1 -r 0.003 -i 50"
_LINE_OPTIONS = [
    f"pics -S -i 100 -R {prior}:3:0:{weight}" for prior in "WT" for weight in (0.0001, 0.0003, 0.001, 0.003)
]
_SPOKE_OPTIONS = [
    f"pics -e -S -i 100 -R {term}"
    for term in ("T:3:0:0.001", "T:3:0:0.003", "T:3:0:0.005", "T:3:0:0.01", "W:3:0:0.002")
]
_SIGPY_WEIGHTS = {"pocs": 0.003, "focuss": 0.01}

Row = tuple[object, ...]


def _header(case: Case) -> Header:
    return plain_header(SHAPE, "cartesian" if case.trajectory is None else "radial")


def _served(payload: bytes) -> tuple[np.ndarray, Cost]:
    """The median of several scans, on a new server so that the peak memory is this case's."""
    with warm_server() as server:
        replies = [run_scan(server.port, [payload]) for _ in range(_RUNS)]
        cost = Cost(statistics.median(reply.seconds for reply in replies), server.peak_mb())
    return np.squeeze(replies[-1].images), cost


def _cold_replay(folder: Path, payload: bytes, chain: str) -> Cost:
    (folder / "scan.mrd").write_bytes(payload)
    command = [
        sys.executable,
        "-m",
        "ksteer_server",
        "replay",
        "scan.mrd",
        "-o",
        "out.h5",
        "--chain",
        chain,
        "-f",
    ]
    return sorted((run_processes(folder, command) for _ in range(_PEER_RUNS)), key=lambda cost: cost.seconds)[
        1
    ]


def _rows(name: str, truth: np.ndarray | None, results: dict[str, tuple[np.ndarray, Cost]]) -> list[Row]:
    ours_s = next(iter(results.values()))[1].seconds
    return [
        (
            name if index == 0 else "",
            program,
            "no truth" if truth is None else relative_error(image, truth),
            cost.seconds,
            cost.seconds / ours_s,
            round(cost.peak_mb),
        )
        for index, (program, (image, cost)) in enumerate(results.items())
    ]


def _median_run(runs: list[tuple[np.ndarray, Cost]]) -> tuple[np.ndarray, Cost]:
    return sorted(runs, key=lambda run: run[1].seconds)[len(runs) // 2]


def _race(folder: Path, case: Case, command: str) -> list[Row]:
    payload = scan_bytes(case.chain, _header(case), case.readouts)
    image, cost = _served(payload)
    results = {f"ksteer `{case.chain}`, warm server": (image, cost)}
    results["`ksteer replay`, whole process"] = image, _cold_replay(folder, payload, case.chain)
    peer_image, cost = _median_run([run_bart(folder, case, command) for _ in range(_PEER_RUNS)])
    results[f"`bart {command}`"] = resize_centred(peer_image, SHAPE), cost
    if importlib.util.find_spec("sigpy"):
        results["SigPy `L1WaveletRecon`"] = run_sigpy(folder, case, _SIGPY_WEIGHTS[case.chain])
    _save_picture(case, {name: image for name, (image, _) in results.items() if "replay" not in name})
    return _rows(case.name, case.truth, results)


def _race_series(folder: Path, case: stcr_quality.Case) -> list[Row]:
    frames = enumerate(zip(case.kspace, case.mask, strict=True))
    readouts = [
        r for t, (k, mask) in frames for r in line_readouts(k[None], np.flatnonzero(mask[:, 0]), repetition=t)
    ]
    results = {
        "ksteer `stcr`, warm server": _served(
            scan_bytes("stcr", plain_header(case.kspace.shape[1:]), readouts)
        ),
        "`bart pics`, both TV terms at their best": _median_run(
            [stcr_quality.run_bart(folder, case) for _ in range(_PEER_RUNS)]
        ),
    }
    return _rows(f"Real {case.name} series, R = 3", case.truth, results)


def _save_picture(case: Case, images: dict[str, np.ndarray]) -> None:
    shown = images if case.truth is None else {"truth": case.truth} | images
    figure = Figure(figsize=(4 * len(shown), 4.3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        axes.imshow(np.abs(image), cmap="gray", vmin=0, vmax=np.percentile(np.abs(image), 99.7))
        axes.set_title(name.replace("`", ""))
        axes.set_axis_off()
    OUTPUT_DIR.mkdir(exist_ok=True)
    figure.savefig(
        OUTPUT_DIR / ("_".join(filter(str.isalnum, case.name.lower().replace(",", "").split())) + ".png"),
        dpi=75,
    )


def _quality(folder: Path, port: int, case: Case) -> Row:
    """Our variants, beside the best of several BART priors and weights as judged by the truth."""
    truth = np.asarray(case.truth)

    def ours(chain: str, **settings: object) -> float:
        return relative_error(
            run_scan(port, [scan_bytes(chain, _header(case), case.readouts, **settings)]).images[0], truth
        )

    options = _LINE_OPTIONS if case.trajectory is None else _SPOKE_OPTIONS
    error, best = min(
        (relative_error(run_bart(folder, case, command)[0], truth), command) for command in options
    )
    if case.trajectory is None:
        baselines: Row = ("", ours("pocs", algorithm="published"))
    else:
        baselines = (ours("focuss", variant="cg"), ours("focuss", variant="published"))
    return case.name, ours("direct"), *baselines, ours(case.chain), error, f"`{best.rpartition(' ')[2]}`"


def main() -> None:
    if not (shutil.which("bart") and shutil.which("time")):
        sys.exit("This benchmark needs BART and GNU time: apt-get install bart time")
    lines, sparse = list(line_cases()), shepp_logan_case(45)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        races = [
            (sparse, _PIXEL_SPARSE),
            *((case, _WAVELET) for case in lines),
            *((case, "nlinv") for case in heart_cases()),
        ]
        rows = [row for case, command in races for row in _race(folder, case, command)]
        rows += [row for series in stcr_quality.cases() for row in _race_series(folder, series)]
        print_table("Speed, with default settings", _SPEED_COLUMNS, rows)
        with warm_server() as server:
            rows = [
                _quality(folder, server.port, case)
                for case in (shepp_logan_case(90), sparse, *phantom_cases(), *lines)
            ]
    columns = ("Case", "Direct", "CG alone", "As published", "Default", "BART's best", "Its prior")
    print_table("Error", columns, rows)


if __name__ == "__main__":
    main()
