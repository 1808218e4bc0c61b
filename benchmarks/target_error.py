"""Stopping at a target error: `python -m benchmarks.target_error [lines|spokes|noise|region|paced]`.

The best regular scan knows the truth: it has the fewest readouts with which any regular pattern reaches the
error that the steered scan did.
"""

import sys
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, binary_fill_holes, gaussian_filter

from benchmarks import loop_cases as cases
from benchmarks.cases import coil_images
from benchmarks.cases import spokes as spokes_along
from benchmarks.never_worse import even_patterns, regular
from benchmarks.planning_cases import noise as white_noise
from benchmarks.serving import warm_server
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.fourier import root_sum_of_squares, to_image
from ksteer_gadgets.algorithms.gridding import grid
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.spoke_forecast import full_spoke_count
from ksteer_gadgets.mrd.messages import ConfigName
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice, smooth_phase
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination

TARGETS, COMPARED_TARGET = (0.03, 0.05, 0.08), 0.05


class Result(NamedTuple):
    half: str
    name: str
    coils: int
    target: float
    readouts: int
    full: int
    error: float
    stated: float
    regular: int
    """Readouts of the best regular scan, or 0."""


def _stated(scan: cases.Steered, name: str = "EstimatedError") -> float:
    return float(scan.image.meta.get(name, ["nan"])[0])


