"""`ksteer replay` beside BART, whole process against whole process, and a warm server beside SigPy."""

import importlib.util
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import peer_settings, stcr_quality
from benchmarks.cases import SHAPE, Case, heart_cases, scored_cases
from benchmarks.peers import run_bart, run_sigpy
from benchmarks.serving import run_scan, scan_bytes, warm_server
from benchmarks.support import OUTPUT_DIR, Cost, print_table, run_processes
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.mrd.arrays import line_readouts, plain_header
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.mrd.messages import Image

_WARM_RUNS, _ROUNDS = 7, 3

Row = tuple[object, ...]
Result = tuple[np.ndarray, Cost]


def _header(case: Case) -> Header:
    return plain_header(SHAPE, "cartesian" if case.trajectory is None else "radial")


def _served(payload: bytes) -> Result:
    """The median of several scans, on a new server so that the peak memory is this case's."""
    with warm_server() as server:
        replies = [run_scan(server.port, [payload]) for _ in range(_WARM_RUNS)]
        cost = Cost(statistics.median(reply.seconds for reply in replies), server.peak_mb())
    return np.squeeze(replies[-1].images), cost


def _replayed(folder: Path, payload: bytes, chain: str) -> Result:
    (folder / "scan.mrd").write_bytes(payload)
    arguments = f"-m ksteer_server replay scan.mrd -o out.h5 --force --chain {chain}"
    cost = run_processes(folder, [sys.executable, *arguments.split()])
    return np.squeeze([m.data for m in read_messages(folder / "out.h5") if isinstance(m, Image)]), cost


def _in_turns(*programs: Callable[[], Result]) -> list[Result]:
    """Each one's median run. Taking turns spreads the machine's slow spells over both."""
    rounds = [[program() for program in programs] for _ in range(_ROUNDS)]
    return [sorted(runs, key=lambda run: run[1].seconds)[_ROUNDS // 2] for runs in zip(*rounds, strict=True)]


def _row(name: str, truth: np.ndarray | None, ours: Result, theirs: Result, setting: object) -> Row:
    errors = " / ".join(
        f"{relative_error(image, truth):.3f}" for image, _ in (ours, theirs) if truth is not None
    )
    own_cost, cost = ours[1], theirs[1]
    return (
        name,
        errors or "no truth",
        f"{own_cost.seconds:.3g} / {cost.seconds:.3g}",
        f"{cost.seconds / own_cost.seconds:.1f}",
        f"{own_cost.peak_mb:.0f} / {cost.peak_mb:.0f}",
        setting,
    )


def _beside_bart(folder: Path, case: Case) -> Row:
    payload = scan_bytes(case.chain, _header(case), case.readouts)
    prior = None if case.truth is None else peer_settings.BART[case.name]
    ours, theirs = _in_turns(
        lambda: _replayed(folder, payload, case.chain), lambda: run_bart(folder, case, prior)
    )
    _save_picture(case, {f"ksteer {case.chain}": ours[0], f"BART, {prior or 'nlinv'}": theirs[0]})
    return _row(f"`{case.chain}`: {case.name}", case.truth, ours, theirs, prior or "`nlinv`")


def _series_beside_bart(folder: Path, case: stcr_quality.Case) -> Row:
    frames = enumerate(zip(case.kspace, case.mask, strict=True))
    readouts = [
        r for t, (k, mask) in frames for r in line_readouts(k, np.flatnonzero(mask[:, 0]), repetition=t)
    ]
    payload = scan_bytes("stcr", plain_header(case.truth.shape[1:]), readouts)
    ours, theirs = _in_turns(
        lambda: _replayed(folder, payload, "stcr"), lambda: stcr_quality.run_bart(folder, case)
    )
    setting = "TV {:g} in space, {:g} in time".format(*stcr_quality.BART_WEIGHTS[case.name])
    name = f"`stcr`: {case.name.capitalize()} series, {stcr_quality.COILS} coils, R = 3"
    return _row(name, case.truth, ours, theirs, setting)


def _beside_sigpy(folder: Path, case: Case) -> Row:
    ours, prior = (
        _served(scan_bytes(case.chain, _header(case), case.readouts)),
        peer_settings.SIGPY[case.name],
    )
    return _row(f"`{case.chain}`: {case.name}", case.truth, ours, run_sigpy(folder, case, prior), prior)


def _save_picture(case: Case, images: dict[str, np.ndarray]) -> None:
    shown = images if case.truth is None else {"truth": case.truth} | images
    figure = Figure(figsize=(4 * len(shown), 4.3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        axes.imshow(np.abs(image), cmap="gray", vmin=0, vmax=np.percentile(np.abs(image), 99.7))
        axes.set_title(name)
        axes.set_axis_off()
    OUTPUT_DIR.mkdir(exist_ok=True)
    figure.savefig(
        OUTPUT_DIR / ("_".join(filter(str.isalnum, case.name.lower().replace(",", "").split())) + ".png"),
        dpi=75,
    )


def _own_variants(port: int, case: Case) -> Row:
    def error(chain: str, **settings: object) -> float:
        reply = run_scan(port, [scan_bytes(chain, _header(case), case.readouts, **settings)])
        return relative_error(reply.images[0], np.asarray(case.truth))

    published = {"algorithm" if case.trajectory is None else "variant": "published"}
    return case.name, error("direct"), error("sense"), error(case.chain, **published), error(case.chain)


def _print_race(title: str, peer: str, rows: list[Row]) -> None:
    columns = ("Case", "Error", "Time, s", "Times faster", "Peak memory, MB", f"{peer}'s setting")
    print_table(f"{title}: ksteer / {peer}", columns, rows)


def main() -> None:
    if not (shutil.which("bart") and shutil.which("time")):
        sys.exit("This benchmark needs BART and GNU time: apt-get install bart time")
    cases = scored_cases()
    with warm_server() as server:
        rows = [_own_variants(server.port, case) for case in cases]
    print_table(
        "Error of ksteer's simpler methods", ("Case", "`direct`", "`sense`", "As published", "Default"), rows
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_beside_bart(folder, case) for case in (*cases, *heart_cases())]
        rows += [_series_beside_bart(folder, series) for series in stcr_quality.cases()]
        _print_race("Whole processes", "BART", rows)
        if importlib.util.find_spec("sigpy"):
            _print_race(
                "Warm", "SigPy", [_beside_sigpy(folder, case) for case in cases if case.trajectory is None]
            )


if __name__ == "__main__":
    main()
