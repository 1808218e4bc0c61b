"""Stopping at a target error on real slices: `python -m benchmarks.target_error [lines|spokes|paced]`.

The observer knows the truth, and stops the same sequence of readouts where its image first meets the
target. The fixed budget is the share of a full scan that serves nine in ten of the observer's needs.
"""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks import loop_cases as cases
from benchmarks.cases import coil_images
from benchmarks.serving import warm_server
from benchmarks.support import DATA_DIR, print_table
from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.planners.spoke_forecast import SpokeForecast
from ksteer_gadgets.mrd.messages import ConfigName
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.phantoms import head_slice
from ksteer_sequences.player import Player
from ksteer_sequences.protocol import Protocol
from ksteer_sequences.recording import Recording
from ksteer_sequences.scan_settings import Loop
from ksteer_sequences.scanner import VirtualScanner
from ksteer_sequences.server_link import Destination

TARGETS = (0.05, 0.08)


class Result(NamedTuple):
    half: str
    name: str
    target: float
    share: float
    """Of a full scan's readouts."""
    error: float
    estimate: float
    needed: float
    """The observer's share."""


def measure(half: str, name: str, recording: Recording, spokes: bool) -> list[Result]:
    truth, full = cases.full_image(recording, spokes), cases.full_count(recording, spokes)
    scans = [cases.steered_scan(recording, spokes, target_error=target) for target in TARGETS]
    order = scans[0].player.acquired
    if spokes:
        order = order + SpokeForecast().choose(order, full - len(order), 0)
    else:
        centre_first = [
            sorted(p.lines or (), key=lambda n: abs(n - full // 2)) for p in scans[0].record.plans
        ]
        rest = sorted(range(full), key=lambda n: abs(n - full // 2))
        order = list(dict.fromkeys([*(line for part in centre_first for line in part), *rest]))

    @cache
    def error_at(count: int) -> float:
        player = Player(recording, Protocol(), Loop(sequence="radial-gre" if spokes else "gre"))
        played = player.play(Plan(angles=order[:count]) if spokes else Plan(lines=order[:count]))
        image = cases.replayed(player, played.readouts, "focuss" if spokes else "pocs")
        return relative_error(image.data[0, 0], truth)

    results = []
    for target, scan in zip(TARGETS, scans, strict=True):
        count = scan.record.charged_readouts
        low, high = sorted((count, other := _step(count, error_at(count) > target, full)))
        while (error_at(count) > target) == (error_at(other) > target) and 16 < other < full:
            low, high = sorted((other, other := _step(other, error_at(count) > target, full)))
        needed = np.interp(-target, [-error_at(low), -error_at(high)], [low, high])
        estimate = float(scan.image.meta["EstimatedError"][0])
        results.append(Result(half, name, target, count / full, scan.error(truth), estimate, needed / full))
    return results


def _step(count: int, upwards: bool, full: int) -> int:
    return min(round(count * 1.2), full) if upwards else round(count / 1.2)


def report(kind: str) -> None:
    spokes = kind == "spokes"
    objects = [(half, name, Recording(kspace)) for half, name, kspace in cases.real_slices()]
    objects += [("tuning", "abdomen, 600 real spokes", cases.abdomen())] if spokes else []
    results = [result for each in objects for result in measure(*each, spokes)]
    print_table(
        f"Each scan of {kind}",
        ["Half", "Slice", "Target", "Share of a full scan", "Error", "EstimatedError", "Observer's share"],
        results,
    )
    rows = []
    for target in TARGETS:
        fixed = np.quantile([r.needed for r in results if r.target == target], 0.9, method="inverted_cdf")
        for half in ("tuning", "held out", "both"):
            own = [r for r in results if r.target == target and half in (r.half, "both")]
            used = np.mean([r.share for r in own])
            rows.append(
                [
                    f"{target:.0%}",
                    half,
                    f"{sum(r.error <= 1.2 * target for r in own)} of {len(own)}",
                    f"{sum(abs(r.estimate - r.error) <= 0.25 * r.error for r in own)} of {len(own)}",
                    f"{used:.0%}",
                    f"{used / np.mean([r.needed for r in own]):.2f}",
                    f"{used / fixed:.2f} (of {fixed:.0%})",
                ]
            )
    columns = ["Within 1.2 x target", "Estimate within 25%", "Readouts", "/ observer", "/ fixed budget"]
    print_table(f"Stopping at a target: {kind}", ["Target", "Half", *columns], rows)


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
    for part in sys.argv[1:] or ("lines", "spokes", "paced"):
        if part == "paced":
            paced()
        elif DATA_DIR.exists():
            report(part)
        else:
            print(f"Stopping at a target ({part}) needs the public data folder; set KSTEER_DATA.")