def best_regular_count(recording: Recording, spokes: bool, truth: np.ndarray, error: float) -> int:
    """Of evenly spaced spokes; or of lines at R = 1 to 4 or spaced to the edge, with a central block."""
    full = cases.full_count(recording, spokes)

    def suffices(count: int) -> bool:
        player = Player(recording, Protocol(), Loop(sequence="radial-gre" if spokes else "gre"))
        if spokes:
            plans = [Plan(angles=(np.arange(count) * np.pi / count).tolist())]
        else:
            patterns = [regular(full, count, 1, 0), *even_patterns(full, count)]
            plans = [Plan(lines=list(map(int, lines))) for lines in patterns]
        images = (
            cases.replayed(player, player.play(plan).readouts, "focuss" if spokes else "pocs")
            for plan in plans
        )
        return any(relative_error(image.data[0, 0], truth) <= error for image in images)

    counts = range(13, full, max(full // 100, 1))
    return [*counts, full][bisect_left(counts, True, key=suffices)]


def measure(half: str, name: str, recording: Recording, spokes: bool) -> Iterator[Result]:
    truth, full = cases.full_image(recording, spokes), cases.full_count(recording, spokes)
    for target in TARGETS:
        scan = cases.steered_scan(recording, spokes, target_error=target)
        count, error = scan.record.charged_readouts, scan.error(truth)
        needed = best_regular_count(recording, spokes, truth, error) if target == COMPARED_TARGET else 0
        yield Result(half, name, len(recording.samples), target, count, full, error, _stated(scan), needed)


def report(kind: str) -> None:
    spokes = kind == "spokes"
    objects = [(half, name, Recording(kspace)) for half, name, kspace in cases.real_slices()]
    objects += [("tuning", "abdomen, 600 real spokes", cases.abdomen())] if spokes else []
    results = [result for each in objects for result in measure(*each, spokes)]
    columns = ["Half", "Slice", "Coils", "Target", "Readouts", "Full scan", "Error", "Stated", "Best regular"]
    print_table(f"Each scan of {kind}", columns, results)
    rows = []
    for target, half in product(TARGETS, ("tuning", "held out")):
        own = [r for r in results if (r.target, r.half) == (target, half)]
        # A complete scan is its own truth, while its figure is the distance to a second scan.
        ratios = np.array([r.stated / r.error for r in own if r.readouts < r.full])
        rows.append(
            [
                f"{target:.0%}",
                half,
                f"{sum(r.error <= 1.2 * target for r in own)} of {len(own)}",
                f"{np.sum(np.abs(ratios - 1) <= 0.25)} of {len(ratios)}",
                f"{np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f}",
                int(np.isnan(ratios).sum()),
                f"{np.mean([r.readouts / r.full for r in own]):.0%}",
            ]
        )
    columns = ["Within 1.2 x target", "Stated within 25%", "Stated / true", "Withheld", "Readouts"]
    print_table(f"Stopping at a target: {kind}", ["Target", "Half", *columns], rows)
    rows = []
    for label, coils in (("1", range(2)), ("2 to 8", range(2, 9)), ("12 to 32", range(9, 33))):
        own = [r for r in results if r.regular and r.coils in coils]
        ratios = np.array([r.readouts / r.regular for r in own])
        shares = np.mean([(r.readouts / r.full, r.regular / r.full) for r in own], axis=0)
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        rows.append([label, len(own), *(f"{share:.0%}" for share in shares), spread])
    columns = ["Coils", "Slices", "Steered", "Best regular", "Steered / regular: median (range)"]
    print_table(f"Readouts for the same error, at a target of {COMPARED_TARGET:.0%}: {kind}", columns, rows)


def _tissue(magnitude: np.ndarray) -> np.ndarray:
    return magnitude > 0.2 * np.percentile(magnitude, 99)


def noise() -> None:
    head = head_slice((96, 96))
    head = head * binary_fill_holes(head > 0.05) * smooth_phase((96, 96))
    rows, snrs = [], (3, 5, 10, 30, 100)
    for kind, has_noise_scan in product(("lines", "spokes"), (True, False)):
        ratios = np.empty((4, len(snrs)))
        for (row, coils), (column, snr) in product(enumerate((1, 4, 16, 32)), enumerate(snrs)):
            clean = Recording(
                cases.under_loops(head, coils, np.inf), noise_std=0.0 if has_noise_scan else None
            )
            magnitude, spokes = root_sum_of_squares(clean.coil_images), kind == "spokes"
            signal = magnitude[_tissue(magnitude)].mean()
            std = signal * 2**0.5 / snr / (_gridded_noise(96) if spokes else 1)
            scan = cases.steered_scan(replace(clean, added_noise=std / clean.peak), spokes, target_error=0.05)
            ratios[row, column] = _stated(scan, "EstimatedSnr") / snr
        cells = [f"{column.min():.2f} to {column.max():.2f}" for column in ratios.T]
        rows.append([kind, "yes" if has_noise_scan else "no", *cells])
    title = "EstimatedSnr over the true SNR, with 1, 4, 16 and 32 coils"
    print_table(title, ["Readouts", "Noise scan", *(f"SNR {snr}" for snr in snrs)], rows)
    rows = []
    for _, name, kspace in (each for each in cases.real_slices() if each[1].startswith("lowfield")):
        scan, magnitude = (
            cases.steered_scan(Recording(kspace), False, target_error=0.05),
            np.abs(to_image(kspace[0])),
        )
        head = binary_fill_holes((smooth := gaussian_filter(magnitude, 2)) > 0.35 * np.percentile(smooth, 99))
        air_power = np.mean(magnitude[~binary_dilation(head, iterations=6)] ** 2)
        signal = np.sqrt((magnitude[head] ** 2 - air_power).clip(0)).mean()
        rows.append(
            [name, _stated(scan, "EstimatedSnr"), float(signal / np.sqrt(air_power / 2)), _stated(scan)]
        )
    print_table("Real low-field slices", ["Slice", "EstimatedSnr", "From the air", "EstimatedError"], rows)


@cache
def _gridded_noise(matrix: int) -> float:
    """The noise of a pixel over that of a sample, in the gridded image of a full radial scan."""
    count = full_spoke_count(matrix)
    trajectory = spokes_along(np.arange(count) * np.pi / count, 2 * matrix)
    return float(grid(white_noise((1, count, 2 * matrix), 1, 0), trajectory, (matrix, matrix)).std())


def region() -> None:
    rows = []
    for kind in ("lines", "spokes"):
        found = []
        for _, name, kspace in cases.real_slices():
            if "echo" in name and "echo 1" not in name:
                continue
            recording, spokes = Recording(kspace), kind == "spokes"
            y, x = (slice(3 * size // 8, 5 * size // 8) for size in recording.shape)
            text = f"{y.start}:{y.stop},{x.start}:{x.stop}"
            scan = cases.steered_scan(recording, spokes, target_error=0.05, region=text)
            error = relative_error(scan.image.data[0, 0][y, x], cases.full_image(recording, spokes)[y, x])
            if (share := scan.record.charged_readouts / cases.full_count(recording, spokes)) < 1:
                found.append((error, _stated(scan) / error, share))
        errors, ratios, shares = np.transpose(found)
        counts = (f"{np.sum(good)} of {len(found)}" for good in (errors <= 0.06, np.abs(ratios - 1) <= 0.25))
        rows.append(
            [kind, *counts, f"{np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f}", f"{shares.mean():.0%}"]
        )
    columns = [
        "Readouts",
        "Within 1.2 x target",
        "Stated within 25%",
        "Stated / true",
        "Share of a full scan",
    ]
    print_table("In a central region a quarter as wide as the image, at a target of 5%", columns, rows)


def paced() -> None:
    recording, rows = Recording(cases.noisy_kspace(coil_images(head_slice(), 8))), []
    with warm_server() as server:
        for sequence, chain in (("gre", "planned-pocs"), ("radial-gre", "planned-focuss")):
            for tr_ms in (10, 10, 5):  # The first run warms the chain up.
                destination = Destination(
                    port=server.port, config=ConfigName(chain), settings={"target_error": 0.03}
                )
                record = VirtualScanner(recording, Protocol(tr_ms=tr_ms), Loop(sequence=sequence)).run(
                    destination
                )
                full_s = cases.full_count(recording, sequence != "gre") * tr_ms / 1000
                waited = f"{record.waited_s / record.scan_time_s:.0%}"
                rows.append([chain, tr_ms, record.charged_readouts, record.scan_time_s, waited, full_s])
            del rows[-3]
    columns = ["Chain", "TR, ms", "Readouts", "Scan time, s", "Of it waiting", "Full scan, s"]
    print_table("Paced over sockets: head slice, 256², 8 coils, target 3%", columns, rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("lines", "spokes", "noise", "region", "paced"):
        if part == "paced":
            paced()
        elif DATA_DIR.exists():
            {"noise": noise, "region": region}.get(part, partial(report, part))()
        else:
            print(f"Stopping at a target ({part}) needs the public data folder; set KSTEER_DATA.")
